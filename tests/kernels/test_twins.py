"""Each fused kernel against its plain torch twin."""

import itertools
import os
import shutil
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import truncnorm
from support import ROOT

from torch_mlm import make_scene
from torch_mlm._kernels import sweep
from torch_mlm._kernels.compile import in_threads
from torch_mlm._kernels.inverse import constrained_inverse, distances
from torch_mlm._kernels.truncated import Walls, truncate
from torch_mlm._models import MULTILINEAR, make_model
from torch_mlm._solve.gradients import pull_back
from torch_mlm._solve.pixels import solve_pixels
from torch_mlm._solve.problem import Problem


def tensors(m, n, bands, **options):
    scene = make_scene(m, (n,), bands=bands, max_probability=0.9, **options)
    return [torch.from_numpy(values) for values in (scene.cube, scene.endmembers, scene.abundances, scene.probability)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@settings(max_examples=20)
@given(st.integers(1, 15), st.sampled_from([1, 15, 17, 530]), st.integers(2, 70), st.tuples(*[st.booleans()] * 3))
def test_fused_sweep_matches_torch(dtype, m, n, bands, free):
    X, E, A, P = (t.to(dtype) for t in tensors(m, n, bands))
    found = []
    for run, step in (
        (sweep.sweep_fused, sweep.step_endmembers_fused),
        (sweep.sweep_torch, sweep.step_endmembers_torch),
    ):
        e, a, p = 0.9 * E, A.flip(1).clone(), 0.5 * P
        sums = run(X, e, a, p, sweep.Blocks(*free))
        step(e, sums, 0)
        found.append((e, a, p, sums[0] / n))
    torch.testing.assert_close(*found, rtol=0, atol=1e3 * torch.finfo(dtype).eps)


def on_both(monkeypatch, work):
    for name in ("fused", "torch"):
        monkeypatch.setenv("TORCH_MLM_BACKEND", name)
        yield work()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear": True},
        {"negative_probability": True},
        {"illumination": True},
        {"model": "scaled"},
    ],
)
@pytest.mark.parametrize(("m", "rows"), [(4, 150), (4, 1), (30, 1)])
def test_fused_pixel_solve_matches_torch(options, m, rows, monkeypatch):
    X, E, _, _ = tensors(m, 150 if m == 4 else 20, 67, snr=30, per_pixel=2)
    problem = Problem(make_model(**options), X, E, 0.5 + torch.rand(rows, 67).double())
    fused, plain = on_both(monkeypatch, lambda: solve_pixels(problem, tol=1e-16, curvature=True))
    torch.testing.assert_close(fused.loss, plain.loss, rtol=1e-9, atol=0)
    torch.testing.assert_close(fused[:3], plain[:3], rtol=1e-4, atol=1e-5)


def test_fused_gradients_match_torch(two_threads, monkeypatch):
    X, E, _, _ = tensors(5, 300, 37, snr=25, per_pixel=3)
    problem = Problem(MULTILINEAR, X, torch.stack([E, 0.95 * E, E.flip(0)]), torch.rand(300, 37).double())
    z, incoming = solve_pixels(problem).z, torch.randn(300, 6).double()
    torch.testing.assert_close(*on_both(monkeypatch, lambda: pull_back(problem, z, z > 0, incoming, True)))


def test_fused_truncation_matches_torch():
    mean, root = torch.randn(50, 3).double(), torch.randn(50, 3, 5).double()
    walls = Walls(torch.arange(3), *torch.tensor([[0, 0, 1], [1, 1, -1], [0, 0.3, 0]]).double())
    torch.testing.assert_close(*(truncate(mean, root @ root.mT, walls, f) for f in (True, False)), rtol=0.01, atol=0.01)


def test_one_wall_gives_the_truncated_normal():
    centre, one = torch.tensor([[-3.0], [0.2], [4]]).double(), torch.ones(1).double()
    found = truncate(centre, one.expand(3, 1, 1), Walls(torch.arange(1), 0 * one, one, 0 * one))
    exact = truncnorm(-centre.numpy(), float("inf"), centre.numpy())
    assert found.mean.numpy() == pytest.approx(exact.mean()) and found.covariance[:, 0].numpy() == pytest.approx(
        exact.var()
    )


def test_kernels_honour_the_thread_count(two_threads):
    assert in_threads(lambda *span: span, 1000, 64) == list(itertools.pairwise([0, 512, 1000]))
    torch.set_num_threads(1)
    assert in_threads(lambda *span: span, 1000, 64) == [(0, 1000)]


def test_the_kernels_also_match_on_a_processor_with_narrow_registers():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        __file__,
        "-k",
        "fused_sweep or (fused_pixel and options0) or fused_gradients",
    ]
    finished = subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True, text=True)
    assert finished.returncode == 0 and "6 passed" in finished.stdout, finished.stdout


def test_no_compiled_kernel_outlives_a_change_to_a_helper_in_another_file(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    for name in ("compile.py", "background.py", "backend.py", "threads.py"):
        shutil.copy(ROOT / "torch_mlm" / "_kernels" / name, package)
    (package / "entry.py").write_text(
        "from .compile import kernel\nfrom .inner import value\n@kernel\ndef run():\n    return value()\n"
    )
    for value in ("1", "22"):
        (package / "inner.py").write_text(f"from .compile import helper\n@helper\ndef value():\n    return {value}\n")
        printed = subprocess.check_output(
            [sys.executable, "-c", "from kernels.entry import run; print(run())"], text=True
        )
        assert printed.strip() == value and list(package.rglob("*.nbi"))


def test_the_inverse_and_the_distance_match_their_definitions():
    root, z = torch.randn(9, 6, 8).double(), torch.randn(9, 6).double()
    H, ones = root @ root.mT, torch.tensor([[1.0] * 4 + [0.0] * 2]).double().expand(9, 1, 6)
    bordered = torch.cat([torch.cat([H + 0.5 * torch.eye(6), ones.mT], 2), torch.cat([ones, 0 * ones[..., :1]], 2)], 1)
    torch.testing.assert_close(constrained_inverse(H, 0.5, 4), bordered.inverse()[:, :6, :6])
    gap = (z[:-2] - z[2:]).unsqueeze(2)
    expected = gap.mT @ torch.linalg.solve(H[:-2] + H[2:] + torch.eye(6), gap)
    torch.testing.assert_close(distances(z, H, torch.ones(6).double(), 2), expected.flatten())

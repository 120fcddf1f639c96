"""Each fused kernel against its plain torch twin."""

import itertools
import os
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import truncnorm

from torch_mlm import make_scene
from torch_mlm._kernels import sweep
from torch_mlm._kernels.compile import in_threads
from torch_mlm._kernels.implicit import pull_back
from torch_mlm._kernels.pixels import Problem, make_bounds, solve_pixels
from torch_mlm._kernels.truncated import Walls, truncate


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


@pytest.mark.parametrize("options", [{}, {"linear": True}, {"negative": True}, {"illumination": True}])
def test_fused_pixel_solve_matches_torch(options):
    X, E, _, _ = tensors(4, 150, 37, snr=30, per_pixel=2)
    problem, bounds = Problem(X, E, 0.5 + torch.rand(150, 37).double()), make_bounds(4, **options)
    fused, plain = (solve_pixels(problem, bounds, tol=1e-16, curvature=True, fused=fused) for fused in (True, False))
    torch.testing.assert_close(fused.loss, plain.loss, rtol=1e-9, atol=0)
    torch.testing.assert_close(fused[:3], plain[:3], rtol=1e-4, atol=1e-5)


def test_fused_gradients_match_torch(two_threads):
    X, E, _, _ = tensors(5, 300, 37, snr=25, per_pixel=3)
    problem, bounds = Problem(X, torch.stack([E, 0.95 * E, E.flip(0)]), torch.rand(300, 37).double()), make_bounds(5)
    z, incoming = solve_pixels(problem, bounds).z, torch.randn(300, 6).double()
    torch.testing.assert_close(*(pull_back(problem, z, z > 0, incoming, True, fused) for fused in (True, False)))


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
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "fused_sweep or fused_pixel or fused_gradients"]
    finished = subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": "generic"}, capture_output=True, text=True)
    assert finished.returncode == 0 and "7 passed" in finished.stdout, finished.stdout

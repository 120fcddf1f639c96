"""Each compiled kernel against plain torch."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import truncnorm

from torch_mlm import make_scene
from torch_mlm._models import make_model
from torch_mlm._solvers.optimizers import sweep
from torch_mlm._solvers.pixels import solve_pixels
from torch_mlm._solvers.problem import Problem
from torch_mlm._solvers.programmes import constrained_inverse
from torch_mlm._solvers.threads import in_threads
from torch_mlm._solvers.truncated import truncate
from torch_mlm._solvers.walls import Walls


def tensors(m, n, bands, **options):
    scene = make_scene(m, (n,), bands=bands, max_probability=0.9, **options)
    return [torch.from_numpy(values) for values in (scene.cube, scene.endmembers, scene.abundances, scene.probability)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@settings(max_examples=20)
@given(st.integers(1, 15), st.sampled_from([1, 23, 25, 530]), st.integers(2, 70), st.tuples(*[st.booleans()] * 3))
def test_fused_sweep_matches_torch(dtype, m, n, bands, free):
    X, E, A, P = (t.to(dtype) for t in tensors(m, n, bands))
    found = []
    for run in (sweep.sweep_fused, sweep.sweep_torch):
        e, a, p = 0.9 * E, A.flip(1).clone(), 0.5 * P
        sums = run(X, e, a, p, sweep.FreeBlocks(*free))
        sweep.step_endmembers(e, sums, 0)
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
        {"model": "ppnm"},
        {"model": "shadow", "wavelengths": range(400, 2410, 30)},
    ],
)
@pytest.mark.parametrize(("m", "rows"), [(4, 150), (4, 1), (30, 1)])
def test_fused_pixel_solve_matches_torch(options, m, rows, monkeypatch):
    X, E, _, _ = tensors(m, 150 if m == 4 else 20, 67, snr=30, per_pixel=2)
    problem = Problem(make_model(**options), X, E, 0.5 + torch.rand(rows, 67).double())
    fused, plain = on_both(monkeypatch, lambda: solve_pixels(problem, tol=1e-16, curvature=True))
    torch.testing.assert_close(fused.loss, plain.loss, rtol=1e-9, atol=0)
    torch.testing.assert_close(fused[:3], plain[:3], rtol=1e-4, atol=1e-5)


def test_fused_truncation_matches_torch(monkeypatch):
    mean, root = torch.randn(50, 3).double(), torch.randn(50, 3, 5).double()
    walls = Walls(torch.arange(3), *torch.tensor([[0, 0, 1], [1, 1, -1], [0, 0.3, 0]]).double())
    torch.testing.assert_close(*on_both(monkeypatch, lambda: truncate(mean, root @ root.mT, walls)))


def test_one_wall_gives_the_truncated_normal(each_back_end):
    centre, one = torch.tensor([[-3.0], [0.2], [4]]).double(), torch.ones(1).double()
    found = truncate(centre, one.expand(3, 1, 1), Walls(torch.arange(1), 0 * one, one, 0 * one))
    exact = truncnorm(-centre.numpy(), float("inf"), centre.numpy())
    assert found.mean.numpy() == pytest.approx(exact.mean())
    assert found.covariance[:, 0].numpy() == pytest.approx(exact.var())


def test_kernels_honour_the_thread_count(two_threads):
    assert in_threads(lambda *span: span, 1000, 64) == list(itertools.pairwise([0, 512, 1000]))
    torch.set_num_threads(1)
    assert in_threads(lambda *span: span, 1000, 64) == [(0, 1000)]


def test_the_inverse_matches_its_definition():
    root = torch.randn(9, 6, 8).double()
    H, ones = root @ root.mT, torch.tensor([[1.0] * 4 + [0.0] * 2]).double().expand(9, 1, 6)
    bordered = torch.cat([torch.cat([H + 0.5 * torch.eye(6), ones.mT], 2), torch.cat([ones, 0 * ones[..., :1]], 2)], 1)
    torch.testing.assert_close(constrained_inverse(H, 4, 0.5), bordered.inverse()[:, :6, :6])

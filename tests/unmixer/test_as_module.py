"""Each kind of fitted unmixer under torch's tracers and transforms, and under an optimizer."""

import copy
import io
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch
from support import ROOT
from torch.func import jacfwd, jacrev, vmap

from torch_mlm import MixingModel, Unmixer, make_scene
from torch_mlm.nn import projected

STORED = ROOT / "tests" / "stored"
SCENE = np.load(STORED / "scene.npz")
PIXELS = torch.tensor(SCENE["cube"][1, :4]).double()
KINDS = ["adapted", "blind", "calibrated", "features", "blended", "blindly_blended", "cover", "own"]


class Offset(MixingModel):
    def __init__(self):
        self.offset = torch.nn.Parameter(torch.full((16,), 0.01, dtype=torch.float64))

    def forward(self, E, A):
        return A @ E + self.offset


@cache
def _fitted(kind):
    if kind not in ("cover", "own"):
        return Unmixer.load(STORED / f"unmixer_v1_{kind}.npz")
    settings = {"model": Offset()} if kind == "own" else {"method": "cover", "classes": ["a", "a", "b"]}
    with patch("torch_mlm._solvers.cover_network.MIXTURES", 2000):
        return Unmixer(endmembers=_fitted("blind").endmembers.numpy(), **settings).fit(SCENE["cube"])


def fitted(kind):
    return copy.deepcopy(_fitted(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_compile_export_and_meta(kind):
    torch.compiler.reset()
    unmixer = fitted(kind).requires_grad_(True)
    X = PIXELS.index_fill(0, torch.tensor(0), torch.nan).requires_grad_()

    def outcome(module):
        maps = module(X)
        loss = maps["abundances"][1:, 0].sum() + maps["rmse"][1:].sum()
        return maps, torch.autograd.grad(loss, [X, *module.parameters()], materialize_grads=True)

    expected = outcome(unmixer)
    compiled = torch.compile(unmixer, fullgraph=True, backend="aot_eager")
    for module in (compiled, torch.export.export(unmixer, (X,)).module()):
        torch.testing.assert_close(outcome(module), expected, equal_nan=True)
    hollow = unmixer.to("meta")(X.to("meta"))
    torch.testing.assert_close(hollow, {name: values.to("meta") for name, values in expected[0].items()})
    assert unmixer.state_dict()["fitted.endmembers"].is_meta


def test_an_exported_file_needs_no_unmixer_and_takes_any_number_of_pixels():
    file = io.BytesIO()
    program = torch.export.export(fitted("blended"), (PIXELS,), dynamic_shapes=[{0: torch.export.Dim.AUTO}])
    torch.export.save(program, file)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(loaded(PIXELS[:3]), fitted("blended")(PIXELS[:3]))


@pytest.mark.parametrize("kind", KINDS)
def test_both_modes_and_vmap_match_finite_differences(kind):
    unmixer, x = fitted(kind), PIXELS[2]

    def abundances(pixels):
        return unmixer(pixels)["abundances"]

    moves = 3e-4 * torch.eye(len(x), dtype=x.dtype)
    expected = (vmap(abundances)(x + moves) - abundances(x - moves)).T / 6e-4
    for jacobian in (jacrev, jacfwd):
        assert (jacobian(abundances)(x) - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("kind", ["adapted", "blended"])
def test_double_backward_matches_finite_differences(kind):
    unmixer, x = fitted(kind), PIXELS[2]
    slope = torch.func.grad(lambda at: unmixer(at)["abundances"].square().sum())
    move = 1e-4 * torch.randn_like(x)
    expected = (slope(x + move) - slope(x - move)) / 2
    (found,) = torch.autograd.grad(slope(x.requires_grad_()) @ move, x)
    assert (found - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("how", ["alone", "projected", "compiled"])
def test_fine_tuning_keeps_the_spectra_in_bounds(how):
    unmixer = fitted("blind").requires_grad_(True)
    optimizer = torch.optim.Adam(unmixer.parameters(), 2.0)
    (held,) = unmixer.parameters()
    if how == "projected":
        projected(optimizer, torch.nn.Sequential(unmixer))
    forward = torch.compile(unmixer, fullgraph=True, backend="aot_eager") if how == "compiled" else unmixer
    forward(PIXELS)["rmse"].sum().backward()
    optimizer.step()
    assert (held.min() < 0) == (how != "projected")
    forward(PIXELS)
    assert (held.min(), held.max()) == (0, 1)
    optimizer.step()
    unmixer.save("tuned.npz")
    assert Unmixer.load("tuned.npz").endmembers.max() == 1


def test_spectra_that_were_given_above_one_stay_so():
    scene = make_scene(3, (20,), bands=12, model="linear", snr=None)
    E = scene.endmembers * 1.2 / scene.endmembers.max()
    unmixer = Unmixer(endmembers=E, model="linear").fit(scene.abundances @ E, scale=1).requires_grad_(True)
    np.testing.assert_allclose(unmixer(scene.abundances @ E)["abundances"].detach(), scene.abundances, atol=1e-6)
    assert unmixer.endmembers.max().item() == pytest.approx(1.2)


@pytest.mark.parametrize("kind", KINDS)
def test_spectra_that_have_diverged_give_nan(kind):
    unmixer = fitted(kind)
    unmixer.endmembers[0, 0] = torch.nan
    assert unmixer(PIXELS)["abundances"].isnan().all()

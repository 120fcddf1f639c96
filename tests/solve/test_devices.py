"""The plain torch back end, as an accelerator runs it."""

import numpy as np
import pytest
import torch
from accelerator import DEVICE, accelerator
from scipy.ndimage import gaussian_filter1d

from torch_mlm import MultilinearMixture, ProjectedBCD, Unmixer, make_scene, unmix
from torch_mlm._common import tensors
from torch_mlm._solvers import expansion
from torch_mlm._solvers.optimizers import sweep
from torch_mlm.nn import UnmixingLayer


@pytest.fixture
def without_float64(monkeypatch):
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", (DEVICE.type,))


@pytest.fixture(autouse=True)
def _without_cached_tensors():
    """Those of a real meta device hold no values."""
    for cached in (sweep._triangle, expansion._pair_table):
        cached.cache_clear()


def test_a_sweep_never_waits(scene):
    with accelerator() as device:
        model = MultilinearMixture(scene.endmembers.astype("f4"), scene.abundances).to(DEVICE)
        optimizer = ProjectedBCD(model, torch.tensor(scene.cube).float().to(DEVICE))
        device.waits = 0
        optimizer.step()
    assert device.waits == 0


@pytest.mark.parametrize(("m", "pixels"), [(3, 10), (4, 3000), (10, 500)])
def test_the_layer_waits_at_most_ten_times(m, pixels):
    scene = make_scene(m, (pixels,), bands=60)

    def gradient(device):
        X, E = (torch.tensor(values).float().to(device).requires_grad_() for values in (scene.cube, scene.endmembers))
        return torch.autograd.grad(sum(part.square().sum() for part in UnmixingLayer()(X, E)), E)[0].cpu()

    expected = gradient("cpu")
    with accelerator() as device:
        found = gradient(DEVICE)
    assert 1 <= device.waits <= 10
    assert (found - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("model", ["multilinear", "linear", "ppnm", "scaled"])
def test_float32_alone_is_within_a_thousandth_of_float64(without_float64, model):
    scene = make_scene(6, (1500,), max_probability=0.95, model=model)
    unmixer = Unmixer(endmembers=scene.endmembers, model=model).fit(scene.cube)
    exact = unmixer(scene.cube)["abundances"]
    with accelerator(has_float64=False):
        found = unmixer(torch.tensor(scene.cube).float().to(DEVICE))["abundances"].cpu()
    assert (found - exact).abs().max() < 1e-3


@pytest.mark.parametrize(("m", "smoothing"), [(4, 0), (4, 1), (30, 0)])
def test_the_start_the_solve_the_weights_and_the_intervals_stay_on_the_device(m, smoothing):
    scene = make_scene(m, (600,), bands=60, max_probability=0.8, per_pixel=4)
    cube = gaussian_filter1d(scene.cube, smoothing) if smoothing else scene.cube  # It correlates the noise.
    E = gaussian_filter1d(scene.endmembers, smoothing) if smoothing else scene.endmembers
    settings = {"model": "multilinear", "weight_bands": True, "uncertainty": True, "classes": ["a", "b"] * (m // 2)}
    unmixer = Unmixer(endmembers=E, **settings).fit(cube)
    expected = unmixer(cube[:100])
    with accelerator() as device:
        maps = unmixer(torch.tensor(cube[:100]).to(DEVICE))
        assert device.largest_copy <= 2 and device.waits <= 30
        assert all(values.device == DEVICE for values in maps.values())
        found = {name: values.cpu() for name, values in maps.items()}
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-3)


def test_the_layer_compiles_as_one_graph(scene):
    X, E = torch.tensor(scene.cube), torch.tensor(scene.endmembers, requires_grad=True)
    layer = UnmixingLayer()
    found = [
        torch.autograd.grad(f(X, E)[0].square().sum(), E)[0]
        for f in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))
    ]
    torch.testing.assert_close(*found)


def test_another_default_device_does_not_leak_into_a_run(scene):
    settings = {"uncertainty": True, "smoothness": "auto"}
    expected = unmix(scene.cube, 3, **settings)
    with torch.device("meta"):
        result = unmix(scene.cube, 3, **settings, out="out")
    np.testing.assert_array_equal(result.abundances, expected.abundances)

"""The plain torch back end, as an accelerator would run it."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mlm import MultilinearMixture, ProjectedBCD, make_scene, unmix
from torch_mlm._models import make_model
from torch_mlm._solve.pixels import solve_pixels
from torch_mlm._solve.problem import Problem
from torch_mlm.nn import UnmixingLayer, _operator

WAITING = (
    "_local_scalar_dense",
    "item",
    "nonzero",
    "masked_select",
    "unique",
    "equal",
    "_linalg_check_errors",
    "is_nonzero",
)


class Watch(TorchDispatchMode):
    """Counts the operations that wait for a device, and notes the types that are computed."""

    def __init__(self):
        super().__init__()
        self.waits, self.largest_double = 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name.startswith("optimum"):  # Look inside our own operators too.
            with self:
                return getattr(_operator, name)._init_fn(*args)
        masked = (
            name.startswith("index")
            and isinstance(args[1], list)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        self.waits += name in WAITING or masked
        out = function(*args, **kwargs or {})
        if isinstance(out, torch.Tensor) and out.dtype == torch.float64:
            self.largest_double = max(self.largest_double, out.numel())
        return out


@pytest.fixture
def watch(monkeypatch):
    monkeypatch.setenv("TORCH_MLM_BACKEND", "torch")
    watch, tolist = Watch(), torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: setattr(watch, "waits", watch.waits + 1) or tolist(self))
    return watch


def test_a_sweep_waits_at_most_once(scene, watch):
    optimizer = ProjectedBCD(MultilinearMixture(scene.endmembers.astype("f4"), scene.abundances), scene.cube)
    with watch:
        optimizer.step()
    assert watch.waits <= 1 and watch.largest_double < 10_000


@pytest.mark.parametrize(("m", "pixels"), [(3, 10), (4, 3000), (10, 500)])
def test_the_layer_waits_at_most_ten_times(watch, m, pixels):
    scene = make_scene(m, (pixels,), bands=60)
    X, E = (torch.tensor(values, dtype=torch.float32, requires_grad=True) for values in (scene.cube, scene.endmembers))
    layer = UnmixingLayer()
    layer(X[:1], E)
    watch.waits = 0
    with watch:
        sum(part.square().sum() for part in layer(X, E)).backward()
    assert 1 <= watch.waits <= 10 and E.grad.isfinite().all()


@pytest.mark.parametrize("model", ["multilinear", "linear", "ppnm", "scaled"])
def test_float32_alone_is_within_a_thousandth_of_float64(monkeypatch, watch, model):
    scene = make_scene(6, (1500,), max_probability=0.95, model=model)
    X, E = torch.tensor(scene.cube), torch.tensor(scene.endmembers)
    exact = solve_pixels(Problem(make_model(model), X, E)).z
    with watch:
        z = solve_pixels(Problem(make_model(model), X.float(), E.float())).z
    assert watch.largest_double < 2000 and (z - exact)[:, :6].abs().max() < 1e-3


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

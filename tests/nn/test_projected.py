import pytest
import torch
from support import assert_feasible

from torch_mlm import MultilinearMixture, make_scene, unmix
from torch_mlm.nn import projected


@pytest.mark.parametrize("closure", [False, True])
def test_adam_reaches_the_constrained_optimum_beside_other_parameters(closure):
    scene = make_scene(3, (40,), bands=20, snr=25, per_pixel=2, max_probability=0.3)
    X = torch.tensor(scene.cube * 1.15)  # Too bright to fit, so every gradient presses on the sum to one.
    model, other = MultilinearMixture(scene.endmembers, torch.full((40, 3), 1 / 3)), torch.zeros((), requires_grad=True)
    model.E.requires_grad_(False)
    optimizer = projected(torch.optim.Adam([model.A, model.P, other], 0.05), torch.nn.ModuleList([model]))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, 400)

    def evaluate():
        optimizer.zero_grad()
        ((model() - X).square().sum() + (other + 2) ** 2).backward()

    for _ in range(400):
        optimizer.step(evaluate if closure else evaluate())
        schedule.step()
        assert_feasible(model.E, model.A, model.P)
    torch.testing.assert_close(
        model.A.data, unmix(X, endmembers=scene.endmembers, model="multilinear").abundances, rtol=0, atol=0.01
    )
    assert other.item() == pytest.approx(-2, abs=0.01)


def test_a_module_without_constraints_is_refused():
    layer = torch.nn.Linear(2, 2)
    with pytest.raises(ValueError, match="Nothing to project"):
        projected(torch.optim.SGD(layer.parameters()), layer)

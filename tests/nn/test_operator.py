import pytest
import torch

from torch_mlm import MixingModel, Unknown, make_scene
from torch_mlm._models import make_model
from torch_mlm._solvers.operator import attach_gradients, differentiable_solve
from torch_mlm._solvers.pixels import TOL, solve_pixels
from torch_mlm._solvers.problem import Problem


class Veiled(MixingModel):
    """Each pixel has its own amount of a haze whose spectrum is learned."""

    unknowns = {"amount": Unknown(0.0, 1.0, 0.1)}

    def __init__(self, bands=9):
        self.haze = torch.nn.Parameter(torch.linspace(0.3, 0.0, bands, dtype=torch.float64))

    def forward(self, E, A, amount):
        return A @ E + amount.unsqueeze(-1) * self.haze


def inputs():
    scene = make_scene(3, (6,), bands=9, snr=25, max_probability=0.3)
    return torch.tensor(scene.cube, requires_grad=True), torch.tensor(scene.endmembers, requires_grad=True)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("model", ["multilinear", "hapke", Veiled])
def test_an_optimum_solved_elsewhere_gets_the_same_values_and_gradients(model, weighted):
    physics = make_model(model)
    X, E = inputs()
    weights = 0.5 + torch.rand(1, 9) if weighted else None
    with torch.no_grad():
        solved = solve_pixels(Problem(physics, X, E, weights).lifted()).z
    z = differentiable_solve(physics, X, E, weights, 200, TOL)
    attached = attach_gradients(physics, X, E, weights, solved)
    assert torch.equal(z, solved) and torch.equal(attached, solved)
    by = [X, E, *physics.parameters()]
    expected = torch.autograd.grad(z.square().sum(), by)
    assert all(gradient.any() for gradient in expected)
    torch.testing.assert_close(torch.autograd.grad(attached.square().sum(), by), expected)


def test_the_gradient_by_a_models_parameter_matches_differences():
    model = Veiled()
    X, E = inputs()
    X = X + 0.2 * model.haze.detach()
    # gradcheck moves the parameter in place.
    assert torch.autograd.gradcheck(
        lambda _: differentiable_solve(make_model(model), X, E, None, 200, 1e-22), [model.haze], fast_mode=True
    )

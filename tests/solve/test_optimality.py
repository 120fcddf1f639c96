"""Every pixel ends at an optimum, on both back ends."""

import numpy as np
import pytest
import scipy.optimize
import scipy_reference
import torch

from torch_mlm import make_scene, mix
from torch_mlm._models import MULTILINEAR, make_model
from torch_mlm._solvers.pixels import solve_pixels
from torch_mlm._solvers.problem import Convergence, Directions, Price, Problem

pytestmark = pytest.mark.usefixtures("each_back_end")


def hard_problem(m, oddity, n=400):
    scene = make_scene(m, (n,), per_pixel=8, seed=m)
    E, A, P = map(torch.tensor, (scene.endmembers, scene.abundances, scene.probability))
    weights = None
    if oddity == "nearly equal spectra":
        E[1] = E[0] * (1 - 1e-4 * torch.rand(224))
        E[-1] = E[2]
    if oddity == "P near 1":
        P = 1 - 10 ** -(1 + 2 * torch.rand(n).double())
    X = mix(E, A, P)
    X += torch.randn_like(X) * (1e-5 if oddity == "P near 1" else 0.003)
    if oddity == "black pixels":
        X[::4] = 0.003 * torch.randn(n // 4, 224)
        X[::8] = 0
    if oddity == "missing bands":
        weights = (torch.rand(n, 224) > 0.4).double()
        X = X.where(weights > 0, -9.0)
    return Problem(MULTILINEAR, X, E, weights)


def loss_of(problem, z):
    k = z.shape[1] - problem.direction_count
    residual = problem.model.spectra(problem.E, z[:, :k]) - problem.X
    loss = z[:, k:].square().sum(1)
    if problem.directions:
        residual = residual + z[:, k:] @ problem.directions.shapes * problem.directions.scale
    if problem.price:
        loss = loss + (problem.price.strength * (z[:, :k] - problem.price.centre).square()).sum(1)
    return loss + problem.weigh(residual.square()).sum(1)


def first_order_gap(problem, z):
    """How far the loss could fall within the constraints, if it were linear. It is 0 at an optimum."""
    z = z.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss_of(problem, z).sum(), z)
    m, (lower, upper) = problem.m, problem.bounds().clamp(-10, 10)
    by_abundances = (gradient[:, :m] * z[:, :m]).sum(1) - gradient[:, :m].amin(1)
    by_others = (gradient * (z - torch.where(gradient > 0, lower, upper)))[:, m:].sum(1)
    return (by_abundances + by_others).detach()


@pytest.mark.parametrize("m", [4, 14, 40])
@pytest.mark.parametrize("oddity", [None, "nearly equal spectra", "P near 1", "black pixels", "missing bands"])
def test_every_pixel_is_at_an_optimum_that_scipy_cannot_better(m, oddity):
    problem = hard_problem(m, oddity)
    convergence = Convergence()
    fit = solve_pixels(problem, convergence=convergence)
    A, P = fit.z[:, :m], fit.z[:, m]
    assert A.min() >= 0 and (A.sum(1) - 1).abs().max() < 1e-14 and P.min() >= 0 and P.max() < 1
    assert convergence.unsettled == 0
    torch.testing.assert_close(fit.loss, loss_of(problem, fit.z), rtol=1e-6, atol=1e-14)

    # The gradient is what is left of the products of the residual with the slopes, which are about 1 in each band.
    lit = P < 0.99999
    assert (first_order_gap(problem, fit.z)[lit] < 2e-3 * (224 * fit.loss[lit]).sqrt() / (1 - P[lit]).sqrt()).all()
    polished = solve_pixels(problem, fit.z, tol=1e-14)
    assert (fit.loss - polished.loss <= 1e-6 * fit.loss + 1e-14).all()

    for i in range(0, len(A), 67):
        used = slice(None) if problem.weights is None else problem.weights[i] > 0
        _, theirs = scipy_reference.solve(problem.X[i, used].numpy(), problem.E[:, used].numpy(), (0, 1 - 1e-9))
        assert fit.loss[i] <= theirs * (1 + 1e-6) + 1e-14


@pytest.mark.parametrize("options", [{}, {"illumination": True}, {"model": "linear"}, {"model": "fan"}])
@pytest.mark.parametrize("rows", [1, 70])
def test_prices_and_directions_give_scipys_optimum(options, rows):
    scene = make_scene(3, (70,), bands=30, snr=25, max_probability=0.8)
    X, E, model = torch.tensor(scene.cube), torch.tensor(scene.endmembers), make_model(**options)
    k = len(model.variables(3))
    price = Price(0.05 * torch.rand(rows, k).double(), torch.rand(rows, k).double())
    shapes = 0.5 * torch.cos(torch.arange(1, 3).unsqueeze(1) * torch.linspace(0, torch.pi, 30)).double()
    problem = Problem(model, X, E, 0.5 + torch.rand(rows, 30).double(), None, price, Directions(shapes, X[:rows]))
    fit = solve_pixels(problem, curvature=True)
    torch.testing.assert_close(fit.loss, loss_of(problem, fit.z))
    assert fit.z[:, k:].abs().max() > 0.01 and fit.g[:, k:].abs().max() < 1e-4

    for i in (0, 35, 69):
        own = problem.rows(slice(i, i + 1))
        theirs = scipy.optimize.minimize(
            lambda z, own=own: 100 * float(loss_of(own, torch.tensor(z)[None])),
            [1 / 3] * 3 + problem.other_starts(),
            method="SLSQP",
            bounds=problem.bounds().T.tolist(),
            constraints={"type": "eq", "fun": lambda z: z[:3].sum() - 1},
            options={"ftol": 1e-13, "maxiter": 500},
        )
        np.testing.assert_allclose(fit.z[i], theirs.x, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_water_is_not_taken_for_a_bright_material_that_scatters_much(seed):
    E = torch.tensor(make_scene(8, (1,), bands=200, seed=seed).endmembers)
    E[-1] = 0.06 * torch.exp(-torch.linspace(0, 5, 200))
    X = E[-1] + 0.0005 * torch.randn(50, 200)
    assert solve_pixels(Problem(MULTILINEAR, X, E)).z[:, 7].min() > 0.98


@pytest.mark.parametrize("m", [5, 40])
def test_a_pixel_holds_only_the_spectra_that_it_may(m):
    problem = hard_problem(m, None, n=30)
    rows = torch.rand(30, m).topk(3).indices
    allowed = torch.zeros(30, m, dtype=torch.bool).scatter(1, rows, True)
    fit = solve_pixels(problem._replace(allowed=allowed))
    assert not fit.z[:, :m][~allowed].any()
    torch.testing.assert_close(fit.loss, solve_pixels(problem._replace(E=problem.E[rows])).loss)


def test_more_spectra_than_bands_are_fitted_exactly():
    E = torch.rand(60, 6).double()
    X = mix(E, torch.rand(200, 60).double().mul(8).softmax(1), torch.rand(200).double() / 2)
    assert solve_pixels(Problem(MULTILINEAR, X, E)).loss.max() < 1e-20

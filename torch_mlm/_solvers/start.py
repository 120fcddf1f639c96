"""Where a pixel's descent begins."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import at_least_single, widest
from .._models import LINEAR
from .backend import whole_size
from .problem import Problem, Witness
from .steps import Chart, Steps, holds_few

_HIGHEST_P = 0.999  # Nearer to 1 the model is black, and says little about the abundances.
COARSE_STEPS = 1  # On averaged bands. A second costs more than it saves.
_FINE_STEPS = 2
# From this size, the steps are in float32. Its rounding lets the ninth digit of an answer depend on the tiles.
_HURRIED_JOB = 5_000_000
_WIDEST_BIN = 4
_BINS_PER_SPECTRUM = 4


def first_guess(problem: Problem, bounds: Tensor, solve_linear: Callable[[Problem], Tensor]) -> Tensor:
    """z (n, k): the mixture of the nearest shape, with the P that suits its brightness. `solve_linear` may be rough.

    A dark pixel can be a dark material, or a bright one that scatters much. Each is a minimum, and the shape decides.
    """
    X, m = problem.X, problem.m
    E = problem.rows(slice(None)).E
    tiny = torch.finfo(X.dtype).eps
    allowed = X.new_ones(1, m) if problem.allowed is None else problem.allowed.to(X.dtype)
    if holds_few(problem, bounds):
        likeness = (X @ E.T / E.norm(dim=1).clamp(min=tiny)).where(allowed > 0, -torch.inf)
        A = torch.zeros_like(likeness).scatter_(1, likeness.argmax(1, keepdim=True), 1)
    else:
        A = allowed.expand(len(X), -1)
        if problem.model.traits.bounces:  # Beside a black spectrum, the others may have any brightness.
            with_black = None if problem.allowed is None else pad(problem.allowed, (0, 1), value=True)
            light = solve_linear(Problem(LINEAR, X, pad(problem.E, (0, 0, 0, 1)), problem.weights, with_black))[:, :m]
            A = light.where(light.sum(1, keepdim=True) > tiny, A)
        A = A / A.sum(1, keepdim=True)
    z = torch.cat([A, X.new_tensor(problem.other_starts()).expand(len(X), -1)], 1)

    if problem.model.traits.bounces:  # It multiplies the odds x / (1 − x) by 1 − p.
        weights = torch.ones_like(X[:1]) if problem.weights is None else problem.weights
        weights = weights / weights.sum(1, keepdim=True)
        x = X @ weights[0] if len(weights) == 1 else (X * weights).sum(1)
        y = (A * (E @ weights.unsqueeze(2)).squeeze(2)).sum(1)
        z[:, m] = (1 - x * (1 - y) / (y * (1 - x))).nan_to_num(0).clamp(0, _HIGHEST_P)
    return z.clamp_(*bounds[:, : z.shape[1]].to(z.dtype).to(z.device))


def _one_step(problem: Problem) -> Tensor:
    """From an even mixture. It reaches the linear model's optimum."""
    bounds = problem.bounds()
    guess = first_guess(problem, bounds, _one_step)
    return _step_blindly([problem], guess, bounds)


def _step_blindly(problems: list[Problem], z: Tensor, bounds: Tensor) -> Tensor:
    """One unguarded step for each problem in turn."""
    chart = Chart(problems[0], bounds, z)
    point = chart.point_of(z).contiguous()
    pixels = torch.arange(len(z), device=z.device)
    for turn, problem in enumerate(problems):
        point = Steps(problem, chart, z, tol=0).propose(pixels, point, turn).target
    return chart.unknowns_at(point)


def in_bins(problem: Problem) -> Problem:
    """With neighbouring bands averaged, as far as the spectra can still be told apart. It has no prices."""
    bands = problem.X.shape[1]
    width = min(max(bands // (_BINS_PER_SPECTRUM * problem.m), 1), _WIDEST_BIN)

    def averaged(spectra: Tensor) -> Tensor:
        bins = at_least_single(spectra)[..., : bands - bands % width].unflatten(-1, (-1, width))
        return bins @ bins.new_full((width,), 1 / width)

    weights = None if problem.weights is None else averaged(problem.weights)
    return Problem(problem.model, averaged(problem.X), averaged(problem.E), weights, problem.allowed)


def head_start(problem: Problem, bounds: Tensor, witness: Witness | None = None) -> Tensor:
    """The first guess, after some unguarded steps. Most pixels then need only be checked."""
    dtype = widest(problem.X.device)
    if not problem.model.traits.bounces or holds_few(problem, bounds):
        return first_guess(problem.to(dtype), bounds, _one_step)

    is_hurried = whole_size(problem.size) >= _HURRIED_JOB
    fine = problem._replace(price=None, directions=None).to(torch.float32 if is_hurried else dtype)
    coarse = in_bins(fine)
    own_bounds = bounds[:, : bounds.shape[1] - problem.direction_count]
    guess = first_guess(coarse, own_bounds, _one_step)
    if witness:
        witness(-1, torch.arange(len(guess), device=guess.device), guess)
    z = _step_blindly([coarse] * COARSE_STEPS + [fine] * _FINE_STEPS * is_hurried, guess, own_bounds)
    z = pad(z.to(dtype), (0, problem.direction_count))
    z[:, : problem.m] /= z[:, : problem.m].sum(1, keepdim=True)
    return z.clamp_(*bounds.to(dtype).to(z.device))

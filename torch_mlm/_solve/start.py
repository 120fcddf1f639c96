"""Where a pixel's descent begins."""

import torch
from torch import Tensor

from .._backend import whole_size
from .._math.tensors import widest
from .._models.physics import blend
from .problem import Problem
from .steps import Chart, Steps, holds_few

_HIGHEST_P = 0.999  # Nearer to 1 the model is black, and says little about the abundances.
COARSE_STEPS = 3  # They come about as near as the averaged bands can lead.
_FINE_STEPS = 1
# From this size, the steps are in float32. Its rounding lets the ninth digit of an answer depend on the tiles.
_HURRIED_JOB = 5_000_000
_WIDEST_BIN = 4
_BINS_PER_SPECTRUM = 4


def first_guess(problem: Problem, bounds: Tensor) -> Tensor:
    """z (n, k): an even mixture, or among many spectra the one of the nearest shape, with the P that suits it."""
    model, X, m = problem.model, problem.X, problem.m
    E = problem.rows(slice(None)).E
    if holds_few(problem, bounds):
        likeness = X @ E.T / E.norm(dim=1).clamp(min=torch.finfo(X.dtype).eps)
        if problem.allowed is not None:
            likeness.masked_fill_(~problem.allowed, -torch.inf)
        A = torch.zeros_like(likeness).scatter_(1, likeness.argmax(1, keepdim=True), 1)
    else:
        A = X.new_ones(1, m) if problem.allowed is None else problem.allowed.to(X.dtype)
        A = A / A.sum(1, keepdim=True)
    z = torch.cat([A.expand(len(X), -1), X.new_tensor(problem.other_starts()).expand(len(X), -1)], 1)

    if model.traits.bounces:  # It multiplies each band's odds x / (1 − x) by 1 − p.
        y = blend(E, A)
        returned, absorbed = problem.weigh(y), problem.weigh(1 - y)
        escaping = _dot(X, absorbed) / (returned.sum(1) - _dot(X, returned))
        z[:, m] = (1 - escaping).nan_to_num(0).clamp(0, _HIGHEST_P)
    return z.clamp_(*bounds.to(z.dtype).to(z.device))


def _dot(X: Tensor, spectra: Tensor) -> Tensor:
    """Of each pixel with its own spectrum, or with the one that all share."""
    return X @ spectra[0] if len(spectra) == 1 else (X * spectra).sum(1)


def in_bins(problem: Problem) -> Problem:
    """With neighbouring bands averaged, as far as the spectra can still be told apart. It has no prices."""
    bands = problem.X.shape[1]
    width = min(max(bands // (_BINS_PER_SPECTRUM * problem.m), 1), _WIDEST_BIN)

    def averaged(spectra: Tensor) -> Tensor:
        bins = spectra[..., : bands - bands % width].unflatten(-1, (-1, width))
        return bins @ spectra.new_full((width,), 1 / width)

    weights = None if problem.weights is None else averaged(problem.weights)
    return Problem(problem.model, averaged(problem.X), averaged(problem.E), weights, problem.allowed)


def head_start(problem: Problem, bounds: Tensor) -> Tensor:
    """The first guess, after some unguarded steps. Most pixels then need only be checked."""
    dtype = widest(problem.X.device)
    if not problem.model.traits.bounces or holds_few(problem, bounds):
        return first_guess(problem.to(dtype), bounds)

    is_hurried = whole_size(problem.size) >= _HURRIED_JOB
    fine = problem._replace(price=None, directions=None).to(torch.float32 if is_hurried else dtype)
    coarse = in_bins(fine)
    own_bounds = bounds[:, : bounds.shape[1] - problem.direction_count]
    guess = first_guess(coarse, own_bounds)
    chart = Chart(fine, own_bounds, guess)
    point = chart.point_of(guess)
    pixels = torch.arange(len(guess), device=guess.device)
    for turn, part in enumerate([coarse] * COARSE_STEPS + [fine] * _FINE_STEPS * is_hurried):
        point = Steps(part, chart, guess, tol=0).propose(pixels, point, turn).target

    z = torch.nn.functional.pad(chart.unknowns_at(point).to(dtype), (0, problem.direction_count))
    z[:, : problem.m] /= z[:, : problem.m].sum(1, keepdim=True)
    return z.clamp_(*bounds.to(dtype).to(z.device))

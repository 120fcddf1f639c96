"""At most so many spectra in each pixel."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .._math.scores import unit_length
from .._math.tensors import tile_values
from .._solve.pixels import MOST_STEPS, solve_pixels
from .._solve.problem import Fit, Problem
from .proposals import promises

_ALL_TRIED = 70  # With up to so many choices of spectra, every one is solved.
_ROUNDS = 2


def _within(problem: Problem, chosen: Tensor, start: Tensor, **options: Any) -> Fit:
    """The fit with the spectra (n, k) alone."""
    allowed = torch.zeros(len(chosen), problem.m, dtype=torch.bool, device=chosen.device).scatter_(1, chosen, True)
    kept = start[:, : problem.m] * allowed + 1e-9 * allowed
    start = torch.cat([kept / kept.sum(1, keepdim=True), start[:, problem.m :]], 1)
    options = {"steps": 30, "tol": 1e-5} | options
    return solve_pixels(problem._replace(allowed=allowed), start, **options)


def _gains(problem: Problem, E: Tensor, others: Tensor, z: Tensor) -> Tensor:
    """(n, m): how promising each spectrum is beside a pixel's `others`."""
    X, bends = problem.X, bool(problem.model.unknowns)
    if not others.shape[1]:  # The spectrum is replaced whole, so the nearest in shape are the likeliest.
        return X.to(E) @ unit_length(E).T if bends else -torch.cdist(X.to(E), E)
    roots = 1.0 if problem.weights is None else problem.weights[:1].sqrt().to(z)
    fitted = problem.model.spectra(E, _within(problem, others, z, steps=4).z)
    return promises(E * roots, fitted * roots, (X - fitted) * roots, E[others] * roots, bends)


def _search(problem: Problem, most: int, z: Tensor) -> tuple[Tensor, Tensor]:
    """Spectra leave, the least abundant first. Then each in turn is exchanged for the most promising other."""
    m, E, size = problem.m, problem.E.to(z), int((z[:, : problem.m] > 0).sum(1).max())
    while True:
        size = max(most, min(size - 1, size * 2 // 3))
        chosen = z[:, :m].topk(size).indices
        z, loss, *_ = _within(problem, chosen, z)
        if size == most:
            break
    for slot in list(range(most)) * _ROUNDS:
        gains = _gains(problem, E, chosen[:, [j for j in range(most) if j != slot]], z)
        for candidate in gains.scatter(1, chosen, -torch.inf).topk(min(2 if most > 1 else 6, m - most)).indices.T:
            trial = chosen.index_copy(1, chosen.new_tensor([slot]), candidate.unsqueeze(1))
            found = _within(problem, trial, z)
            better = (found.loss < loss).unsqueeze(1)
            z, chosen, loss = found.z.where(better, z), trial.where(better, chosen), found.loss.minimum(loss)
    return z, chosen


def _best_of_all(problem: Problem, most: int, z: Tensor) -> tuple[Tensor, Tensor]:
    choices = torch.tensor(list(itertools.combinations(range(problem.m), most)), device=z.device)
    best, loss, chosen = z, torch.full_like(z[:, 0], torch.inf), choices[0].expand(len(z), -1)
    for choice in choices:
        found = _within(problem, choice.expand(len(z), -1), z)
        better = (found.loss < loss).unsqueeze(1)
        best, chosen, loss = found.z.where(better, best), choice.where(better, chosen), found.loss.minimum(loss)
    return best, chosen


def at_most(problem: Problem, most: int, **options: Any) -> Fit:
    """As `solve_pixels`. It is the optimum where all choices can be tried, and otherwise the best that was found."""
    z = solve_pixels(problem, steps=30, tol=1e-5).z
    chosen, crowded = z[:, : problem.m].topk(most).indices, ((z[:, : problem.m] > 0).sum(1) > most).nonzero().flatten()
    narrow = _best_of_all if math.comb(problem.m, most) <= _ALL_TRIED else _search
    for rows in (
        crowded.split(max(1, 2 * tile_values(z.device) // ((most + 2) * max(problem.E.shape)))) if len(crowded) else ()
    ):
        z[rows], chosen[rows] = narrow(problem.rows(rows), most, z[rows])
    return _within(problem, chosen, z, **{"steps": MOST_STEPS, "tol": 1e-10} | options)

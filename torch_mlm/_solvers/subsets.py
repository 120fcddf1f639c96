"""Subsets of a library: each pixel's best few spectra, what a further one would gain, and which are copies."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.geometry import unit_length
from .._common.tensors import tile_values
from .pixels import MOST_STEPS, solve_pixels
from .problem import Fit, Problem, SolveOptions, StopRule

# A copy differs from its original by less than this share of the original's length, which is finer than a spectrometer
# repeats a measurement.
_SAME_SPECTRUM = 0.005
# Spectra are first compared by their sums over so many runs of bands, which a tree can search quickly.
_RUNS_OF_BANDS = 8


_RIDGE = 1e-6  # Relative. It lets directions that repeat each other be factorised.
_TINY = 1e-12


_MOST_EXHAUSTIVE = 70  # With up to so many choices of spectra, every one is solved.
_EXCHANGE_ROUNDS = 2
_REPLACEMENTS = 2  # Of the most promising spectra, so many are tried in the place of a chosen one.
_REPLACEMENTS_OF_SINGLE = 6  # A pixel's only spectrum is proposed by its shape alone, which is a rougher guide.
_DRAFT = StopRule(steps=30, tol=1e-5)  # A solve that is close enough to compare choices by.
_FINAL = SolveOptions(steps=MOST_STEPS, tol=1e-10)
_PROPOSAL = StopRule(steps=4, tol=1e-5)
_TRACE = 1e-9  # Each allowed spectrum starts with this abundance or more, so that a start can always sum to one.


class _Subset(NamedTuple):
    """The spectra that each pixel holds, and its fit with them."""

    rows: Tensor  # (n, k), of the library
    z: Tensor
    loss: Tensor

    def or_better(self, other: "_Subset") -> "_Subset":
        """For each pixel, the choice with the lower loss."""
        better = (other.loss < self.loss).unsqueeze(1)
        return _Subset(
            other.rows.where(better, self.rows), other.z.where(better, self.z), other.loss.minimum(self.loss)
        )


def at_most(problem: Problem, most: int, **options: Unpack[SolveOptions]) -> Fit:
    """As `solve_pixels`. It is the optimum where all choices can be tried, and otherwise the best that was found.

    Of the library's duplicates, pixels hold only the first.
    """
    candidates = distinct_rows(problem.E).to(problem.X.device)
    most = min(most, len(candidates))

    z = _solve_without_cap(problem, candidates)
    abundances = z[:, : problem.m]
    rows = _most_abundant(z, candidates, most)
    crowded = ((abundances > 0).sum(1) > most).nonzero().flatten()

    narrow = _try_every_choice if math.comb(len(candidates), most) <= _MOST_EXHAUSTIVE else _drop_and_exchange
    batch_size = max(1, 2 * tile_values(z.device) // ((most + 2) * max(problem.E.shape)))
    for start in range(0, len(crowded), batch_size):
        pixels = crowded[start : start + batch_size]
        choice = narrow(problem.rows(pixels), candidates, most, z[pixels])
        z[pixels] = choice.z
        rows[pixels] = choice.rows
    return _solve_with(problem, rows, z, **_FINAL | options)


def _solve_without_cap(problem: Problem, candidates: Tensor) -> Tensor:
    """Each pixel's unknowns, when it may hold all the candidates."""
    if len(candidates) == problem.m:
        return solve_pixels(problem, **_DRAFT).z
    start = problem.X.new_tensor([variable.start for variable in problem.model.variables(problem.m)])
    count = len(problem.X)
    return _solve_with(problem, candidates.expand(count, -1), start.expand(count, -1), **_DRAFT).z


def _solve_with(problem: Problem, rows: Tensor, start: Tensor, **options: Unpack[SolveOptions]) -> Fit:
    """The fit of each pixel with its own rows (n, k) of the library alone."""
    allowed = torch.zeros(len(rows), problem.m, dtype=torch.bool, device=rows.device).scatter_(1, rows, True)
    abundances = (start[:, : problem.m] + _TRACE) * allowed
    start = torch.cat([abundances / abundances.sum(1, keepdim=True), start[:, problem.m :]], 1)
    return solve_pixels(problem._replace(allowed=allowed), start, **options)


def _draft(problem: Problem, rows: Tensor, start: Tensor) -> _Subset:
    fit = _solve_with(problem, rows, start, **_DRAFT)
    return _Subset(rows, fit.z, fit.loss)


def _most_abundant(z: Tensor, candidates: Tensor, count: int) -> Tensor:
    """(n, count): the rows of each pixel's most abundant candidates."""
    return candidates[z[:, candidates].topk(count).indices]


def _try_every_choice(problem: Problem, candidates: Tensor, most: int, z: Tensor) -> _Subset:
    choices = candidates.new_tensor(list(itertools.combinations(candidates.tolist(), most)))
    best = _draft(problem, choices[0].expand(len(z), -1), z)
    for rows in choices[1:]:
        best = best.or_better(_draft(problem, rows.expand(len(z), -1), z))
    return best


def _drop_and_exchange(problem: Problem, candidates: Tensor, most: int, z: Tensor) -> _Subset:
    """The least abundant spectra leave. Then each of the rest in turn is exchanged for a more promising one."""
    best = _drop_least_abundant(problem, candidates, most, z)
    tries = min(_REPLACEMENTS if most > 1 else _REPLACEMENTS_OF_SINGLE, len(candidates) - most)
    for slot in list(range(most)) * _EXCHANGE_ROUNDS:
        gains = _gains_in_slot(problem, best, slot).scatter(1, best.rows, -torch.inf)
        for replacement in candidates[gains[:, candidates].topk(tries).indices].T:
            rows = best.rows.clone()
            rows[:, slot] = replacement
            best = best.or_better(_draft(problem, rows, best.z))
    return best


def _drop_least_abundant(problem: Problem, candidates: Tensor, most: int, z: Tensor) -> _Subset:
    """A third of the spectra leave at a time. The refit in between hands their abundance to those most like them."""
    count = int((z[:, : problem.m] > 0).sum(1).max())
    while True:
        count = max(most, count * 2 // 3)
        choice = _draft(problem, _most_abundant(z, candidates, count), z)
        if count == most:
            return choice
        z = choice.z


def _gains_in_slot(problem: Problem, choice: _Subset, slot: int) -> Tensor:
    """(n, m): how promising each spectrum is in the place of the one in this column of `choice.rows`."""
    E = problem.E.to(choice.z)
    nonlinear = bool(problem.model.unknowns)
    others = torch.cat([choice.rows[:, :slot], choice.rows[:, slot + 1 :]], 1)
    if others.shape[1] == 0:  # The spectrum is replaced whole, so the nearest are the likeliest.
        X = problem.X.to(E)
        return X @ unit_length(E).T if nonlinear else -torch.cdist(X, E)

    without_slot = _solve_with(problem, others, choice.z, **_PROPOSAL)
    fitted = problem.model.spectra(E, without_slot.z)
    scale = 1.0 if problem.weights is None else problem.weights[:1].sqrt().to(E)
    return expected_gains(E * scale, fitted * scale, (problem.X - fitted) * scale, E[others] * scale, nonlinear)


def expected_gains(library: Tensor, fitted: Tensor, residuals: Tensor, present: Tensor, nonlinear: bool) -> Tensor:
    """(n, library): how far each spectrum would lower each pixel's squared error, to first order.

    Adding a spectrum e moves a pixel's fit x along e − x. Only the part of that move counts which the pixel could not
    make already: by its `present` spectra (n or 1, k, bands), or in brightness and curvature if the model is nonlinear.
    """
    directions = present - fitted.unsqueeze(1)
    if nonlinear:
        directions = torch.cat([directions, torch.stack([fitted, fitted.square()], 1)], 1)
    basis = _orthonormal(directions)
    residuals = residuals - (basis.mT @ (basis @ residuals.unsqueeze(2))).squeeze(2)

    # The products with e − x are expanded, so that no array has the shape (n, library, bands).
    along_residual = residuals @ library.T - (residuals * fitted).sum(1, keepdim=True)
    squared_move = library.square().sum(1) - 2 * fitted @ library.T + fitted.square().sum(1, keepdim=True)
    squared_old_part = (basis @ library.T - basis @ fitted.unsqueeze(2)).square().sum(1)
    squared_new_part = (squared_move - squared_old_part).clamp(min=100 * _TINY)

    abundance = (along_residual / squared_new_part).clamp(0, 1)
    return abundance * (2 * along_residual - abundance * squared_new_part)


def _orthonormal(directions: Tensor) -> Tensor:
    """An orthonormal basis of each pixel's directions (n, k, bands), of the same shape."""
    gram = directions @ directions.mT
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).amax(1) + _TINY
    identity = torch.eye(gram.shape[1]).to(gram)
    lower = torch.linalg.cholesky_ex(gram + ridge.view(-1, 1, 1) * identity).L
    return torch.linalg.solve_triangular(lower, directions, upper=False)


def distinct_rows(library: Tensor) -> Tensor:
    """The numbers of the rows of the library (m, bands), in reflectance, that are no copy of an earlier row.

    Merged libraries hold the same spectrum several times, often rounded differently. A fit divides one material among
    its copies, which would make it look like several small ones to whatever counts or ranks spectra.
    """
    spectra = library.detach().cpu().double().numpy()
    radii = _SAME_SPECTRUM * np.linalg.norm(spectra, axis=1)
    outlines = _outlines(spectra)
    tree = scipy.spatial.KDTree(outlines)
    has_neighbour = tree.query_ball_point(outlines, radii, return_length=True) > 1

    is_copy = np.zeros(len(spectra), bool)
    for row in np.flatnonzero(has_neighbour):
        if is_copy[row]:
            continue
        near = np.array(tree.query_ball_point(outlines[row], radii[row]))
        later = near[near > row]
        is_copy[later] |= np.linalg.norm(spectra[later] - spectra[row], axis=1) <= radii[row]
    return torch.from_numpy(np.flatnonzero(~is_copy))


def _outlines(spectra: np.ndarray) -> np.ndarray:
    """A few numbers for each spectrum. They are an orthogonal projection, so they never overstate a distance."""
    runs = np.array_split(spectra, min(_RUNS_OF_BANDS, spectra.shape[1]), axis=1)
    return np.stack([run.sum(1) / np.sqrt(run.shape[1]) for run in runs], 1)

"""Pixels that share their spectra's Gram matrix: the linear optimum, and from that a start for the multilinear model.

At a given depth d = −log(1 − p), the blend a E must be t = x / (1 − p + p x). To first order that is linear in d too,
with y (y − 1) as one more spectrum, outside the sum to one. A few rounds settle d. They weigh the bands differently
from the true problem, so the exact solver takes over.
"""

from typing import NamedTuple

import numpy as np

from .compile import helper, kernel
from .products import add_rows, dots
from .programmes import ActiveSet, Programme, begin, minimise_one

_MOST_FREE = (5, 10)  # In the first rounds the depth is still far off, so a pixel may hold only so many spectra.
_ROUNDS = 8
_SETTLED = 0.1  # So small a change of the depth is left to the exact solver.
_LONGEST_STEP = 1.5  # In depth. Beyond it the first order misleads.
_MARGIN = 0.2  # Where p is high, noise throws t far outside [0, 1]. It is kept within this of that range.
_LEAST_DENOMINATOR = 1e-9


class SharedSpectra(NamedTuple):
    E: np.ndarray  # (m, bands)
    roots: np.ndarray  # (bands,), of the weights
    centred: np.ndarray  # (m, bands): E less its mean, times the roots. No step that keeps the sum feels the mean.
    deepest: float  # The bound of the depth, which is 0 for the linear model.


class Scratch(NamedTuple):
    """Room to work in."""

    blend: np.ndarray
    residual: np.ndarray
    by_depth: np.ndarray
    amounts: np.ndarray  # (m + 1,)
    held: np.ndarray  # (m + 1,), of the library's rows


@helper
def _find_residual(library: SharedSpectra, x: np.ndarray, point: np.ndarray, scratch: Scratch, is_first: bool) -> float:
    """Returns its square. In the first round, the target is a better guess of the blend than the start is."""
    m, bands = library.E.shape
    y, residual, by_depth, amounts, held = scratch
    count = 0
    for u in range(m):
        amounts[count], held[count] = point[u], u
        count += point[u] != 0
    for j in range(bands):
        y[j] = 0.0
    add_rows(y, amounts, library.E, held, count, bands)

    square = 0.0
    if library.deepest == 0:
        for j in range(bands):
            residual[j] = library.roots[j] * (y[j] - x[j])
            square += residual[j] ** 2
        return square
    escaping = np.exp(-point[m])
    for j in range(bands):
        target = min(max(x[j] / max(escaping + (1 - escaping) * x[j], _LEAST_DENOMINATOR), -_MARGIN), 1 + _MARGIN)
        guess = target if is_first else y[j]
        residual[j] = library.roots[j] * (y[j] - target)
        by_depth[j] = library.roots[j] * guess * (guess - 1)
        square += residual[j] ** 2
    return square


@helper
def _add_depth(library: SharedSpectra, scratch: Scratch, programme: Programme) -> None:
    """Give the programme the depth's row and column, its gradient and its bounds."""
    m, bands = library.E.shape
    H = programme.H
    dots(H[m], library.centred, m, scratch.by_depth, bands)
    for u in range(m):
        H[u, m] = H[m, u]
    curvature = gradient = 0.0
    for j in range(bands):
        curvature += scratch.by_depth[j] ** 2
        gradient += scratch.by_depth[j] * scratch.residual[j]
    H[m, m], programme.g[m] = curvature, gradient
    programme.lower[m] = max(programme.z[m] - _LONGEST_STEP, 0.0)
    programme.upper[m] = min(programme.z[m] + _LONGEST_STEP, library.deepest)


@kernel
def solve_on_gram(
    library: SharedSpectra,
    X: np.ndarray,
    points: np.ndarray,
    losses: np.ndarray,
    scratch: Scratch,
    shared: Programme,
    work: ActiveSet,
) -> None:
    """Move the points (n, k), which end in the depth if the model has one. The `losses` are the linear model's."""
    m, bands = library.E.shape
    k = points.shape[1]
    for i in range(len(X)):
        point = points[i]
        programme = Programme(shared.H, shared.g, point, shared.lower, shared.upper, shared.summed)
        is_done = False
        for turn in range(_ROUNDS + 1):
            losses[i] = _find_residual(library, X[i], point, scratch, turn == 0)
            if is_done or turn == _ROUNDS:
                break
            dots(programme.g, library.centred, m, scratch.residual, bands)
            is_early = k > m and turn < len(_MOST_FREE)
            if k > m:
                _add_depth(library, scratch, programme)
            before = point[k - 1]
            most_free = min(_MOST_FREE[turn], len(work.members)) if is_early else len(work.members)
            minimise_one(programme, k, work, begin(programme, k, work), most_free)
            is_done = k == m or (not is_early and abs(point[m] - before) < _SETTLED)

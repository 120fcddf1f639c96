"""Each pixel's optimum under the polynomial model x = y + b y², by Gauss–Newton in z = (a, b)."""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .dense import Solution
from .inputs import Pixels, count_bands, load_roots, load_values
from .pixels import LOSS_ROUNDING, OVERSHOOT, PATIENCE, RETRIES, Stopping, eased, secant_cut, slope_towards
from .products import Terms, combine, copy_rows, dots, dots_with, numbered
from .quadratic import ActiveSet, Bounds, Programme, make_active_set, minimise
from .simd import DOUBLE, full, lanes, load, scratch, scratch_row, store, total


class _Memory(NamedTuple):
    values: np.ndarray  # (bands,), as are the next three
    roots: np.ndarray
    blend: np.ndarray
    residual: np.ndarray  # weighted
    spectra: np.ndarray  # (m, bands)
    numbers: np.ndarray  # 0, 1, 2 and so on
    J: np.ndarray  # (m + 1, bands), of the residual
    H: np.ndarray
    gradient: np.ndarray
    target: np.ndarray  # The z at which a whole step ends.
    trial: np.ndarray
    trial_gradient: np.ndarray
    bounds: Bounds
    active_set: ActiveSet


@allocator
def _make_memory(m: int, bands: int) -> _Memory:
    k = m + 1
    return _Memory(
        values=scratch_row(bands, DOUBLE),
        roots=scratch_row(bands, DOUBLE),
        blend=scratch_row(bands, DOUBLE),
        residual=scratch_row(bands, DOUBLE),
        spectra=scratch(m, bands, DOUBLE),
        numbers=numbered(m),
        J=scratch(k, bands, DOUBLE),
        H=scratch(k, k, DOUBLE),
        gradient=scratch_row(k, DOUBLE),
        target=scratch_row(k, DOUBLE),
        trial=scratch_row(k, DOUBLE),
        trial_gradient=scratch_row(k, DOUBLE),
        bounds=Bounds(scratch_row(k, DOUBLE), scratch_row(k, DOUBLE)),
        active_set=make_active_set(k, k),
    )


@helper
def _evaluate(z: np.ndarray, gradient: np.ndarray, memory: _Memory) -> float:
    """The loss at z. It fills the gradient of half of that, and leaves the Jacobian in the memory."""
    m = len(z) - 1
    b = z[m]
    blend = memory.blend
    combine(blend, memory.spectra, Terms(z, memory.numbers), m, len(blend))
    loss = full(blend, 0.0)
    for j in range(0, len(blend), lanes(blend)):
        y = load(blend, j)
        root = load(memory.roots, j)
        residual = root * (y + b * y * y - load(memory.values, j))
        by_y = root * (1.0 + (2 * b) * y)
        for u in range(m):
            store(memory.J, u, j, by_y * load(memory.spectra, u, j))
        store(memory.J, m, j, root * y * y)
        store(memory.residual, j, residual)
        loss += residual * residual
    dots_with(gradient, memory.residual, memory.J, m + 1)
    return total(loss)


@helper
def _descend(z: np.ndarray, stopping: Stopping, falls: np.ndarray, memory: _Memory) -> tuple[float, int, bool]:
    """Move z to the optimum. Returns its loss, the number of steps, and whether it has settled."""
    k = len(z)
    H = memory.H
    target = memory.target[:k]
    trial = memory.trial[:k]
    loss = _evaluate(z, memory.gradient, memory)
    taken = 0
    has_moved = True
    slope = length = 0.0
    for _ in range(2 * stopping.steps + RETRIES):
        if has_moved:
            dots(H, memory.J, k, memory.J, k, lower_only=False)
            minimise(Programme(H, memory.gradient, z, memory.bounds, k - 1, k), target, memory.active_set)
            slope = slope_towards(memory.gradient, z, target)
            length = 1.0
        if not -slope * length > eased(stopping.tol, taken - PATIENCE) * loss:
            return loss, taken, True
        if taken == stopping.steps:
            break

        for u in range(k):
            trial[u] = target[u] + (1 - length) * (z[u] - target[u])
        trial_loss = _evaluate(trial, memory.trial_gradient, memory)
        slope_at_trial = slope_towards(memory.trial_gradient, z, target)
        has_moved = trial_loss <= loss * (1 + LOSS_ROUNDING) and slope_at_trial <= -OVERSHOOT * slope
        if has_moved:
            falls[min(taken, len(falls) - 1)] += loss - trial_loss
            for u in range(k):
                z[u] = trial[u]
                memory.gradient[u] = memory.trial_gradient[u]
            loss = trial_loss
            taken += 1
        else:
            length *= secant_cut(slope, slope_at_trial)
    return loss, taken, False


@kernel
def solve_polynomial(
    pixels: Pixels,
    E: np.ndarray,
    bounds: Bounds,
    stopping: Stopping,
    solution: Solution,
    falls: np.ndarray,
    first: int,
    last: int,
) -> tuple[int, int]:
    """Descend from the solution's Z. Returns the most steps that a pixel took, and how many pixels have not settled."""
    memory = _make_memory(len(E), count_bands(pixels))
    copy_rows(memory.spectra, E)
    for u in range(len(E) + 1):
        memory.bounds.lower[u] = bounds.lower[u]
        memory.bounds.upper[u] = bounds.upper[u]
    most_steps = 0
    unsettled = 0
    for i in range(first, last):
        load_values(pixels, i, memory.values)
        load_roots(pixels, i, first, memory.roots)
        loss, steps, settled = _descend(solution.Z[i], stopping, falls, memory)
        solution.losses[i] = loss
        most_steps = max(most_steps, steps)
        unsettled += not settled
    return most_steps, unsettled

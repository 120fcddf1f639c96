"""The gradient of the spatial prior's penalty, and one step of the iteration that balances it against the data.

Maps are (pixels, k) in float32, with the image's rows one after another, and with k padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from .compile import helper, kernel
from .simd import SINGLE, Vector, full, lanes, load, scratch_row, store

# As (rows down, columns across). First differences reach only the nearest four, and second differences all twelve.
NEAREST = ((0, -1), (0, 1), (-1, 0), (1, 0))
NEIGHBOURS = (*NEAREST, (0, -2), (0, 2), (-2, 0), (2, 0), (-1, -1), (-1, 1), (1, -1), (1, 1))
_N_NEAREST = len(NEAREST)
_N_NEIGHBOURS = len(NEIGHBOURS)


class Stencil(NamedTuple):
    """The penalty's gradient at a pixel, as a weighted sum of each neighbour's difference from it."""

    offsets: np.ndarray  # (neighbours,): how many pixels later each lies in a map
    slope_taps: np.ndarray  # (pixels, nearest), from the first differences
    bend_taps: np.ndarray  # (pixels, neighbours), from the second differences
    slope_weights: np.ndarray  # (k,)
    bend_weights: np.ndarray  # (k,)


class System(NamedTuple):
    """(H + penalty) · move = −gradient, where H is each pixel's own curvature."""

    stencil: Stencil
    gradient: np.ndarray  # A map.
    diagonal: np.ndarray  # A map of the penalty's diagonal.
    inverses: np.ndarray  # (pixels × k, padded k): of each pixel's H with that diagonal added


@helper
def _penalty_gradient(stencil: Stencil, z: np.ndarray, i: int, j: int) -> Vector:
    """At pixel i, by its unknowns from j on."""
    own = load(z, i, j)
    slope = bend = full(z, 0.0)
    for n in range(_N_NEIGHBOURS):
        # A neighbour beyond the image has a tap of zero, so any pixel may stand in for it.
        neighbour = min(max(i + stencil.offsets[n], 0), len(z) - 1)
        difference = load(z, neighbour, j) - own
        bend += stencil.bend_taps[i, n] * difference
        if n < _N_NEAREST:
            slope += stencil.slope_taps[i, n] * difference
    return load(stencil.slope_weights, j) * slope + load(stencil.bend_weights, j) * bend


@kernel
def add_penalty_gradient(stencil: Stencil, z: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    for i in range(first, last):
        for j in range(0, z.shape[1], lanes(z)):
            store(out, i, j, load(out, i, j) + _penalty_gradient(stencil, z, i, j))


@helper
def _find_force(system: System, move: np.ndarray, i: int, force: np.ndarray) -> None:
    """The gradient at pixel i if its neighbours made their moves, and it made none."""
    for j in range(0, move.shape[1], lanes(move)):
        own_part = load(system.diagonal, i, j) * load(move, i, j)
        from_neighbours = _penalty_gradient(system.stencil, move, i, j) - own_part
        store(force, j, load(system.gradient, i, j) + from_neighbours)


@kernel
def relax(
    system: System, move: np.ndarray, earlier: np.ndarray, momentum: float, rate: float, first: int, last: int
) -> None:
    """One step of block Jacobi with momentum, from `move`. The new move overwrites the `earlier` one."""
    inverses = system.inverses
    pixels, width = move.shape
    k = len(inverses) // pixels
    force = scratch_row(width, SINGLE)
    for i in range(first, last):
        _find_force(system, move, i, force)
        for j in range(0, width, lanes(move)):
            now = load(move, i, j)
            error = now  # Less the move that would answer the force, which is −inverse · force.
            for u in range(k):
                error += force[u] * load(inverses, i * k + u, j)
            store(earlier, i, j, now + momentum * (now - load(earlier, i, j)) - rate * error)

"""The spatial prior's pull, and the iteration that balances it against each pixel's data.

Maps are (pixels, k) in float32, row by row, with k padded to whole registers. `shares` (pixels, neighbours) weigh the
difference from each neighbour in `offsets`: first the four nearest for the slope, then all twelve for the bend.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel
from .simd import full, lanes, load, scratch, store

NEIGHBOURS = (
    *((0, -1), (0, 1), (-1, 0), (1, 0)),
    *((0, -2), (0, 2), (-2, 0), (2, 0)),
    *((-1, -1), (-1, 1), (1, -1), (1, 1)),
)


@kernel
def register_width(like: np.ndarray) -> int:
    return lanes(like)


@helper
def _pull(z: np.ndarray, shares: np.ndarray, offsets: np.ndarray, weights: np.ndarray, i: int, j: int) -> Any:
    own = load(z, i, j)
    slope = bend = full(z, 0.0)
    for n in range(12):  # A neighbour beyond the image has no share, so any pixel may stand in for it.
        difference = load(z, min(max(i + offsets[n], 0), len(z) - 1), j) - own
        bend += shares[i, 4 + n] * difference
        if n < 4:
            slope += shares[i, n] * difference
    return load(weights, 0, j) * slope + load(weights, 1, j) * bend


@kernel
def add_pull(
    z: np.ndarray, shares: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    for i in range(first, last):
        for j in range(0, z.shape[1], lanes(z)):
            store(out, i, j, load(out, i, j) + _pull(z, shares, offsets, weights, i, j))


@kernel
def relax(
    move: np.ndarray,
    shares: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    pull: np.ndarray,
    diagonal: np.ndarray,
    follow: np.ndarray,
    earlier: np.ndarray,
    momentum: float,
    rate: float,
    first: int,
    last: int,
) -> None:
    """One step from `move`, which overwrites the `earlier` one. `follow` is (pixels × k, padded k)."""
    k, width = len(follow) // len(move), move.shape[1]
    force = scratch(1, width, move)
    for i in range(first, last):
        for j in range(0, width, lanes(move)):
            others = _pull(move, shares, offsets, weights, i, j) - load(diagonal, i, j) * load(move, i, j)
            store(force, 0, j, load(pull, i, j) + others)
        for j in range(0, width, lanes(move)):
            error = now = load(move, i, j)
            for u in range(k):
                error += force[0, u] * load(follow, i * k + u, j)
            store(earlier, i, j, now + momentum * (now - load(earlier, i, j)) - rate * error)

"""The kernel of `sweep.py`. It reads each pixel once, and does all of a tile's work while that is in the cache.

A pixel's objective is L = ‖w y − x‖², with y = a E and w = 1 − p (1 − x) in each band.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .products import add_product, blend_block, copy_rows, count_pairs, dots, pair_products
from .simd import (
    BLOCK,
    Vector,
    at_least,
    full,
    full_wide,
    lanes,
    load,
    load_wide,
    prefetch_row,
    scratch,
    scratch_row,
    store,
    total,
    where_above,
)

_TILE = 16  # Pixels in cache at once, which fill the widest register.
RUN = 512  # Pixels that are summed in the working precision before the sum moves to float64.


class Blocks(NamedTuple):
    """Which blocks a sweep updates."""

    A: bool
    P: bool
    E: bool


class _Rows(NamedTuple):
    """Something with a row to each spectrum, and its companion with a row to each pair of them."""

    single: np.ndarray
    pairs: np.ndarray


class _Tile(NamedTuple):
    # With a row to each pixel:
    x: np.ndarray
    y: np.ndarray  # `_weigh` turns it into w (w y − x), half the derivative of L by y.
    w_squared: np.ndarray

    # With a column to each pixel, so that a vector works on one pixel in each lane:
    a: np.ndarray
    gradient: np.ndarray  # by a
    pairs: np.ndarray  # First the Hessian by a, and later the products of the abundances.
    step_length: np.ndarray


@allocator
def _make_rows(m: int, bands: int, dtype: np.dtype) -> _Rows:
    return _Rows(scratch(m, bands, dtype), scratch(count_pairs(m), bands, dtype))


@allocator
def _make_tile(m: int, bands: int, dtype: np.dtype) -> _Tile:
    return _Tile(
        x=scratch(_TILE, bands, dtype),
        y=scratch(_TILE, bands, dtype),
        w_squared=scratch(_TILE, bands, dtype),
        a=scratch(m, _TILE, dtype),
        gradient=scratch(m, _TILE, dtype),
        pairs=scratch(count_pairs(m), _TILE, dtype),
        step_length=scratch_row(_TILE, dtype),
    )


@helper
def _weigh(tile: _Tile, i: int, p: float) -> float:
    """Turn pixel i's y into w (w y − x), and fill in its w². Returns its L."""
    loss = full_wide(tile.x, 0.0)
    for j in range(0, tile.x.shape[1], 2 * lanes(tile.x)):
        x = load_wide(tile.x, i, j)
        w = (1 - p) + p * x
        residual = w * load_wide(tile.y, i, j) - x
        loss += residual * residual
        store(tile.y, i, j, w * residual)
        store(tile.w_squared, i, j, w * w)
    return total(loss)


@helper
def _load_tile(tile: _Tile, X: np.ndarray, A: np.ndarray, P: np.ndarray, spectra: np.ndarray) -> float:
    """Read and weigh the pixels of one tile. Returns their L."""
    count, m = A.shape
    for i in range(count):
        for u in range(m):
            tile.a[u, i] = A[i, u]
    loss = 0.0
    for first in range(0, count, BLOCK):
        last = min(first + BLOCK, count)
        copy_rows(tile.x[first:], X[first:last])
        blend_block(tile.y, first, tile.a, spectra, m)
        for i in range(first, last):
            loss += _weigh(tile, i, P[i])
    return loss


@helper
def _find_step_lengths(hessians: np.ndarray, m: int, lengths: np.ndarray) -> None:
    """One over the Frobenius norm of each pixel's Hessian, or zero where that is zero."""
    for i in range(0, _TILE, lanes(hessians)):
        squares = full(hessians, 0.0)
        pair = 0
        for u in range(m):
            for v in range(u, m):
                entry = load(hessians, pair, i)
                squares += entry * entry * (1.0 if u == v else 2.0)
                pair += 1
        store(lengths, i, squares)
    for i in range(_TILE):
        lengths[i] = 1 / np.sqrt(lengths[i]) if lengths[i] > 0 else 0.0


@helper
def _project_on_simplex(a: np.ndarray, m: int, i: int, top: Vector) -> None:
    """Michelot's method, for the vector of pixels from i on: raise a level until the entries' excess over it is one.

    Entries are measured from the largest, `top`, so that a long step cannot swamp that one.
    """
    level = full(a, -1.0)
    above_before = -1.0
    for _ in range(m):
        mass = above = full(a, 0.0)
        for u in range(m):
            value = load(a, u, i) - top
            mass += where_above(value, level, value, 0.0)
            above += where_above(value, level, 1.0, 0.0)
        level = (mass - 1.0) / above
        if total(above) == above_before:
            break
        above_before = total(above)
    for u in range(m):
        store(a, u, i, at_least(load(a, u, i) - top - level, 0.0))


@helper
def _step_abundances(tile: _Tile, spectra: _Rows, A: np.ndarray) -> None:
    """The projected gradient step, in the tile and in its rows A."""
    count, m = A.shape
    a = tile.a
    dots(tile.gradient, spectra.single, m, tile.y, count, lower_only=False)
    dots(tile.pairs, spectra.pairs, count_pairs(m), tile.w_squared, count, lower_only=False)
    _find_step_lengths(tile.pairs, m, tile.step_length)
    for i in range(0, _TILE, lanes(a)):
        top = full(a, -np.inf)
        for u in range(m):
            moved = load(a, u, i) - load(tile.gradient, u, i) * load(tile.step_length, i)
            store(a, u, i, moved)
            top = at_least(moved, top)
        _project_on_simplex(a, m, i, top)
    for i in range(count):
        for u in range(m):
            A[i, u] = a[u, i]


@helper
def _best_probability(tile: _Tile, i: int, p: float) -> float:
    """The least squares of y − x on v = y (1 − x), within [0, 1]. Where v is zero, p has no effect and is kept."""
    numerator = denominator = full_wide(tile.x, 0.0)
    for j in range(0, tile.x.shape[1], 2 * lanes(tile.x)):
        x = load_wide(tile.x, i, j)
        y = load_wide(tile.y, i, j)
        v = y - y * x
        numerator += v * (y - x)
        denominator += v * v
    if total(denominator) > 0:
        return min(max(total(numerator) / total(denominator), 0.0), 1.0)
    return p


@helper
def _sweep_tile(
    tile: _Tile, X: np.ndarray, A: np.ndarray, P: np.ndarray, start: int, spectra: _Rows, free: Blocks, by_E: _Rows
) -> float:
    """Update the tile of pixels from `start` on, and add to the gradient and Hessians by E. Returns L as it was."""
    m = A.shape[1]
    stop = min(start + _TILE, len(X))
    count = stop - start
    p = P[start:stop]
    loss = _load_tile(tile, X[start:stop], A[start:stop], p, spectra.single)
    if free.A:
        _step_abundances(tile, spectra, A[start:stop])
    for first in range(0, count, BLOCK):
        last = min(first + BLOCK, count)
        blend_block(tile.y, first, tile.a, spectra.single, m)
        if free.P:
            for i in range(first, last):
                p[i] = _best_probability(tile, i, p[i])
        if free.E:
            for i in range(first, last):
                prefetch_row(X, min(stop + i, len(X) - 1))  # The next tile's.
                _weigh(tile, i, p[i])
    if free.E:
        pair_products(tile.pairs, tile.a, m, count)
        add_product(by_E.single, tile.a, m, tile.y, count)
        add_product(by_E.pairs, tile.pairs, count_pairs(m), tile.w_squared, count)
    return loss


@helper
def _flush(partial: np.ndarray, rows: int, bands: int, sums: np.ndarray) -> None:
    """Add partial sums to the flat `sums`, and set them back to zero."""
    for row in range(rows):
        source = partial[row]
        target = sums[row * bands :]
        for j in range(bands):
            target[j] += source[j]
            source[j] = 0


@kernel
def sweep_pixels(X: np.ndarray, E: np.ndarray, A: np.ndarray, P: np.ndarray, free: Blocks) -> np.ndarray:
    """Update A and P, and return the sums that `sweep.py` describes. All four arrays have one type."""
    m, bands = E.shape
    spectra = _make_rows(m, bands, X.dtype)
    copy_rows(spectra.single, E)
    pair_products(spectra.pairs, spectra.single, m, bands)
    tile = _make_tile(m, bands, X.dtype)
    by_E = _make_rows(m, bands, X.dtype)
    sums = np.zeros(1 + (m + count_pairs(m)) * bands)
    for run in range(0, len(X), RUN):
        for start in range(run, min(run + RUN, len(X)), _TILE):
            sums[0] += _sweep_tile(tile, X, A, P, start, spectra, free, by_E)
        if free.E:
            _flush(by_E.single, m, bands, sums[1:])
            _flush(by_E.pairs, count_pairs(m), bands, sums[1 + m * bands :])
    return sums

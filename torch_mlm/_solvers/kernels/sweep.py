"""The twin of `optimizers/sweep.py`. It reads each pixel once, and does a tile's work while that is in the cache.

A pixel's objective is L = ‖w y − x‖², with y = a E and w = 1 − p (1 − x) in each band.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .compile import aligned_zeros, helper, kernel

_TILE = 24  # Pixels in the cache at once. The products below take them in threes and in sixes.
RUN = 20 * _TILE  # Pixels that are summed in the working precision before the sum moves to float64.
_VECTOR = 16  # Values of float32 in the widest register. Rows are padded to a multiple.
_ROWS = 4  # Matrices are padded with zeros to a multiple of so many rows.


class _WithPairs(NamedTuple):
    """Something with a row to each spectrum, and its companion with a row to each pair of them."""

    single: np.ndarray
    pairs: np.ndarray


class _SweepTile(NamedTuple):
    y: np.ndarray  # (TILE, bands). `_weigh` turns it into w (w y − x), half the derivative of L by y.
    w_squared: np.ndarray
    a: np.ndarray  # (spectra, TILE)
    gradient: np.ndarray  # by a
    pairs: np.ndarray  # (pairs, TILE): first the Hessian by a, and later the products of the abundances
    numbers: np.ndarray  # (4, TILE): room for some to each pixel


@helper
def _dots(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out = left rightᵀ."""
    for u in range(0, len(left), 4):
        for i in range(0, len(right), 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = out.dtype.type(0)
            for j in range(left.shape[1]):
                a0, a1, a2, a3 = left[u, j], left[u + 1, j], left[u + 2, j], left[u + 3, j]
                b0, b1, b2 = right[i, j], right[i + 1, j], right[i + 2, j]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
                s30, s31, s32 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2
            out[u, i], out[u, i + 1], out[u, i + 2] = s00, s01, s02
            out[u + 1, i], out[u + 1, i + 1], out[u + 1, i + 2] = s10, s11, s12
            out[u + 2, i], out[u + 2, i + 1], out[u + 2, i + 2] = s20, s21, s22
            out[u + 3, i], out[u + 3, i + 1], out[u + 3, i + 2] = s30, s31, s32


@helper
def _six(values: np.ndarray, u: int, i: int) -> tuple[float, ...]:
    return values[u, i], values[u, i + 1], values[u, i + 2], values[u, i + 3], values[u, i + 4], values[u, i + 5]


@helper
def _add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out += left right."""
    for u in range(0, len(out), 2):
        for i in range(0, len(right), 6):
            a0, a1, a2, a3, a4, a5 = _six(left, u, i)
            b0, b1, b2, b3, b4, b5 = _six(left, u + 1, i)
            for j in range(out.shape[1]):
                r0, r1, r2 = right[i, j], right[i + 1, j], right[i + 2, j]
                r3, r4, r5 = right[i + 3, j], right[i + 4, j], right[i + 5, j]
                first = out[u, j] + a0 * r0 + a1 * r1 + a2 * r2 + a3 * r3 + a4 * r4 + a5 * r5
                second = out[u + 1, j] + b0 * r0 + b1 * r1 + b2 * r2 + b3 * r3 + b4 * r4 + b5 * r5
                out[u, j], out[u + 1, j] = first, second


@helper
def _blend(y: np.ndarray, a: np.ndarray, E: np.ndarray) -> None:
    """y = aᵀ E."""
    zero = y.dtype.type(0)
    for i in range(0, _TILE, 2):
        for u in range(0, len(E), 4):
            a0, a1, a2, a3 = a[u, i], a[u + 1, i], a[u + 2, i], a[u + 3, i]
            b0, b1, b2, b3 = a[u, i + 1], a[u + 1, i + 1], a[u + 2, i + 1], a[u + 3, i + 1]
            for j in range(y.shape[1]):
                e0, e1, e2, e3 = E[u, j], E[u + 1, j], E[u + 2, j], E[u + 3, j]
                y[i, j] = (y[i, j] if u > 0 else zero) + a0 * e0 + a1 * e1 + a2 * e2 + a3 * e3
                y[i + 1, j] = (y[i + 1, j] if u > 0 else zero) + b0 * e0 + b1 * e1 + b2 * e2 + b3 * e3


@helper
def _weigh(tile: _SweepTile, X: np.ndarray, P: np.ndarray) -> float:
    """Turn each pixel's y into w (w y − x), and fill in its w². Returns the pixels' L."""
    total = 0.0
    for i in range(len(X)):
        p, escaping, loss = P[i], X.dtype.type(1) - P[i], X.dtype.type(0)
        for j in range(X.shape[1]):
            w = escaping + p * X[i, j]
            residual = w * tile.y[i, j] - X[i, j]
            loss += residual * residual
            tile.y[i, j] = w * residual
            tile.w_squared[i, j] = w * w
        total += loss
    return total


@helper
def _step_abundances(tile: _SweepTile, spectra: _WithPairs, m: int) -> None:
    """The projected gradient step, whose length is one over the Frobenius norm of the pixel's Hessian."""
    a, pixels = tile.a, tile.a.shape[1]
    zero, one = a.dtype.type(0), a.dtype.type(1)
    _dots(tile.gradient, spectra.single, tile.y)
    _dots(tile.pairs, spectra.pairs, tile.w_squared)
    length, top, level, count = tile.numbers[0], tile.numbers[1], tile.numbers[2], tile.numbers[3]
    for i in range(pixels):
        length[i], top[i], level[i] = zero, -np.inf, -one
    pair = 0
    for u in range(m):
        for v in range(u, m):
            repeats = one if u == v else one + one
            for i in range(pixels):
                length[i] += repeats * tile.pairs[pair, i] ** 2
            pair += 1
    for i in range(pixels):
        length[i] = one / np.sqrt(length[i]) if length[i] > 0 else zero
    for u in range(m):
        for i in range(pixels):
            a[u, i] -= length[i] * tile.gradient[u, i]
            top[i] = max(top[i], a[u, i])

    # Michelot's projection raises a level until the entries' excess over it is one. Entries are measured from the
    # largest, so that a long step cannot swamp that one.
    mass = length
    above_before = -one
    for _ in range(m):
        for i in range(pixels):
            mass[i] = count[i] = zero
        for u in range(m):
            for i in range(pixels):
                is_above = one if a[u, i] - top[i] > level[i] else zero
                mass[i] += is_above * (a[u, i] - top[i])
                count[i] += is_above
        above = zero
        for i in range(pixels):
            level[i] = (mass[i] - one) / count[i]
            above += count[i]
        if above == above_before:
            break
        above_before = above
    for u in range(m):
        for i in range(pixels):
            a[u, i] = max(a[u, i] - top[i] - level[i], zero)


@helper
def _step_probabilities(tile: _SweepTile, X: np.ndarray, P: np.ndarray) -> None:
    """The least squares of y − x on v = y (1 − x), within [0, 1]. Where v is zero, p has no effect and is kept."""
    for i in range(len(X)):
        numerator = denominator = X.dtype.type(0)
        for j in range(X.shape[1]):
            v = tile.y[i, j] - tile.y[i, j] * X[i, j]
            numerator += v * (tile.y[i, j] - X[i, j])
            denominator += v * v
        if denominator > 0:
            P[i] = min(max(numerator / denominator, 0.0), 1.0)


@helper
def _flush(partial: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(sums)):
        for j in range(sums.shape[1]):
            sums[row, j] += partial[row, j]
            partial[row, j] = 0


@kernel
def _sweep_pixels(
    X: np.ndarray,
    A: np.ndarray,
    P: np.ndarray,
    spectra: _WithPairs,
    free: tuple[bool, bool, bool],
    tile: _SweepTile,
    by_E: _WithPairs,
    sums: np.ndarray,
) -> float:
    """Update the `free` ones of A and P, and add the gradient and Hessians by E to `sums`. Returns L as it was."""
    n, m = A.shape
    moves_A, moves_P, moves_E = free
    loss = 0.0
    for first in range(0, n, _TILE):
        x, p = X[first : first + _TILE], P[first : first + _TILE]
        for i in range(_TILE):
            for u in range(m):
                tile.a[u, i] = A[first + i, u] if i < len(x) else 0
        _blend(tile.y, tile.a, spectra.single)
        loss += _weigh(tile, x, p)
        if moves_A:
            _step_abundances(tile, spectra, m)
            for u in range(m):
                for i in range(len(x)):
                    A[first + i, u] = tile.a[u, i]
                for i in range(len(x), _TILE):
                    tile.a[u, i] = 0
        _blend(tile.y, tile.a, spectra.single)
        if moves_P:
            _step_probabilities(tile, x, p)
        if moves_E:
            _weigh(tile, x, p)
            pair = 0
            for u in range(m):
                for v in range(u, m):
                    for i in range(tile.a.shape[1]):
                        tile.pairs[pair, i] = tile.a[u, i] * tile.a[v, i]
                    pair += 1
            _add_product(by_E.single, tile.a, tile.y)
            _add_product(by_E.pairs, tile.pairs, tile.w_squared)
            if (first + _TILE) % RUN == 0 or first + _TILE >= n:
                _flush(by_E.single, sums[:m])
                _flush(by_E.pairs, sums[m:])
    return loss


def sweep_arrays(
    X: np.ndarray, E: np.ndarray, A: np.ndarray, P: np.ndarray, free: tuple[bool, bool, bool]
) -> np.ndarray:
    """As `sweep_torch`, for arrays of one type."""
    m, bands = E.shape
    first, second = _upper_triangle(m)
    singles, pairs = (count + -count % _ROWS for count in (m, len(first)))
    width = bands + -bands % _VECTOR
    single, paired, by_single, by_paired, y, w_squared = np.split(
        aligned_zeros((2 * (singles + pairs + _TILE), width), X.dtype),
        np.cumsum([singles, pairs, singles, pairs, _TILE]),
    )
    single[:m, :bands] = E
    np.multiply(single[first], single[second], out=paired[: len(first)])
    by_pixel = (np.zeros((count, _TILE), X.dtype) for count in (singles, singles, pairs, 4))
    sums = np.zeros(1 + (m + len(first)) * bands)
    sums[0] = _sweep_pixels(
        X,
        A,
        P,
        _WithPairs(single, paired),
        tuple(free),
        _SweepTile(y, w_squared, *by_pixel),
        _WithPairs(by_single, by_paired),
        sums[1:].reshape(-1, bands),
    )
    return sums


_upper_triangle = cache(np.triu_indices)

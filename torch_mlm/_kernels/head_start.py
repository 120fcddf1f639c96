"""A start for the multilinear model that is nearly its optimum: a few unguarded Gauss–Newton steps in float32.

In the shares b = (1 − p) a, with t = Σ b and Y = b E, the model is x = t Y / (t − (1 − t) Y). The constraints are b ≥ 0
and t ≤ 1. Pixels go in tiles, and each step's small system is solved for one pixel in each lane of a vector. The number
of steps is fixed, so a pixel's start does not depend on its neighbours. Nothing rests on its being right, since the
exact solver takes over from it.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .inputs import Pixels, count_bands, load_values
from .lane_systems import Systems, make_systems, solve_constrained
from .products import blend_block, copy_rows, count_pairs, dots, pair_products
from .simd import (
    BLOCK,
    SINGLE,
    at_least,
    full,
    full_wide,
    lanes,
    load,
    load_wide,
    scratch,
    scratch_row,
    store,
    total,
    where_above,
)

TILE = 16  # Pixels in cache at once, which fill the widest register.
_STEPS = 5
_STEPS_WITH_CURVATURE = 3  # After these the curvature hardly changes, and is kept.
_HIGHEST_START = 0.999  # For p.
_LEAST_DENOMINATOR = 1e-3  # As a share of t. It keeps a step from crossing the model's pole.
_SINGLE_ROUNDING = 1e-7  # A share this small, against t, is zero.
_DIVERGED = 1e3  # A step to a t above this has failed.
_DARKEST_STEP = 0.1  # So has one that leaves less than this share of t.
_FALLBACK = 0.5  # A failed step is replaced by scaling the shares by this.
_NO_BOUNCE = 1e-6  # A p below this is rounding.
_TINY = 1e-30


class _Spectra(NamedTuple):
    """With an entry to each band."""

    rows: np.ndarray  # E
    pairs: np.ndarray  # the products of each pair of them
    mean: np.ndarray
    weights: np.ndarray


class _Bands(NamedTuple):
    """(TILE, bands). With r the residual, all but the values are times the bands' weights."""

    values: np.ndarray  # x
    pull: np.ndarray  # r ∂x/∂Y. Until that is computed, it holds Y.
    square: np.ndarray  # (∂x/∂Y)²
    cross: np.ndarray  # ∂x/∂Y ∂x/∂t


class _Sums(NamedTuple):
    """What t adds to the gradient and the curvature by the shares, with a column to each pixel."""

    gradient: np.ndarray  # Σ r ∂x/∂t
    curvature: np.ndarray  # Σ (∂x/∂t)²
    cross: np.ndarray  # (m, TILE): the products of `_Bands.cross` with the spectra


class _Tile(NamedTuple):
    shares: np.ndarray  # (m, TILE): b
    escaping: np.ndarray  # (TILE,): t
    bands: _Bands
    by_t: _Sums
    systems: Systems


@allocator
def _make_spectra(E: np.ndarray, roots: np.ndarray) -> _Spectra:
    m, bands = E.shape
    spectra = _Spectra(
        rows=scratch(m, bands, SINGLE),
        pairs=scratch(count_pairs(m), bands, SINGLE),
        mean=scratch_row(bands, SINGLE),
        weights=scratch_row(bands, SINGLE),
    )
    _fill_spectra(spectra, E, roots)
    return spectra


@helper
def _fill_spectra(spectra: _Spectra, E: np.ndarray, roots: np.ndarray) -> None:
    m, bands = E.shape
    copy_rows(spectra.rows, E)
    pair_products(spectra.pairs, spectra.rows, m, bands)
    for j in range(bands):
        spectra.weights[j] = roots[j] ** 2
        for u in range(m):
            spectra.mean[j] += E[u, j] / m


@allocator
def _make_tile(m: int, bands: int) -> _Tile:
    return _Tile(
        shares=scratch(m, TILE, SINGLE),
        escaping=scratch_row(TILE, SINGLE),
        bands=_Bands(
            values=scratch(TILE, bands, SINGLE),
            pull=scratch(TILE, bands, SINGLE),
            square=scratch(TILE, bands, SINGLE),
            cross=scratch(TILE, bands, SINGLE),
        ),
        by_t=_Sums(scratch_row(TILE, SINGLE), scratch_row(TILE, SINGLE), scratch(m, TILE, SINGLE)),
        systems=make_systems(m, TILE),
    )


@helper
def _papers_p(values: np.ndarray, spectra: _Spectra) -> float:
    """The p that the paper's update gives an even mixture y: the least squares of y − x on y (1 − x)."""
    numerator = denominator = full_wide(values, 0.0)
    for j in range(0, len(values), 2 * lanes(values)):
        x = load_wide(values, j)
        y = load_wide(spectra.mean, j)
        darkening = y - y * x
        weighted = load_wide(spectra.weights, j) * darkening
        numerator += weighted * (y - x)
        denominator += weighted * darkening
    return min(max(total(numerator) / (total(denominator) + _TINY), 0.0), _HIGHEST_START)


@helper
def _differentiate(bands: _Bands, by_t: _Sums, i: int, t: float, weights: np.ndarray) -> None:
    """From pixel i's Y, fill its rows of `bands`, and its gradient and curvature by t."""
    gradient = curvature = full_wide(weights, 0.0)
    for j in range(0, len(weights), 2 * lanes(weights)):
        Y = load_wide(bands.pull, i, j)
        inverse = 1.0 / at_least(t - (1 - t) * Y, _LEAST_DENOMINATOR * t)
        t_ratio = t * inverse
        y_ratio = Y * inverse
        residual = t * y_ratio - load_wide(bands.values, i, j)
        slope_by_y = t_ratio * t_ratio
        slope_by_t = -(y_ratio * y_ratio)

        weight = load_wide(weights, j)
        weighted_by_y = weight * slope_by_y
        weighted_by_t = weight * slope_by_t
        store(bands.pull, i, j, weighted_by_y * residual)
        store(bands.square, i, j, weighted_by_y * slope_by_y)
        store(bands.cross, i, j, weighted_by_y * slope_by_t)
        gradient += weighted_by_t * residual
        curvature += weighted_by_t * slope_by_t
    by_t.gradient[i] = total(gradient)
    by_t.curvature[i] = total(curvature)


@helper
def _find_gradient(tile: _Tile, spectra: _Spectra, m: int, count: int) -> None:
    """By the shares, each of which moves both Y and t."""
    gradient = tile.systems.gradient
    dots(gradient, spectra.rows, m, tile.bands.pull, count, lower_only=False)
    for i in range(0, count, lanes(gradient)):
        for u in range(m):
            store(gradient, u, i, load(gradient, u, i) + load(tile.by_t.gradient, i))


@helper
def _find_curvature(tile: _Tile, spectra: _Spectra, m: int, count: int) -> None:
    H = tile.systems.H
    cross = tile.by_t.cross
    dots(H, spectra.pairs, count_pairs(m), tile.bands.square, count, lower_only=False)
    dots(cross, spectra.rows, m, tile.bands.cross, count, lower_only=False)
    for i in range(0, count, lanes(H)):
        pair = 0
        for u in range(m):
            for v in range(u, m):
                through_t = load(cross, u, i) + load(cross, v, i) + load(tile.by_t.curvature, i)
                store(H, pair, i, load(H, pair, i) + through_t)
                pair += 1


@helper
def _take_step(shares: np.ndarray, escaping: np.ndarray, step: np.ndarray, m: int, i: int) -> None:
    """Move the vector of pixels from i on, within the constraints. `step` is overwritten."""
    before = load(escaping, i)
    t = full(shares, 0.0)
    for u in range(m):
        moved = load(shares, u, i) + load(step, u, i)
        moved = where_above(moved, _SINGLE_ROUNDING * before, moved, 0.0)
        store(step, u, i, moved)
        t += moved
    t = where_above(t, _DIVERGED, 0.0, t)
    scale = where_above(t, 1.0, 1.0 / t, 1.0)
    least = _DARKEST_STEP * before
    for u in range(m):
        store(shares, u, i, where_above(t, least, scale * load(step, u, i), _FALLBACK * load(shares, u, i)))
    store(escaping, i, where_above(t, least, scale * t, _FALLBACK * before))


@helper
def _write_unknowns(shares: np.ndarray, m: int, i: int, z: np.ndarray) -> None:
    t = 0.0
    for u in range(m):
        t += shares[u, i]
    for u in range(m):
        z[u] = shares[u, i] / t
    z[m] = 1 - t if t < 1 - _NO_BOUNCE else 0.0


@helper
def _start_tile(pixels: Pixels, spectra: _Spectra, Z: np.ndarray, first: int, count: int, tile: _Tile) -> None:
    m = Z.shape[1] - 1
    shares, escaping, bands, by_t, systems = tile
    for i in range(count):
        load_values(pixels, first + i, bands.values[i])
        escaping[i] = 1 - _papers_p(bands.values[i], spectra)
        for u in range(m):
            shares[u, i] = escaping[i] / m
            systems.is_zero[u, i] = 0.0

    for step in range(_STEPS):
        for i in range(count):
            if i % BLOCK == 0:
                blend_block(bands.pull, i, shares, spectra.rows, m)
            _differentiate(bands, by_t, i, escaping[i], spectra.weights)
        _find_gradient(tile, spectra, m, count)
        if step < _STEPS_WITH_CURVATURE:
            _find_curvature(tile, spectra, m, count)
        for i in range(0, count, lanes(shares)):
            solve_constrained(systems, shares, m, i)
            _take_step(shares, escaping, systems.step, m, i)

    for i in range(count):
        _write_unknowns(shares, m, i, Z[first + i])


@kernel
def head_start(pixels: Pixels, E: np.ndarray, Z: np.ndarray, first: int, last: int) -> None:
    """Fill rows of Z with (a, p). E is (m, bands) in float32."""
    spectra = _make_spectra(E, pixels.roots[0])
    tile = _make_tile(len(E), count_bands(pixels))
    for start in range(first, last, TILE):
        _start_tile(pixels, spectra, Z, start, min(TILE, last - start), tile)

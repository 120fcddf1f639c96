"""A start for the multilinear model that is nearly its optimum: a few unguarded steps in float32, a pixel to a lane.

In u = (1 − p) a, with t = Σ u and Y = u E, the model is x = t Y / (t − (1 − t) Y), and the constraints are u ≥ 0 and
t ≤ 1. The number of steps is fixed, so a pixel's start does not depend on its neighbours. Nothing rests on its being
right: the exact solver takes over from it.
"""

import numpy as np

from .compile import helper, kernel
from .products import blend, dots
from .simd import full, full_wide, lanes, load, load_wide, scratch, store, total, where_above
from .sweep import pair_products

_TILE = 16
_STEPS = 5
_CURVED = 3  # The steps for which the curvature is computed afresh.
_ROUNDS = 4  # Guesses at which abundances are zero, in each step.
_LARGE = 1e18


@helper
def _weigh(
    x: np.ndarray, y: np.ndarray, terms: np.ndarray, i: int, t: float, weights: np.ndarray, sums: np.ndarray
) -> None:
    """With s = ∂x/∂Y, c = ∂x/∂t and the residual r: y gets s r, `terms` s² and s c, and `sums` Σ c r and Σ c²."""
    along = length = full_wide(x, 0.0)
    for j in range(0, x.shape[1], 2 * lanes(x)):
        Y, w = load_wide(y, i, j), load_wide(weights, 0, j)
        denominator = t - (1 - t) * Y
        inverse = 1.0 / where_above(denominator, 1e-3 * t, denominator, 1e-3 * t)
        root, ratio = t * inverse, Y * inverse
        residual, s, c = t * ratio - load_wide(x, i, j), root * root, 0.0 - ratio * ratio
        weighed, pushed = w * s, w * c
        store(y, i, j, weighed * residual)
        store(terms[0], i, j, weighed * s)
        store(terms[1], i, j, weighed * c)
        along, length = along + pushed * residual, length + pushed * c
    sums[0, i], sums[1, i] = total(along), total(length)


@helper
def _solve(H: np.ndarray, L: np.ndarray, v: np.ndarray, u: np.ndarray, m: int, i: int) -> None:
    """The step v[1] for the gradient v[0] with the abundances flagged in v[3] going to zero, and t kept up to 1.

    H's and L's rows are the pairs (k ≤ other) in order. v[4] gets the multiplier of t.
    """
    g, step, lean, zero = v[0], v[1], v[2], v[3]
    pair = 0
    for k in range(m):
        big = _LARGE * load(zero, k, i)
        store(L, pair, i, 1.000001 * load(H, pair, i) + big + 1e-20)
        for beside in range(pair + 1, pair + m - k):
            store(L, beside, i, load(H, beside, i))
        pair += m - k
        store(step, k, i, 0.0 - load(g, k, i) - big * load(u, k, i))
        store(lean, k, i, full(u, 1.0))
    row = 0
    for k in range(m):
        inverse, below = 1.0 / load(L, row, i), row + m - k
        first, second = load(step, k, i), load(lean, k, i)
        for other in range(k + 1, m):
            ratio = load(L, row + other - k, i) * inverse
            for column in range(m - other):
                store(L, below + column, i, load(L, below + column, i) - ratio * load(L, row + other - k + column, i))
            store(step, other, i, load(step, other, i) - ratio * first)
            store(lean, other, i, load(lean, other, i) - ratio * second)
            below += m - other
        store(L, row, i, inverse)
        row += m - k
    t = reach = full(u, 0.0)
    for k in range(m - 1, -1, -1):
        row -= m - k
        first, second = load(step, k, i), load(lean, k, i)
        for other in range(k + 1, m):
            entry = load(L, row + other - k, i)
            first, second = first - entry * load(step, other, i), second - entry * load(lean, other, i)
        first, second = first * load(L, row, i), second * load(L, row, i)
        store(step, k, i, first)
        store(lean, k, i, second)
        t, reach = t + load(u, k, i) + first, reach + second
    multiplier = where_above(t, 1.0, (t - 1.0) / reach, 0.0)
    store(v[4], 0, i, multiplier)
    for k in range(m):
        store(step, k, i, load(step, k, i) - multiplier * load(lean, k, i))


@helper
def _reflag(H: np.ndarray, v: np.ndarray, u: np.ndarray, m: int, i: int) -> bool:
    """Flag the abundances that went negative, and free those that want to rise. Returns whether any changed."""
    g, step, pull, zero = v[0], v[1], v[2], v[3]
    for k in range(m):
        store(pull, k, i, load(g, k, i) + load(v[4], 0, i))
    pair, changes = 0, full(u, 0.0)
    for k in range(m):
        own, value = load(step, k, i), load(pull, k, i) + load(H, pair, i) * load(step, k, i)
        for other in range(k + 1, m):
            entry = load(H, pair + other - k, i)
            value += entry * load(step, other, i)
            store(pull, other, i, load(pull, other, i) + entry * own)
        before, pair = load(zero, k, i), pair + m - k
        now = where_above(where_above(before, 0.5, value, 0.0 - load(u, k, i) - own), 0.0, 1.0, 0.0)
        store(zero, k, i, now)
        changes += (now - before) * (now - before)
    return total(changes) > 0


@helper
def _move(v: np.ndarray, u: np.ndarray, m: int, i: int) -> None:
    """Take the step within the constraints, unless it would leave a pixel all but black. Row m of u holds t."""
    t, before = full(u, 0.0), load(u, m, i)
    for k in range(m):
        moved = load(u, k, i) + load(v[1], k, i)
        moved = where_above(moved, 1e-7 * before, moved, 0.0)
        store(v[1], k, i, moved)
        t += moved
    t = where_above(t, 1e3, 0.0, t)
    scale, least = where_above(t, 1.0, 1.0 / t, 1.0), 0.1 * before
    for k in range(m):
        store(u, k, i, where_above(t, least, scale * load(v[1], k, i), 0.5 * load(u, k, i)))
    store(u, m, i, where_above(t, least, scale * t, 0.5 * before))


@kernel
def head_start(X: np.ndarray, E: np.ndarray, roots: np.ndarray, Z: np.ndarray, first: int, last: int) -> None:
    """Fill rows of Z with (a, p). E is (m, bands) in float32."""
    m, bands = E.shape
    n_pairs = m * (m + 1) // 2
    e, e_pairs, weights = scratch(m, bands, E), scratch(n_pairs, bands, E), scratch(2, bands, E)
    for j in range(bands):
        weights[0, j] = roots[j] ** 2
        for k in range(m):
            e[k, j] = E[k, j]
            weights[1, j] += E[k, j] / m
    pair_products(e_pairs, e, m, bands)
    x, y, terms = scratch(_TILE, bands, E), scratch(_TILE, bands, E), scratch(2 * _TILE, bands, E).reshape(2, _TILE, -1)
    u, sums, cross = scratch(m + 1, _TILE, E), scratch(2, _TILE, E), scratch(m, _TILE, E)
    H, L, v = (
        scratch(n_pairs, _TILE, E),
        scratch(n_pairs, _TILE, E),
        scratch(5 * len(u), _TILE, E).reshape(5, len(u), -1),
    )
    for start in range(first, last, _TILE):
        count = min(_TILE, last - start)
        for i in range(count):
            for j in range(bands):
                x[i, j] = X[start + i, j]
            along = length = full_wide(x, 0.0)
            for j in range(0, x.shape[1], 2 * lanes(x)):
                mean, value = load_wide(weights, 1, j), load_wide(x, i, j)
                darkening = mean - mean * value
                weighed = load_wide(weights, 0, j) * darkening
                along, length = along + weighed * (mean - value), length + weighed * darkening
            u[m, i] = 1 - min(max(total(along) / (total(length) + 1e-30), 0.0), 0.999)
            for k in range(m):
                u[k, i], v[3, k, i] = u[m, i] / m, 0.0
        for turn in range(_STEPS):
            for i in range(count):
                if i % 4 == 0:
                    blend(y, u, i, e, m)
                _weigh(x, y, terms, i, u[m, i], weights, sums)
            dots(v[0], e, m, y, count, False)
            if turn < _CURVED:
                dots(H, e_pairs, n_pairs, terms[0], count, False)
                dots(cross, e, m, terms[1], count, False)
            for i in range(0, count, lanes(u)):
                pair = 0
                for k in range(m):
                    store(v[0], k, i, load(v[0], k, i) + load(sums, 0, i))
                    for other in range(k, m if turn < _CURVED else k):
                        both = load(cross, k, i) + load(cross, other, i) + load(sums, 1, i)
                        store(H, pair, i, load(H, pair, i) + both)
                        pair += 1
                for _ in range(_ROUNDS):
                    _solve(H, L, v, u, m, i)
                    if not _reflag(H, v, u, m, i):
                        break
                _move(v, u, m, i)
        for i in range(count):
            t = 0.0
            for k in range(m):
                t += u[k, i]
            for k in range(m):
                Z[start + i, k] = u[k, i] / t
            Z[start + i, m] = 1 - t if t < 1 - 1e-6 else 0.0

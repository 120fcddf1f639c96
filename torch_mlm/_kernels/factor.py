"""The inverse of a Hessian on the free variables, as Wᵀ W, updated as they come and go (Goldfarb and Idnani, 1983).

The sum of the first m variables is kept by paying for every change out of one of them, the pivot. Unlike a Cholesky
factor, W needs no substitution, so all of its work is in whole registers.
"""

from typing import Any

import numpy as np

from .compile import helper, kernel
from .products import combine
from .simd import full, full_wide, lanes, load, load_wide, scratch, store, totals

# Duplicate spectra make H singular. A ridge on the step, not on z, settles that and leaves the optimum where it is.
RIDGE = 1e-13
_TINY = 1e-300
RIGHT, STEP, _HALF, _SPARE = range(4)  # The rows of a factor's vectors.


@kernel
def make_factor(most: int) -> Any:
    """W, its vectors, which variable each of its columns stands for, and the numbers of its rows."""
    like = np.zeros((1, 1))
    order = np.arange(most + 1).astype(np.uint32)
    return scratch(most, most + 1, like), scratch(4, most + 1, like), order.copy(), order


@helper
def _solve(factor: Any, source: int, count: int, target: int) -> None:
    """Row `target` of the vectors gets Wᵀ W times row `source`, and `_HALF` gets W times it."""
    W, vectors, _, order = factor
    for row in range(0, count, 4):
        a = b = c = d = full(W, 0.0)
        for j in range(0, count, lanes(W)):
            v = load(vectors, source, j)
            a, b = a + v * load(W, row, j), b + v * load(W, row + 1, j)
            c, d = c + v * load(W, row + 2, j), d + v * load(W, row + 3, j)
        store(vectors, _HALF, row, totals(a, b, c, d))
    combine(vectors, target, vectors[_HALF], W, order, count, count)


@helper
def _clear_end(array: np.ndarray, row: int, count: int) -> None:
    """Zero the wide vector that holds entry `count`."""
    store(array, row, count - count % (2 * lanes(array)), full_wide(array, 0.0))


@helper
def append(H: np.ndarray, m: int, pivot: int, u: int, count: int, factor: Any) -> None:
    """Free variable u, after `count` others."""
    W, vectors, index, _ = factor
    paid, index[count] = 1.0 if u < m else 0.0, u
    shared = H[pivot, u] - paid * H[pivot, pivot]
    _clear_end(vectors, _SPARE, count)
    for column in range(count):
        v = index[column]
        vectors[_SPARE, column] = H[u, v] - paid * H[pivot, v] - (shared if v < m else 0.0)
    _solve(factor, _SPARE, count, _SPARE)
    rest = H[u, u] - paid * (H[pivot, u] + shared)
    for row in range(count):
        rest -= vectors[_HALF, row] ** 2
    inverse = 1 / np.sqrt(max(rest, 0.0) + RIDGE * (abs(H[u, u]) + paid * abs(H[pivot, pivot])) + _TINY)
    for row in range(count if count % (2 * lanes(W)) == 0 else 0):
        _clear_end(W, row, count)
    for j in range(0, count + 1, 2 * lanes(W)):
        store(W, count, j, -inverse * load_wide(vectors, _SPARE, j))
    W[count, count] = inverse


@helper
def remove(factor: Any, column: int, count: int) -> None:
    """Hold the variable of this column, and mend the step to match. The last variable takes its place.

    A reflection gathers the column in W's last row, which then goes.
    """
    (W, vectors, index, order), last, square = factor, count - 1, 0.0
    for row in range(count):
        vectors[_HALF, row] = W[row, column]
        square += W[row, column] ** 2
    combine(vectors, _SPARE, vectors[_HALF], W, order, count, count)
    norm, share = np.copysign(np.sqrt(square), W[last, column]), vectors[STEP, column] / square
    scale = 1 / (square + norm * W[last, column])
    for j in range(0, count, 2 * lanes(W)):
        pulled = load_wide(vectors, _SPARE, j)
        store(vectors, STEP, j, load_wide(vectors, STEP, j) - share * pulled)
        pulled = scale * (pulled + norm * load_wide(W, last, j))
        for row in range(last):
            store(W, row, j, load_wide(W, row, j) - vectors[_HALF, row] * pulled)
    for row in range(last):
        W[row, column] = W[row, last]
        W[row, last] = 0.0
    index[column], vectors[STEP, column] = index[last], vectors[STEP, last]


@helper
def find_step(gradient: np.ndarray, m: int, pivot: int, count: int, factor: Any) -> None:
    """Newton's step, in row `STEP`."""
    _, vectors, index, _ = factor
    _clear_end(vectors, RIGHT, count)
    for row in range(count):
        vectors[RIGHT, row] = (gradient[pivot] if index[row] < m else 0.0) - gradient[index[row]]
    _solve(factor, RIGHT, count, STEP)


@helper
def pay(m: int, pivot: int, count: int, factor: Any) -> None:
    """Put the pivot and its step after the others."""
    (_, vectors, index, _), paid = factor, 0.0
    for row in range(count):
        paid -= vectors[STEP, row] if index[row] < m else 0.0
    index[count], vectors[STEP, count] = pivot, paid


@helper
def largest(z: np.ndarray, m: int) -> int:
    pivot = 0
    for u in range(1, m):
        if z[u] > z[pivot]:
            pivot = u
    return pivot

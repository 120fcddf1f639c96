"""The inverse of a Hessian on the free variables, as Wᵀ W, updated as they come and go (Goldfarb and Idnani, 1983).

The first variables must keep their sum. One of them, the pivot, takes up every change of the others, and so has no
column in W. Unlike a Cholesky factor, W needs no substitution, so all of its work is in whole vectors.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper
from .products import Terms, combine, numbered
from .simd import BLOCK, DOUBLE, full, full_wide, lanes, load, load_wide, scratch, scratch_row, store, totals

# Duplicate spectra make H singular. A ridge on the step, not on z, settles that and leaves the optimum where it is.
RIDGE = 1e-13
_TINY = 1e-300  # Keeps W finite where H is all zeros.


class FreeSet(NamedTuple):
    """How a factor's variables stand."""

    summed: int  # So many of the first variables keep their sum.
    pivot: int
    size: int  # The number of free variables besides the pivot, which is that of W's rows and columns.


class Factor(NamedTuple):
    W: np.ndarray
    variables: np.ndarray  # The variable that each column stands for.
    step: np.ndarray  # Newton's step, by column.
    vector: np.ndarray  # Room for a vector by column.
    by_row: Terms  # Room for a weighted sum of W's rows, in their order.


@allocator
def make_factor(capacity: int) -> Factor:
    """For up to `capacity` free variables besides the pivot."""
    length = capacity + 1
    return Factor(
        W=scratch(capacity, length, DOUBLE),
        variables=numbered(length),
        step=scratch_row(length, DOUBLE),
        vector=scratch_row(length, DOUBLE),
        by_row=Terms(scratch_row(length, DOUBLE), numbered(length)),
    )


@helper
def largest(values: np.ndarray, count: int) -> int:
    """The index of the largest of the first `count` values. As a pivot, it is the least likely to reach zero."""
    best = 0
    for u in range(1, count):
        if values[u] > values[best]:
            best = u
    return best


@helper
def _apply_inverse(factor: Factor, size: int, out: np.ndarray) -> None:
    """out = Wᵀ W times the factor's `vector`, which may be `out` itself. W times it is left in `by_row`."""
    W = factor.W
    for row in range(0, size, BLOCK):
        sum0 = sum1 = sum2 = sum3 = full(W, 0.0)
        for j in range(0, size, lanes(W)):
            values = load(factor.vector, j)
            sum0 += values * load(W, row, j)
            sum1 += values * load(W, row + 1, j)
            sum2 += values * load(W, row + 2, j)
            sum3 += values * load(W, row + 3, j)
        store(factor.by_row.weights, row, totals(sum0, sum1, sum2, sum3))
    combine(out, W, factor.by_row, size, size)


@helper
def _clear_around(vector: np.ndarray, entry: int) -> None:
    """Zero the wide vector that holds this entry, so that nothing stale lies beyond the entries in use."""
    store(vector, entry - entry % (2 * lanes(vector)), full_wide(vector, 0.0))


@helper
def add_variable(factor: Factor, free: FreeSet, H: np.ndarray, u: int) -> FreeSet:
    """Free variable u. W gains a row and a column, from the Schur complement of the others."""
    W = factor.W
    coupling = factor.vector
    summed, pivot, size = free
    factor.variables[size] = u

    # A move of a summed variable comes with the opposite move of the pivot, and H is taken along both.
    pivot_share = 1.0 if u < summed else 0.0
    with_pivot = H[pivot, u] - pivot_share * H[pivot, pivot]
    _clear_around(coupling, size)
    for column in range(size):
        v = factor.variables[column]
        coupling[column] = H[u, v] - pivot_share * H[pivot, v] - (with_pivot if v < summed else 0.0)
    _apply_inverse(factor, size, coupling)

    complement = H[u, u] - pivot_share * (H[pivot, u] + with_pivot)
    for row in range(size):
        complement -= factor.by_row.weights[row] ** 2
    ridge = RIDGE * (abs(H[u, u]) + pivot_share * abs(H[pivot, pivot]))
    diagonal = 1 / np.sqrt(max(complement, 0.0) + ridge + _TINY)

    if size % (2 * lanes(W)) == 0:  # The new column begins a wide vector, in which old rows hold stale values.
        for row in range(size):
            store(W, row, size, full_wide(W, 0.0))
    for j in range(0, size + 1, 2 * lanes(W)):
        store(W, size, j, -diagonal * load_wide(coupling, j))
    W[size, size] = diagonal
    return FreeSet(summed, pivot, size + 1)


@helper
def remove_variable(factor: Factor, free: FreeSet, column: int) -> FreeSet:
    """Hold the variable of this column, and mend the step to match. The last variable takes its place.

    A Householder reflection gathers the column in W's last row, which is then dropped.
    """
    W = factor.W
    step = factor.step
    entries = factor.by_row.weights
    last = free.size - 1

    square = 0.0
    for row in range(free.size):
        entries[row] = W[row, column]
        square += W[row, column] ** 2
    combine(factor.vector, W, factor.by_row, free.size, free.size)

    norm = np.copysign(np.sqrt(square), W[last, column])
    correction = step[column] / square
    scale = 1 / (square + norm * W[last, column])
    for j in range(0, free.size, 2 * lanes(W)):
        inverse_column = load_wide(factor.vector, j)
        store(step, j, load_wide(step, j) - correction * inverse_column)
        reflected = scale * (inverse_column + norm * load_wide(W, last, j))
        for row in range(last):
            store(W, row, j, load_wide(W, row, j) - entries[row] * reflected)

    for row in range(last):
        W[row, column] = W[row, last]
        W[row, last] = 0.0
    factor.variables[column] = factor.variables[last]
    step[column] = step[last]
    return FreeSet(free.summed, free.pivot, last)


@helper
def find_step(factor: Factor, free: FreeSet, gradient: np.ndarray) -> None:
    """Put Newton's step for this gradient, which has an entry to every variable, in `factor.step`."""
    _clear_around(factor.vector, free.size)
    for column in range(free.size):
        v = factor.variables[column]
        factor.vector[column] = (gradient[free.pivot] if v < free.summed else 0.0) - gradient[v]
    _apply_inverse(factor, free.size, factor.step)


@helper
def add_pivot_step(factor: Factor, free: FreeSet) -> None:
    """List the pivot after the other free variables, with the step that keeps the sum."""
    others = 0.0
    for column in range(free.size):
        others += factor.step[column] if factor.variables[column] < free.summed else 0.0
    factor.variables[free.size] = free.pivot
    factor.step[free.size] = -others

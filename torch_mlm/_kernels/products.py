"""Small matrix products on `scratch` arrays.

Each keeps up to eight sums in registers, so that a value is loaded once for several of them, and no addition waits for
the one before. They work on whole blocks of rows and whole vectors, and so may write into the padding.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper
from .simd import BLOCK, Vector, full, full_wide, lanes, load, load_wide, store, totals


@helper
def dots(out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, columns: int, lower_only: bool) -> None:
    """out[r, c] = left[r] · right[c] for r < rows and c < columns. With `lower_only`, at least for c ≤ r."""
    for row in range(0, rows, 2):
        for column in range(0, row + 2 if lower_only else columns, BLOCK):
            top0 = top1 = top2 = top3 = full(out, 0.0)
            bottom0 = bottom1 = bottom2 = bottom3 = full(out, 0.0)
            for j in range(0, left.shape[1], lanes(left)):
                top = load(left, row, j)
                bottom = load(left, row + 1, j)
                right0 = load(right, column, j)
                right1 = load(right, column + 1, j)
                right2 = load(right, column + 2, j)
                right3 = load(right, column + 3, j)
                top0 += top * right0
                top1 += top * right1
                top2 += top * right2
                top3 += top * right3
                bottom0 += bottom * right0
                bottom1 += bottom * right1
                bottom2 += bottom * right2
                bottom3 += bottom * right3
            store(out, row, column, totals(top0, top1, top2, top3))
            store(out, row + 1, column, totals(bottom0, bottom1, bottom2, bottom3))


@helper
def dots_with(out: np.ndarray, vector: np.ndarray, matrix: np.ndarray, rows: int) -> None:
    """out[r] = vector · matrix[r] for r < rows."""
    for row in range(0, rows, BLOCK):
        sum0 = sum1 = sum2 = sum3 = full_wide(out, 0.0)
        for j in range(0, len(vector), 2 * lanes(vector)):
            values = load_wide(vector, j)
            sum0 += values * load_wide(matrix, row, j)
            sum1 += values * load_wide(matrix, row + 1, j)
            sum2 += values * load_wide(matrix, row + 2, j)
            sum3 += values * load_wide(matrix, row + 3, j)
        store(out, row, totals(sum0, sum1, sum2, sum3))


@helper
def _store_block(out: np.ndarray, row: int, j: int, block: tuple[Vector, Vector, Vector, Vector]) -> None:
    store(out, row, j, block[0])
    store(out, row + 1, j, block[1])
    store(out, row + 2, j, block[2])
    store(out, row + 3, j, block[3])


@helper
def add_product(out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, inner: int) -> None:
    """out[r] += Σ_i left[r, i] right[i] for r < rows, over i < inner."""
    for j in range(0, right.shape[1], 2 * lanes(right)):
        for row in range(0, rows, BLOCK):
            sum0 = load_wide(out, row, j)
            sum1 = load_wide(out, row + 1, j)
            sum2 = load_wide(out, row + 2, j)
            sum3 = load_wide(out, row + 3, j)
            for i in range(inner):
                values = load_wide(right, i, j)
                sum0 += left[row, i] * values
                sum1 += left[row + 1, i] * values
                sum2 += left[row + 2, i] * values
                sum3 += left[row + 3, i] * values
            _store_block(out, row, j, (sum0, sum1, sum2, sum3))


@helper
def blend_block(out: np.ndarray, i: int, abundances: np.ndarray, spectra: np.ndarray, m: int) -> None:
    """out[i] = Σ_u abundances[u, i] spectra[u] over u < m, and likewise for the next three pixels."""
    for j in range(0, spectra.shape[1], 2 * lanes(spectra)):
        sum0 = sum1 = sum2 = sum3 = full_wide(out, 0.0)
        for u in range(m):
            spectrum = load_wide(spectra, u, j)
            sum0 += abundances[u, i] * spectrum
            sum1 += abundances[u, i + 1] * spectrum
            sum2 += abundances[u, i + 2] * spectrum
            sum3 += abundances[u, i + 3] * spectrum
        _store_block(out, i, j, (sum0, sum1, sum2, sum3))


class Terms(NamedTuple):
    """A weighted sum of a matrix's rows."""

    weights: np.ndarray
    rows: np.ndarray  # Unsigned, which saves numba's check for a negative index.


@allocator
def numbered(count: int) -> np.ndarray:
    """0, 1, 2 and so on, as `Terms.rows`."""
    numbers = np.empty(count, np.uint32)
    for number in range(count):
        numbers[number] = number
    return numbers


@helper
def combine(out: np.ndarray, matrix: np.ndarray, terms: Terms, count: int, width: int) -> None:
    """out = the sum of the first `count` terms, in the wide vectors that cover `width` columns.

    It takes two wide vectors of two terms at a time, and then whichever vector or term is left over.
    """
    weights, rows = terms
    wide = 2 * lanes(out)
    for j in range(0, width - wide, 2 * wide):
        even_left = even_right = odd_left = odd_right = full_wide(out, 0.0)
        for even in range(0, count - 1, 2):
            odd = even + 1
            even_left += weights[even] * load_wide(matrix, rows[even], j)
            even_right += weights[even] * load_wide(matrix, rows[even], j + wide)
            odd_left += weights[odd] * load_wide(matrix, rows[odd], j)
            odd_right += weights[odd] * load_wide(matrix, rows[odd], j + wide)
        if count % 2 == 1:
            last = count - 1
            even_left += weights[last] * load_wide(matrix, rows[last], j)
            even_right += weights[last] * load_wide(matrix, rows[last], j + wide)
        store(out, j, even_left + odd_left)
        store(out, j + wide, even_right + odd_right)
    vectors = (width + wide - 1) // wide
    if vectors % 2 == 1:
        j = (vectors - 1) * wide
        rest = full_wide(out, 0.0)
        for term in range(count):
            rest += weights[term] * load_wide(matrix, rows[term], j)
        store(out, j, rest)


@helper
def blend_present(out: np.ndarray, abundances: np.ndarray, spectra: np.ndarray, terms: Terms) -> None:
    """out = abundances @ spectra, at the cost of only those above zero. `terms` is overwritten."""
    count = 0
    for u in range(len(abundances)):
        # Writing first and counting afterwards needs no branch, which the processor would often guess wrongly.
        terms.rows[count] = u
        terms.weights[count] = abundances[u]
        count += abundances[u] > 0
    combine(out, spectra, terms, count, len(out))


@helper
def count_pairs(m: int) -> int:
    """How many pairs u ≤ v there are among m. They are always listed as (0, 0), (0, 1) ... (1, 1), (1, 2) and so on."""
    return m * (m + 1) // 2


@helper
def pair_products(out: np.ndarray, rows: np.ndarray, m: int, columns: int) -> None:
    """A row of `out` for each pair of the first m rows, with their product entry by entry."""
    pair = 0
    for u in range(m):
        for v in range(u, m):
            for j in range(0, columns, lanes(rows)):
                store(out, pair, j, load(rows, u, j) * load(rows, v, j))
            pair += 1


@helper
def copy_rows(out: np.ndarray, source: np.ndarray) -> None:
    """Fill the top left corner of `out`, which has the same type. `source` needs no padding."""
    columns = source.shape[1]
    in_vectors = columns - columns % lanes(source)
    for row in range(len(source)):
        for j in range(0, in_vectors, lanes(source)):
            store(out, row, j, load(source, row, j))
        for j in range(in_vectors, columns):
            out[row, j] = source[row, j]

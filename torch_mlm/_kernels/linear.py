"""The linear model's optimum, as one quadratic programme to a pixel on the spectra's shared Gram matrix."""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .dense import Solution
from .inputs import Gram, Pixels, count_bands, load_roots, load_values
from .products import Terms, blend_present, dots, numbered
from .quadratic import ActiveSet, Bounds, Programme, make_active_set, minimise
from .simd import BLOCK, DOUBLE, full_wide, lanes, load_wide, scratch, scratch_row, store, total

# Up to so many spectra, most are in a pixel, and it is quicker to start from all and drop some than to add them.
_START_FROM_ALL = 20


class _Block(NamedTuple):
    """The memory for a block of pixels."""

    roots: np.ndarray  # (bands,)
    values: np.ndarray  # (BLOCK, bands), times the roots
    products: np.ndarray  # (BLOCK, m), of those with the spectra
    even_products: np.ndarray  # (m,), of an even mixture with the spectra
    fitted: np.ndarray  # (bands,)
    present: Terms


@allocator
def _make_block(m: int, bands: int) -> _Block:
    return _Block(
        roots=scratch_row(bands, DOUBLE),
        values=scratch(BLOCK, bands, DOUBLE),
        products=scratch(BLOCK, m, DOUBLE),
        even_products=scratch_row(m, DOUBLE),
        fitted=scratch_row(bands, DOUBLE),
        present=Terms(scratch_row(m, DOUBLE), numbered(m)),
    )


@allocator
def make_programme(H: np.ndarray, k: int, m: int, most_free: int) -> Programme:
    """For k variables that may not be negative, of which the first m keep their sum. g and z are yet to be set."""
    bounds = Bounds(scratch_row(k, DOUBLE), scratch_row(k, DOUBLE))
    for u in range(k):
        bounds.upper[u] = np.inf
    return Programme(H, scratch_row(k, DOUBLE), scratch_row(k, DOUBLE)[:k], bounds, m, most_free)


@helper
def _load_weighted(pixels: Pixels, i: int, roots: np.ndarray, values: np.ndarray) -> None:
    load_values(pixels, i, values)
    for j in range(0, len(values), 2 * lanes(values)):
        store(values, j, load_wide(values, j) * load_wide(roots, j))


@helper
def _start_from_all(programme: Programme, even_products: np.ndarray, products: np.ndarray) -> None:
    m = len(programme.z)
    for u in range(m):
        programme.z[u] = 1 / m
        programme.g[u] = even_products[u] - products[u]


@helper
def _start_from_nearest(programme: Programme, products: np.ndarray) -> None:
    gram = programme.H
    nearest = 0
    least = np.inf
    for u in range(len(programme.z)):
        distance = gram[u, u] - 2 * products[u]  # Squared, and less the pixel's own square.
        if distance < least:
            nearest = u
            least = distance
    for u in range(len(programme.z)):
        programme.z[u] = 0.0
        programme.g[u] = gram[nearest, u] - products[u]
    programme.z[nearest] = 1.0


@helper
def _squared_distance(left: np.ndarray, right: np.ndarray) -> float:
    squares = full_wide(left, 0.0)
    for j in range(0, len(left), 2 * lanes(left)):
        difference = load_wide(left, j) - load_wide(right, j)
        squares += difference * difference
    return total(squares)


@helper
def _solve_block(
    pixels: Pixels,
    spectra: np.ndarray,
    solution: Solution,
    first: int,
    count: int,
    block: _Block,
    programme: Programme,
    active_set: ActiveSet,
) -> None:
    m = len(programme.z)
    for row in range(count):
        _load_weighted(pixels, first + row, block.roots, block.values[row])
    dots(block.products, block.values, count, spectra, m, lower_only=False)
    for row in range(count):
        if m <= _START_FROM_ALL:
            _start_from_all(programme, block.even_products, block.products[row])
        else:
            _start_from_nearest(programme, block.products[row])
        abundances = solution.Z[first + row]
        minimise(programme, abundances, active_set)
        # The programme's own value would give the loss too, but as a small difference of large numbers.
        blend_present(block.fitted, abundances, spectra, block.present)
        solution.losses[first + row] = _squared_distance(block.values[row], block.fitted)


@kernel
def solve_linear(pixels: Pixels, gram: Gram, solution: Solution, first: int, last: int) -> None:
    """Fill the solution's Z and losses."""
    spectra, products = gram
    m = solution.Z.shape[1]
    bands = count_bands(pixels)
    block = _make_block(m, bands)
    load_roots(pixels, first, first, block.roots)
    if m <= _START_FROM_ALL:
        most_free = m
        for u in range(m):
            for v in range(m):
                block.even_products[u] += products[u, v] / m
    else:
        most_free = min(m, bands + 2)  # An optimum needs no more spectra than it has bands to fit, and one for the sum.
    programme = make_programme(products, m, m, most_free)
    active_set = make_active_set(m, most_free)
    for start in range(first, last, BLOCK):
        _solve_block(pixels, spectra, solution, start, min(BLOCK, last - start), block, programme, active_set)

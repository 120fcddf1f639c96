"""How pixels, their weights and their spectra reach a kernel, and its padded rows."""

from typing import NamedTuple

import numpy as np

from .compile import helper
from .products import copy_rows
from .simd import DOUBLE, SINGLE, scratch


class Pixels(NamedTuple):
    """Pixels in either precision. The other field is empty, so that one compiled kernel serves both without a copy."""

    single: np.ndarray  # (n, bands) in float32
    double: np.ndarray  # (n, bands) in float64
    roots: np.ndarray  # (1 or n, bands): the square roots of the bands' weights


class Gram(NamedTuple):
    """Spectra that all pixels share under the same weights, each a `scratch`."""

    spectra: np.ndarray  # times the weights' roots
    products: np.ndarray  # of each pair of those, with room for one more spectrum


def pack_pixels(X: np.ndarray, roots: np.ndarray) -> Pixels:
    if X.dtype == SINGLE:
        return Pixels(X, np.empty((0, 0), DOUBLE), roots)
    return Pixels(np.empty((0, 0), SINGLE), X, roots)


def as_scratch(matrix: np.ndarray, spare: int = 0) -> np.ndarray:
    """A padded copy, with room for `spare` more rows and columns."""
    rows, columns = matrix.shape
    padded = scratch(rows + spare, columns + spare, matrix.dtype)
    padded[:rows, :columns] = matrix
    return padded


@helper
def count_bands(pixels: Pixels) -> int:
    return pixels.roots.shape[1]


@helper
def load_values(pixels: Pixels, i: int, values: np.ndarray) -> None:
    single, double, _ = pixels
    if len(single) > 0:
        for j in range(single.shape[1]):
            values[j] = single[i, j]
    else:
        for j in range(double.shape[1]):
            values[j] = double[i, j]


@helper
def load_roots(pixels: Pixels, i: int, first: int, roots: np.ndarray) -> None:
    """Fill `roots` for pixel i. Those that all pixels share are loaded only for the `first`."""
    given = pixels.roots
    if i == first or len(given) > 1:
        row = min(i, len(given) - 1)
        for j in range(given.shape[1]):
            roots[j] = given[row, j]


@helper
def load_spectra(E: np.ndarray, group_size: int, i: int, first: int, spectra: np.ndarray) -> None:
    """Fill `spectra` from E (groups, m, bands), if pixel i is the `first` or begins a group."""
    if i == first or i % group_size == 0:
        copy_rows(spectra, E[i // group_size])

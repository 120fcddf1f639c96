"""Small matrix products on `scratch` arrays, each with eight accumulators held in registers."""

from typing import Any

import numpy as np

from .compile import helper
from .simd import full, full_wide, lanes, load, load_wide, store, totals


@helper
def dots(out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, columns: int, lower: bool) -> None:
    """out[k, i] = left[k] · right[i] for k < rows and i < columns; with `lower`, at least for i ≤ k."""
    for k in range(0, rows, 2):
        for i in range(0, k + 2 if lower else columns, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = full(out, 0.0)
            for j in range(0, left.shape[1], lanes(left)):
                a, b = load(left, k, j), load(left, k + 1, j)
                r0, r1, r2, r3 = load(right, i, j), load(right, i + 1, j), load(right, i + 2, j), load(right, i + 3, j)
                a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
                b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
            store(out, k, i, totals(a0, a1, a2, a3))
            store(out, k + 1, i, totals(b0, b1, b2, b3))


@helper
def add_product(out: np.ndarray, left: np.ndarray, rows: int, right: np.ndarray, inner: int) -> None:
    """out[k] += Σ_i left[k, i] right[i] for k < rows and i < inner."""
    for j in range(0, right.shape[1], 2 * lanes(right)):
        for k in range(0, rows, 4):
            a, b = load_wide(out, k, j), load_wide(out, k + 1, j)
            c, d = load_wide(out, k + 2, j), load_wide(out, k + 3, j)
            for i in range(inner):
                row = load_wide(right, i, j)
                a, b = a + left[k, i] * row, b + left[k + 1, i] * row
                c, d = c + left[k + 2, i] * row, d + left[k + 3, i] * row
            _store_rows(out, k, j, a, b, c, d)


@helper
def blend(out: np.ndarray, shares: np.ndarray, i: int, spectra: np.ndarray, inner: int) -> None:
    """out[i] = Σ_k shares[k, i] spectra[k] over k < inner, and likewise for the next three rows."""
    for j in range(0, spectra.shape[1], 2 * lanes(spectra)):
        a = b = c = d = full_wide(out, 0.0)
        for k in range(inner):
            row = load_wide(spectra, k, j)
            a, b = a + shares[k, i] * row, b + shares[k, i + 1] * row
            c, d = c + shares[k, i + 2] * row, d + shares[k, i + 3] * row
        _store_rows(out, i, j, a, b, c, d)


@helper
def _store_rows(out: np.ndarray, i: int, j: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(out, i, j, a)
    store(out, i + 1, j, b)
    store(out, i + 2, j, c)
    store(out, i + 3, j, d)


@helper
def combine(
    out: np.ndarray, k: int, shares: np.ndarray, rows: np.ndarray, index: np.ndarray, count: int, width: int
) -> None:
    """out[k] = Σ_i shares[i] rows[index[i]] over i < count, in the wide vectors that cover `width`."""
    wide = 2 * lanes(out)
    for j in range(0, width - wide, 2 * wide):
        a = b = c = d = full_wide(out, 0.0)
        for i in range(0, count - 1, 2):
            a, b = a + shares[i] * load_wide(rows, index[i], j), b + shares[i] * load_wide(rows, index[i], j + wide)
            c += shares[i + 1] * load_wide(rows, index[i + 1], j)
            d += shares[i + 1] * load_wide(rows, index[i + 1], j + wide)
        for i in range(count - count % 2, count):
            a, b = a + shares[i] * load_wide(rows, index[i], j), b + shares[i] * load_wide(rows, index[i], j + wide)
        store(out, k, j, a + c)
        store(out, k, j + wide, b + d)
    if (width + wide - 1) // wide % 2:
        j, a = (width - 1) // wide * wide, full_wide(out, 0.0)
        for i in range(count):
            a += shares[i] * load_wide(rows, index[i], j)
        store(out, k, j, a)


@helper
def dots_with(out: np.ndarray, left: np.ndarray, k: int, right: np.ndarray, columns: int) -> None:
    """out[0, i] = left[k] · right[i] for i < columns."""
    for i in range(0, columns, 4):
        a = b = c = d = full_wide(out, 0.0)
        for j in range(0, left.shape[1], 2 * lanes(left)):
            v = load_wide(left, k, j)
            a, b = a + v * load_wide(right, i, j), b + v * load_wide(right, i + 1, j)
            c, d = c + v * load_wide(right, i + 2, j), d + v * load_wide(right, i + 3, j)
        store(out, 0, i, totals(a, b, c, d))

"""The multilinear model's gradients through each pixel's optimum. `_solve/gradients.py` has the method."""

import numpy as np

from .compile import helper, kernel
from .factor import STEP, append, find_step, largest, make_factor, pay
from .pixels import load_pixel, load_spectra
from .products import dots
from .simd import full, lanes, load, scratch, store, where_above


@helper
def _curvature(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, terms: np.ndarray, left: np.ndarray) -> None:
    """Rows of `terms`: the error, ∂s/∂y, ∂s/∂p and f_yy. Rows of `left`: f_yy times each spectrum, f_yp and f_pp."""
    p = z[m]
    for j in range(0, data.shape[1], lanes(data)):
        y, root = full(data, 0.0), load(data, 1, j)
        for u in range(m):
            y += z[u] * load(e, u, j)
        denominator, w = 1.0 - p * y, root * root
        inverse = 1.0 / where_above(denominator, 1e-12, denominator, 1e-12)
        error = (1 - p) * y * inverse - load(data, 0, j)
        s_y, s_p, bend = (1 - p) * inverse * inverse, (y * y - y) * inverse * inverse, error * inverse
        f_yy = w * s_y * (s_y + (2 * p) * bend)
        store(terms, 0, j, error)
        store(terms, 1, j, s_y)
        store(terms, 2, j, s_p)
        store(terms, 3, j, f_yy)
        for u in range(m):
            store(left, u, j, f_yy * load(e, u, j))
        store(left, m, j, w * (s_y * s_p + bend * (2.0 * y * s_y - inverse)))
        store(left, m + 1, j, w * s_p * (s_p + 2.0 * y * bend))


@helper
def _spread(
    data: np.ndarray, e: np.ndarray, z: np.ndarray, v: np.ndarray, terms: np.ndarray, left: np.ndarray, by_e: np.ndarray
) -> None:
    """Add the pixel's gradient by E to `by_e`, and leave those by its weights and by x in rows 0 and 1 of `terms`."""
    m = len(z) - 1
    for j in range(0, data.shape[1], lanes(data)):
        along, root = full(data, 0.0), load(data, 1, j)
        for u in range(m):
            along += v[u] * load(e, u, j)
        error, s_y, w = load(terms, 0, j), load(terms, 1, j), root * root
        change = s_y * along + v[m] * load(terms, 2, j)
        f_y, moved = w * error * s_y, load(terms, 3, j) * along + v[m] * load(left, m, j)
        for u in range(m):
            store(by_e, u, j, load(by_e, u, j) + v[u] * f_y + z[u] * moved)
        store(terms, 0, j, error * change)
        store(terms, 1, j, 0.0 - w * change)


@kernel
def pull_back_rows(
    X: np.ndarray,
    E: np.ndarray,
    roots: np.ndarray,
    Z: np.ndarray,
    free: np.ndarray,
    incoming: np.ndarray,
    by_X: np.ndarray,
    by_weights: np.ndarray,
    first: int,
    last: int,
) -> np.ndarray:
    """Returns the gradient by E of the groups that these pixels belong to."""
    (_, m, bands), size = E.shape, len(X) // len(E)
    data, e, by_e = scratch(2, bands, Z), scratch(m + 1, bands, Z), scratch(m, bands, Z)
    terms, left, H = scratch(4, bands, Z), scratch(m + 2, bands, Z), scratch(m + 2, m + 2, Z)
    factor, v = make_factor(m + 1), np.zeros(m + 1)
    by_E = np.zeros(((last - 1) // size - first // size + 1, m, bands))
    for j in range(bands):
        e[m, j] = 1.0
    for i in range(first, last):
        load_pixel(X, roots, i, first, data)
        load_spectra(E, size, i, first, e)
        _curvature(data, e, m, Z[i], terms, left)
        dots(H, left, m + 2, e, m + 1, False)
        pivot, count = largest(Z[i], m), 0
        for u in range(m + 1):
            H[u, m], v[u] = H[m, u] if u < m else H[m + 1, m], 0.0
        for u in range(m + 1):
            if free[i, u] and u != pivot:
                append(H, m, pivot, u, count, factor)
                count += 1
        find_step(incoming[i], m, pivot, count, factor)
        pay(m, pivot, count, factor)
        for row in range(count + 1):
            v[factor[2][row]] = factor[1][STEP, row]
        _spread(data, e, Z[i], v, terms, left, by_e)
        for j in range(bands):
            by_X[i, j] = terms[1, j]
        for j in range(bands if len(by_weights) else 0):
            by_weights[i, j] = terms[0, j]
        for u in range(m if i + 1 == last or (i + 1) % size == 0 else 0):
            for j in range(bands):
                by_E[i // size - first // size, u, j], by_e[u, j] = by_e[u, j], 0.0
    return by_E

"""The multilinear model's gradients through each pixel's optimum. `_solve/gradients.py` has the method.

The model is s(y, p) with y = a E, and a pixel's objective is f = ½ Σ w (s − x)². A subscript is a derivative: s_y is
∂s/∂y and f_yp is ∂²f/∂y∂p, each with an entry to a band. The adjoint v solves H v = −ḡ for the incoming gradient ḡ.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper, kernel
from .factor import Factor, FreeSet, add_pivot_step, add_variable, find_step, largest, make_factor
from .inputs import Pixels, load_roots, load_spectra, load_values, pack_pixels
from .products import dots
from .residuals import LEAST_DENOMINATOR
from .simd import DOUBLE, Vector, at_least, full, lanes, load, scratch, scratch_row, store


class _Optima(NamedTuple):
    """All (n, m + 1)."""

    Z: np.ndarray
    free: np.ndarray  # Which unknowns are off their bounds.
    incoming: np.ndarray  # ḡ


class _Pixel(NamedTuple):
    """Padded rows with an entry to each band."""

    values: np.ndarray
    roots: np.ndarray
    spectra: np.ndarray  # E, and then a row of ones, whose product with a row is that row's sum
    error: np.ndarray  # s − x
    s_y: np.ndarray
    s_p: np.ndarray
    f_yy: np.ndarray
    second: np.ndarray  # f_yy times each spectrum, then f_yp, then f_pp


class _Gradients(NamedTuple):
    """Padded, with an entry to each band."""

    by_x: np.ndarray
    by_weights: np.ndarray
    by_spectra: np.ndarray  # Summed over the group's pixels so far.


@allocator
def _make_pixel(m: int, bands: int) -> _Pixel:
    spectra = scratch(m + 1, bands, DOUBLE)
    for j in range(bands):
        spectra[m, j] = 1.0
    return _Pixel(
        values=scratch_row(bands, DOUBLE),
        roots=scratch_row(bands, DOUBLE),
        spectra=spectra,
        error=scratch_row(bands, DOUBLE),
        s_y=scratch_row(bands, DOUBLE),
        s_p=scratch_row(bands, DOUBLE),
        f_yy=scratch_row(bands, DOUBLE),
        second=scratch(m + 2, bands, DOUBLE),
    )


@helper
def _blend(weights: np.ndarray, spectra: np.ndarray, m: int, j: int) -> Vector:
    """The vector of bands from j on, of the spectra's sum under these weights."""
    blend = full(spectra, 0.0)
    for u in range(m):
        blend += weights[u] * load(spectra, u, j)
    return blend


@helper
def _find_hessian(pixel: _Pixel, z: np.ndarray, H: np.ndarray) -> None:
    """The full Hessian of f by z. It also leaves the derivatives at z in `pixel`."""
    m = len(z) - 1
    p = z[m]
    for j in range(0, len(pixel.values), lanes(z)):
        y = _blend(z, pixel.spectra, m, j)
        root = load(pixel.roots, j)
        w = root * root
        inverse = 1.0 / at_least(1.0 - p * y, LEAST_DENOMINATOR)
        error = (1 - p) * y * inverse - load(pixel.values, j)
        s_y = (1 - p) * inverse * inverse
        s_p = (y * y - y) * inverse * inverse
        scaled_error = error * inverse  # Each second derivative of s has one more factor of `inverse`.
        f_yy = w * s_y * (s_y + (2 * p) * scaled_error)
        f_yp = w * (s_y * s_p + scaled_error * (2.0 * y * s_y - inverse))
        f_pp = w * s_p * (s_p + 2.0 * y * scaled_error)

        store(pixel.error, j, error)
        store(pixel.s_y, j, s_y)
        store(pixel.s_p, j, s_p)
        store(pixel.f_yy, j, f_yy)
        for u in range(m):
            store(pixel.second, u, j, f_yy * load(pixel.spectra, u, j))
        store(pixel.second, m, j, f_yp)
        store(pixel.second, m + 1, j, f_pp)

    dots(H, pixel.second, m + 2, pixel.spectra, m + 1, lower_only=False)
    for u in range(m):
        H[u, m] = H[m, u]
    H[m, m] = H[m + 1, m]


@helper
def _find_adjoint(H: np.ndarray, optima: _Optima, i: int, factor: Factor, adjoint: np.ndarray) -> None:
    """It is zero where an unknown is on a bound, and keeps the abundances' sum."""
    m = len(adjoint) - 1
    free = FreeSet(summed=m, pivot=largest(optima.Z[i], m), size=0)
    for u in range(m + 1):
        adjoint[u] = 0.0
        if optima.free[i, u] and u != free.pivot:
            free = add_variable(factor, free, H, u)
    find_step(factor, free, optima.incoming[i])
    add_pivot_step(factor, free)
    for column in range(free.size + 1):
        adjoint[factor.variables[column]] = factor.step[column]


@helper
def _find_gradients(pixel: _Pixel, z: np.ndarray, adjoint: np.ndarray, gradients: _Gradients) -> None:
    """The derivatives of v · ∇f. That by the spectra is added to the group's."""
    m = len(z) - 1
    by_spectra = gradients.by_spectra
    for j in range(0, len(pixel.values), lanes(z)):
        root = load(pixel.roots, j)
        w = root * root
        error = load(pixel.error, j)
        s_y = load(pixel.s_y, j)
        f_y = w * error * s_y

        # How y, s and f_y change as z moves along the adjoint.
        y_change = _blend(adjoint, pixel.spectra, m, j)
        s_change = s_y * y_change + adjoint[m] * load(pixel.s_p, j)
        f_y_change = load(pixel.f_yy, j) * y_change + adjoint[m] * load(pixel.second, m, j)

        store(gradients.by_x, j, -(w * s_change))
        store(gradients.by_weights, j, error * s_change)
        for u in range(m):
            store(by_spectra, u, j, load(by_spectra, u, j) + adjoint[u] * f_y + z[u] * f_y_change)


@helper
def _write_row(padded: np.ndarray, out: np.ndarray, i: int) -> None:
    for j in range(out.shape[1]):
        out[i, j] = padded[j]


@helper
def _hand_over(by_spectra: np.ndarray, by_E: np.ndarray, group: int) -> None:
    """Move a finished group's sum out, and leave zeros for the next."""
    for u in range(by_E.shape[1]):
        for j in range(by_E.shape[2]):
            by_E[group, u, j] = by_spectra[u, j]
            by_spectra[u, j] = 0.0


@kernel
def _pull_back(
    pixels: Pixels,
    E: np.ndarray,
    optima: _Optima,
    by_X: np.ndarray,
    by_weights: np.ndarray,
    by_E: np.ndarray,
    first: int,
    last: int,
) -> None:
    groups, m, bands = E.shape
    group_size = len(by_X) // groups
    pixel = _make_pixel(m, bands)
    gradients = _Gradients(scratch_row(bands, DOUBLE), scratch_row(bands, DOUBLE), scratch(m, bands, DOUBLE))
    H = scratch(m + 2, m + 2, DOUBLE)
    factor = make_factor(m + 1)
    adjoint = np.zeros(m + 1)
    for i in range(first, last):
        load_values(pixels, i, pixel.values)
        load_roots(pixels, i, first, pixel.roots)
        load_spectra(E, group_size, i, first, pixel.spectra)
        z = optima.Z[i]
        _find_hessian(pixel, z, H)
        _find_adjoint(H, optima, i, factor, adjoint)
        _find_gradients(pixel, z, adjoint, gradients)

        _write_row(gradients.by_x, by_X, i)
        if len(by_weights) > 0:
            _write_row(gradients.by_weights, by_weights, i)
        if i + 1 == last or (i + 1) % group_size == 0:
            _hand_over(gradients.by_spectra, by_E, i // group_size - first // group_size)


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
    """Fill these pixels' rows of `by_X`, and of `by_weights` unless it is empty.

    Returns the gradient by E (groups, m, bands), for only the groups that these pixels belong to.
    """
    group_size = len(X) // len(E)
    groups = (last - 1) // group_size - first // group_size + 1
    by_E = np.zeros((groups, *E.shape[1:]))
    _pull_back(pack_pixels(X, roots), E, _Optima(Z, free, incoming), by_X, by_weights, by_E, first, last)
    return by_E

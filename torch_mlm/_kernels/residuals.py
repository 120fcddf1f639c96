"""One pixel's weighted residual under x = s (1 − p) y / (1 − p y), where y = a E, with its gradient and curvature."""

from typing import NamedTuple

import numpy as np

from .chart import ChainRule, is_lit
from .compile import allocator, helper
from .products import Terms, combine, dots, dots_with, numbered
from .quadratic import Bounds
from .simd import DOUBLE, at_least, full, full_wide, lanes, load, load_wide, scratch, scratch_row, store, total

LEAST_DENOMINATOR = 1e-12  # 1 − p y is zero where a white band meets p = 1.
_HIGHEST_START = 0.99  # For p. At 1 the model is black, whatever the abundances are.
_TINY = 1e-300


class Pixel(NamedTuple):
    """One pixel's data and the model's derivatives there, in padded rows with an entry to each band."""

    values: np.ndarray
    roots: np.ndarray  # of the bands' weights
    spectra: np.ndarray  # A `scratch` of those that the pixel may hold.
    spectrum_numbers: np.ndarray  # 0, 1, 2 and so on

    # `evaluate` fills these. Each derivative is of the weighted residual.
    by_y: np.ndarray  # Times a spectrum, it is the derivative by that spectrum's abundance.
    by_blend: np.ndarray  # By the scale of the whole blend, which is y times `by_y`.
    by_p: np.ndarray
    by_light: np.ndarray
    pull: np.ndarray  # The residual times `by_y`. Its product with a spectrum is the gradient by that abundance.


class Evaluation(NamedTuple):
    """Sums over a pixel's bands. The gradients and the curvature are those of half the loss."""

    loss: float
    blend_gradient: float
    p_gradient: float
    light_gradient: float
    last_curvature: float  # By the last unknown, p or s.


@allocator
def make_pixel(m: int, bands: int) -> Pixel:
    """With room for m spectra."""
    return Pixel(
        values=scratch_row(bands, DOUBLE),
        roots=scratch_row(bands, DOUBLE),
        spectra=scratch(m, bands, DOUBLE),
        spectrum_numbers=numbered(m),
        by_y=scratch_row(bands, DOUBLE),
        by_blend=scratch_row(bands, DOUBLE),
        by_p=scratch_row(bands, DOUBLE),
        by_light=scratch_row(bands, DOUBLE),
        pull=scratch_row(bands, DOUBLE),
    )


@helper
def evaluate(pixel: Pixel, m: int, z: np.ndarray) -> Evaluation:
    """The loss at z. It also leaves the derivatives at z in `pixel`."""
    p = z[m]
    lit = is_lit(z, m)
    light = z[m + 1] if lit else 1.0
    width = len(pixel.values)
    blend = pixel.by_blend  # It holds y until each vector is overwritten below.
    combine(blend, pixel.spectra, Terms(z, pixel.spectrum_numbers), m, width)

    loss = blend_gradient = p_gradient = light_gradient = last_curvature = full(blend, 0.0)
    for j in range(0, width, lanes(blend)):
        y = load(blend, j)
        root = load(pixel.roots, j)
        inverse = 1.0 / at_least(1.0 - p * y, LEAST_DENOMINATOR)
        weighted_inverse = root * inverse
        by_light = (1 - p) * y * weighted_inverse
        shared = light * weighted_inverse * inverse
        by_p = (y * y - y) * shared
        by_y = (1 - p) * shared
        by_last = by_light if lit else by_p
        residual = light * by_light - root * load(pixel.values, j)
        pull = by_y * residual

        store(pixel.pull, j, pull)
        store(pixel.by_y, j, by_y)
        store(pixel.by_blend, j, by_y * y)
        store(pixel.by_p, j, by_p)
        store(pixel.by_light, j, by_light)
        loss += residual * residual
        blend_gradient += pull * y
        p_gradient += by_p * residual
        light_gradient += by_light * residual
        last_curvature += by_last * by_last
    return Evaluation(
        total(loss), total(blend_gradient), total(p_gradient), total(light_gradient), total(last_curvature)
    )


@helper
def find_gradient(pixel: Pixel, m: int, sums: Evaluation, chain: ChainRule, gradient: np.ndarray) -> None:
    """Jᵀ r, where the pixel was last evaluated. `gradient` is a `scratch_row` of at least m + 2."""
    dots_with(gradient, pixel.pull, pixel.spectra, m)
    shared = chain.blend * sums.blend_gradient + chain.light_in_abundance * sums.light_gradient
    for u in range(m):
        gradient[u] = chain.own * gradient[u] + shared
    gradient[m] = sums.p_gradient + chain.light_in_p * sums.light_gradient
    gradient[m + 1] = chain.light_in_last * sums.light_gradient


@helper
def find_curvature(pixel: Pixel, m: int, k: int, chain: ChainRule, J: np.ndarray, H: np.ndarray) -> None:
    """Gauss–Newton's H = Jᵀ J, where the pixel was last evaluated. J gets a row for each of m + 2 unknowns."""
    for j in range(0, len(pixel.values), 2 * lanes(J)):
        by_y = chain.own * load_wide(pixel.by_y, j)
        by_light = load_wide(pixel.by_light, j)
        shared = chain.blend * load_wide(pixel.by_blend, j) + chain.light_in_abundance * by_light
        for u in range(m):
            store(J, u, j, by_y * load_wide(pixel.spectra, u, j) + shared)
        store(J, m, j, load_wide(pixel.by_p, j) + chain.light_in_p * by_light)
        store(J, m + 1, j, chain.light_in_last * by_light)
    dots(H, J, k, J, k, lower_only=True)
    for u in range(k):
        for v in range(u):
            H[v, u] = H[u, v]


@helper
def _papers_p(pixel: Pixel, m: int) -> float:
    """The p that the paper's update gives an even mixture y: the least squares of y − x on y (1 − x)."""
    numerator = denominator = full_wide(pixel.values, 0.0)
    for j in range(0, len(pixel.values), 2 * lanes(pixel.values)):
        x = load_wide(pixel.values, j)
        root = load_wide(pixel.roots, j)
        y = full_wide(pixel.values, 0.0)
        for u in range(m):
            y += (1 / m) * load_wide(pixel.spectra, u, j)
        darkening = root * y * (1.0 - x)
        numerator += darkening * root * (y - x)
        denominator += darkening * darkening
    return min(max(total(numerator) / (total(denominator) + _TINY), 0.0), _HIGHEST_START)


@helper
def even_start(pixel: Pixel, m: int, bounds: Bounds, z: np.ndarray) -> None:
    """Set z to an even mixture. An illumination factor starts at 1, with no bounces."""
    for u in range(m):
        z[u] = 1 / m
    if is_lit(z, m):
        p = 0.0
        z[m + 1] = 1.0
    else:
        p = _papers_p(pixel, m)
    z[m] = min(max(p, bounds.lower[m]), bounds.upper[m])

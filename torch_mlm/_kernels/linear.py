"""The linear model's optimum in one step, from the spectra's Gram matrix."""

import numpy as np

from .compile import kernel
from .products import combine, dots
from .quadratic import make_room, minimise
from .simd import full_wide, lanes, load_wide, scratch, total

_DENSE = 20  # Up to so many spectra, most are in a pixel, and it is quicker to drop some than to add the rest.


@kernel
def solve_linear(
    X: np.ndarray,
    e: np.ndarray,
    gram: np.ndarray,
    roots: np.ndarray,
    Z: np.ndarray,
    losses: np.ndarray,
    first: int,
    last: int,
) -> None:
    """`e` is a `scratch` of the spectra times the weights' roots, and `gram` one of their products."""
    m, bands = Z.shape[1], X.shape[1]
    x, products, room = scratch(4, bands, Z), scratch(4, m, Z), make_room(m, min(m, bands + 2) if m > _DENSE else m)
    z, g, bounds, even = np.full(m, 1 / m), np.zeros(m), np.zeros((2, m)), np.zeros(m)
    fitted, index = scratch(1, bands, Z), np.zeros(m, np.uint32)
    for u in range(m):
        bounds[1, u] = np.inf
        for v in range(m if m <= _DENSE else 0):
            even[u] += gram[u, v] / m
    for start in range(first, last, 4):
        count = min(4, last - start)
        for i in range(count):
            for j in range(bands):
                x[i, j] = X[start + i, j] * roots[j]
        dots(products, x, count, e, m, False)
        for i in range(count):
            base, a = even, Z[start + i]
            if m > _DENSE:
                nearest = 0
                for u in range(m):
                    z[u], g[u] = 0.0, gram[u, u] - 2 * products[i, u]
                    nearest = u if g[u] < g[nearest] else nearest
                z[nearest], base = 1.0, gram[nearest]
            for u in range(m):
                g[u] = base[u] - products[i, u]
            minimise(gram, g, z, bounds, m, a, room)
            present = 0
            for u in range(m):
                index[present], g[present] = u, a[u]
                present += a[u] > 0
            combine(fitted, 0, g, e, index, present, bands)
            squares = full_wide(x, 0.0)
            for j in range(0, bands, 2 * lanes(x)):
                residual = load_wide(x, i, j) - load_wide(fitted, 0, j)
                squares += residual * residual
            losses[start + i] = total(squares)

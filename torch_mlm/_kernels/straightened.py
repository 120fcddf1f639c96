"""A start for the multilinear model among many spectra, from their shared Gram matrix.

At a given p the blend must be t = x / (1 − p + p x). To first order in s = −log(1 − p), that is the linear problem
a E − s v = t − s₀ v, where v = y (1 − y) for the last blend y: one more spectrum, outside the sum to one. It weighs
the bands differently from the true problem, so the exact solver takes over from it.
"""

import numpy as np

from .compile import kernel
from .products import combine, dots
from .quadratic import make_room, minimise
from .simd import scratch

_SIZES = (5, 10, 18)  # While p is still far off, a pixel may hold only so many spectra.
_ROUNDS = 8
_SETTLED, _LONGEST = 0.1, 1.5  # Steps in s.


@kernel
def straightened_start(
    X: np.ndarray, e: np.ndarray, shared: np.ndarray, roots: np.ndarray, Z: np.ndarray, first: int, last: int
) -> None:
    """Fill rows of Z with (a, p). `e` and `shared` are as for `solve_linear`, with room for one more spectrum."""
    m, bands = Z.shape[1] - 1, X.shape[1]
    gram, rows, products = shared.copy(), scratch(2, bands, Z), scratch(2, m + 1, Z)
    whole = min(m + 1, bands + 2)
    rooms = [make_room(m + 1, min(size, whole)) for size in (*_SIZES, whole)]
    z, g, bounds = np.zeros(m + 1), np.zeros(m + 1), np.zeros((2, m + 1))
    bounds[1], index = np.inf, np.zeros(m, np.uint32)
    for i in range(first, last):
        s, out = 0.0, Z[i]
        for turn in range(_ROUNDS):
            square, along, p, bounds[1, m] = 0.0, 0.0, 1 - np.exp(-s), s + _LONGEST
            present = 0
            for u in range(m if turn else 0):
                index[present], g[present] = u, out[u]
                present += out[u] > 0
            combine(rows, 0, g, e, index, present, bands)
            for j in range(bands):
                x = X[i, j]
                t = min(max(x / max(1 - p + p * x, 1e-9), -0.2), 1.2)
                y = rows[0, j] / (roots[j] + 1e-300) if turn else t
                rows[0, j], rows[1, j] = roots[j] * y * (y - 1), roots[j] * (t + s * y * (y - 1))
                square, along = square + rows[0, j] ** 2, along + rows[0, j] * rows[1, j]
            dots(products, rows, 2, e, m, False)
            products[0, m], products[1, m], nearest = square, along, 0
            for u in range(m + 1):
                gram[m, u] = gram[u, m] = products[0, u]
                g[u], z[u] = -products[1, u], out[u] if turn else 0.0
                if (
                    turn == 0
                    and u < m
                    and g[u] * abs(g[u]) * gram[nearest, nearest] < g[nearest] * abs(g[nearest]) * gram[u, u]
                ):
                    nearest = u
            z[nearest] += turn == 0
            for u in range(m + 1):
                if z[u] > 0:
                    for v in range(m + 1):
                        g[v] += z[u] * gram[u, v]
            minimise(gram, g, z, bounds, m, out, rooms[min(turn, len(_SIZES))])
            before, s = s, out[m]
            if turn >= len(_SIZES) and abs(s - before) < _SETTLED:
                break
        out[m] = 1 - np.exp(-s)

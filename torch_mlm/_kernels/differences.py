"""The normal equations of any model, from its values at each pixel's unknowns and at small steps from them."""

import numpy as np

from .compile import kernel
from .pixels import load_pixel
from .products import dots
from .simd import scratch


@kernel
def normal_equations(
    values: np.ndarray, steps: np.ndarray, X: np.ndarray, roots: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """`values` (n, k + 1, bands) are the spectra after each of the `steps` (n, k), and last those before any.

    `out` (n, k + 1, k + 1) gets the products of the weighted Jacobian's rows and, last, the residual.
    """
    k, bands = steps.shape[1], X.shape[1]
    data, J, gram = scratch(2, bands, out), scratch(k + 1, bands, out), scratch(k + 1, k + 1, out)
    for i in range(first, last):
        load_pixel(X, roots, i, first, data)
        for j in range(bands):
            J[k, j] = (values[i, k, j] - data[0, j]) * data[1, j]
        for u in range(k):
            inverse = 1 / steps[i, u]
            for j in range(bands):
                J[u, j] = (values[i, u, j] - values[i, k, j]) * (data[1, j] * inverse)
        dots(gram, J, k + 1, J, k + 1, True)
        for u in range(k + 1):
            for v in range(u + 1):
                out[i, u, v] = out[i, v, u] = gram[u, v]

"""The normal equations of any model, from its values at each pixel's unknowns and at small steps from them."""

import numpy as np

from .compile import kernel
from .products import dots
from .simd import DOUBLE, scratch


@kernel
def normal_equations(
    values: np.ndarray, steps: np.ndarray, X: np.ndarray, roots: np.ndarray, out: np.ndarray, first: int, last: int
) -> None:
    """`values` (n, k + 1, bands) are the spectra after each of the `steps` (n, k), and last those before any.

    `out` (n, k + 1, k + 1) gets the products of the weighted Jacobian's rows and, last, the residual. `roots`
    (1 or n, bands) are those of the weights.
    """
    k = steps.shape[1]
    bands = X.shape[1]
    rows = scratch(k + 1, bands, DOUBLE)
    products = scratch(k + 1, k + 1, DOUBLE)
    for i in range(first, last):
        own = min(i, len(roots) - 1)
        for j in range(bands):
            rows[k, j] = (values[i, k, j] - X[i, j]) * roots[own, j]
        for u in range(k):
            per_step = 1 / steps[i, u]
            for j in range(bands):
                rows[u, j] = (values[i, u, j] - values[i, k, j]) * (roots[own, j] * per_step)
        dots(products, rows, k + 1, rows, k + 1, lower_only=True)
        for u in range(k + 1):
            for v in range(u + 1):
                out[i, u, v] = products[u, v]
                out[i, v, u] = products[u, v]

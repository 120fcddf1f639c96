"""Each pixel's covariance from its curvature, and distances under such covariances, by Gaussian elimination.

The matrices are positive definite, so no rows need to be exchanged. The work is in float64.
"""

import numpy as np
import torch
from torch import Tensor

from .backend import as_array
from .compile import helper, kernel
from .simd import DOUBLE, lanes, load, scratch, store
from .threads import in_turns

_ENTRIES_PER_RUN = 100_000  # Of the matrices that a thread takes at a time, so that Ctrl-C need not wait long.

# The share of itself that is added to H's diagonal, so that its own rounding cannot make it indefinite.
DOUBLE_RIDGE = 1e-10
SINGLE_RIDGE = 3e-7


def constrained_inverse(H: Tensor, added: Tensor | float, m: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """(H + diag(added))⁻¹ with the sum of the first m variables kept: H (n, k, k), and `added` (n, k) or a number."""
    k = H.shape[1]
    diagonals = as_array(added.double().expand(-1, k)) if isinstance(added, Tensor) else np.full((1, k), float(added))
    ridge = DOUBLE_RIDGE if H.dtype == torch.float64 else SINGLE_RIDGE
    matrices = as_array(H)
    out = torch.empty(H.shape, dtype=dtype)

    def run(first: int, last: int) -> None:
        _invert_each(matrices, ridge, diagonals, m, out.numpy(), first, last)

    in_turns(run, len(H), max(_ENTRIES_PER_RUN // k**2, 1))
    return out


def distances(z: Tensor, covariance: Tensor, added: Tensor, offset: int) -> Tensor:
    """(n − offset,): the squared Mahalanobis distance from each z (n, k) to the one `offset` later.

    It is under the sum of their two covariances, with `added` (k,) on its diagonal.
    """
    points = as_array(z)
    covariances = as_array(covariance)
    diagonal = as_array(added)
    out = np.empty(max(len(z) - offset, 0))

    def run(first: int, last: int) -> None:
        _measure_each(points, covariances, diagonal, offset, out, first, last)

    in_turns(run, len(out), max(2 * _ENTRIES_PER_RUN // z.shape[1] ** 2, 1))  # It needs only one triangle.
    return torch.from_numpy(out)


@helper
def _subtract_row(M: np.ndarray, row: int, factor: float, other: int, start: int, stop: int) -> None:
    """M[row] −= factor M[other], in the vectors that cover the columns from `start` up to `stop`."""
    for j in range(start - start % lanes(M), stop, lanes(M)):
        store(M, row, j, load(M, row, j) - factor * load(M, other, j))


@helper
def _invert_in_place(M: np.ndarray, k: int) -> None:
    """By Gauss–Jordan elimination. Each column, once cleared, makes room for a column of the inverse."""
    for u in range(k):
        scale = 1 / M[u, u]
        M[u, u] = 1.0
        for j in range(0, k, lanes(M)):
            store(M, u, j, scale * load(M, u, j))
        for row in range(k):
            if row != u:
                factor = M[row, u]
                M[row, u] = 0.0
                _subtract_row(M, row, factor, u, 0, k)


@helper
def _condition_on_sum(M: np.ndarray, k: int, m: int) -> None:
    """Turn a covariance into that given the sum of the first m variables. Row k of M is room to work in."""
    with_sum = k  # The row for each variable's covariance with the sum.
    for v in range(k):
        M[with_sum, v] = 0.0
    for u in range(m):
        _subtract_row(M, with_sum, -1.0, u, 0, k)
    variance_of_sum = 0.0
    for u in range(m):
        variance_of_sum += M[with_sum, u]
    for u in range(k):
        _subtract_row(M, u, M[with_sum, u] / variance_of_sum, with_sum, 0, k)


@kernel
def _invert_each(
    H: np.ndarray, ridge: float, added: np.ndarray, m: int, out: np.ndarray, first: int, last: int
) -> None:
    k = H.shape[1]
    M = scratch(k + 1, k, DOUBLE)
    for i in range(first, last):
        own = min(i, len(added) - 1)
        for u in range(k):
            for v in range(k):
                M[u, v] = H[i, u, v]
            M[u, u] += ridge * M[u, u] + added[own, u]
        _invert_in_place(M, k)
        _condition_on_sum(M, k, m)
        for u in range(k):
            for v in range(k):
                out[i, u, v] = M[u, v]


@helper
def _quadratic_form(M: np.ndarray, k: int) -> float:
    """dᵀ C⁻¹ d, where M has C's upper triangle and then d as a further column. M is overwritten."""
    value = 0.0
    for u in range(k):
        inverse = 1 / M[u, u]
        value += M[u, k] ** 2 * inverse
        for row in range(u + 1, k):
            _subtract_row(M, row, M[u, row] * inverse, u, row, k + 1)
    return value


@kernel
def _measure_each(
    z: np.ndarray, covariance: np.ndarray, added: np.ndarray, offset: int, out: np.ndarray, first: int, last: int
) -> None:
    k = z.shape[1]
    M = scratch(k, k + 1, DOUBLE)
    for i in range(first, last):
        for u in range(k):
            for v in range(u - u % lanes(M), k):
                M[u, v] = covariance[i, u, v] + covariance[i + offset, u, v]
            M[u, u] += added[u]
            M[u, k] = z[i, u] - z[i + offset, u]
        out[i] = _quadratic_form(M, k)

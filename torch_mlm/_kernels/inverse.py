"""Each pixel's covariance from its curvature, and distances under such covariances, by Gauss–Jordan elimination."""

import numpy as np
import torch
from torch import Tensor

from .compile import as_array, helper, in_turns, kernel
from .simd import lanes, load, scratch, store


def constrained_inverse(H: Tensor, added: Tensor | float, m: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """(H + diag(added))⁻¹ with the sum of the first m variables kept: H (n, k, k), and `added` (n, k) or a number."""
    extra = as_array(
        torch.as_tensor(added, dtype=torch.float64).expand(-1 if torch.is_tensor(added) else 1, H.shape[1])
    )
    given, out = as_array(H), torch.empty(H.shape, dtype=dtype)
    in_turns(lambda i, j: _invert(given, extra, m, out.numpy(), i, j), len(H), max(100_000 // H.shape[1] ** 2, 1))
    return out


def distances(z: Tensor, covariance: Tensor, added: Tensor, offset: int) -> Tensor:
    """(n − offset,): the squared distance from each z to the one `offset` later, under both covariances and `added`."""
    arrays, out = [as_array(t) for t in (z, covariance, added)], np.empty(max(len(z) - offset, 0))
    in_turns(lambda i, j: _distances(*arrays, offset, out, i, j), len(out), max(200_000 // z.shape[1] ** 2, 1))
    return torch.from_numpy(out)


@helper
def _subtract(M: np.ndarray, row: int, factor: float, other: int, start: int, k: int) -> None:
    for j in range(start - start % lanes(M), k, lanes(M)):
        store(M, row, j, load(M, row, j) - factor * load(M, other, j))


@kernel
def _invert(H: np.ndarray, added: np.ndarray, m: int, out: np.ndarray, first: int, last: int) -> None:
    k = H.shape[1]
    M, rounding = scratch(k + 1, k, added), 1e-10 if H.itemsize == 8 else 3e-7
    for i in range(first, last):
        for u in range(k):
            for v in range(k):
                M[u, v] = H[i, u, v]
            M[u, u] += rounding * M[u, u] + added[min(i, len(added) - 1), u]
        for u in range(k):
            inverse, M[u, u] = 1 / M[u, u], 1.0
            _scale(M, u, inverse, k)
            for row in range(k):
                if row != u:
                    factor, M[row, u] = M[row, u], 0.0
                    _subtract(M, row, factor, u, 0, k)
        along = 0.0
        for u in range(m):
            _subtract(M, k, -1.0, u, 0, k)
        for u in range(m):
            along += M[k, u]
        for u in range(k):
            _subtract(M, u, M[k, u] / along, k, 0, k)
            for v in range(k):
                out[i, u, v] = M[u, v]
        for v in range(k):
            M[k, v] = 0.0


@helper
def _scale(M: np.ndarray, row: int, factor: float, k: int) -> None:
    for j in range(0, k, lanes(M)):
        store(M, row, j, factor * load(M, row, j))


@kernel
def _distances(
    z: np.ndarray, covariance: np.ndarray, added: np.ndarray, offset: int, out: np.ndarray, first: int, last: int
) -> None:
    k = z.shape[1]
    M = scratch(k, k + 1, out)
    for i in range(first, last):
        for u in range(k):
            for v in range(u - u % lanes(M), k):
                M[u, v] = covariance[i, u, v] + covariance[i + offset, u, v]
            M[u, u], M[u, k] = M[u, u] + added[u], z[i, u] - z[i + offset, u]
        out[i] = 0.0
        for u in range(k):
            inverse = 1 / M[u, u]
            out[i] += M[u, k] ** 2 * inverse
            for row in range(u + 1, k):
                _subtract(M, row, M[u, row] * inverse, u, row, k + 1)

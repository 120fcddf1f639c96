"""The small quadratic programme behind every per-pixel step, by a primal active-set method.

Minimise ½ δᵀ H δ + g · δ over z + δ between `lower` and `upper`, where the first m entries of δ sum to zero. The sum is
kept by paying for every change out of the largest abundance, the pivot.
"""

import numpy as np
import torch
from torch import Tensor

from .compile import as_array, can_fuse, helper, in_threads, kernel

# Duplicate spectra make H singular. A ridge on the step, not on z, settles that and leaves the optimum where it is.
RIDGE = 1e-13
_TINY = 1e-300


@helper
def workspace_rows(k: int) -> int:
    return k + 4


@helper
def solve_reduced(H: np.ndarray, m: int, pivot: int, count: int, work: np.ndarray, index: np.ndarray) -> None:
    """Solve H step = −gradient on the variables `index[:count]` and the pivot, by Cholesky.

    `work` holds the factor, then in its last four rows the gradient, the step, a temporary and the free flags.
    """
    gradient, step, half = work[-4], work[-3], work[-2]
    for row in range(count):
        u = index[row]
        cu = 1.0 if u < m else 0.0
        for column in range(row + 1):
            v = index[column]
            cv = 1.0 if v < m else 0.0
            value = H[u, v] - cu * H[pivot, v] - cv * H[u, pivot] + cu * cv * H[pivot, pivot]
            for inner in range(column):
                value -= work[row, inner] * work[column, inner]
            if column < row:
                work[row, column] = value * work[column, column]
            else:
                ridge = RIDGE * (abs(H[u, u]) + cu * abs(H[pivot, pivot])) + _TINY
                work[row, row] = 1 / np.sqrt(max(value, 0.0) + ridge)
        value = cu * gradient[pivot] - gradient[u]
        for inner in range(row):
            value -= work[row, inner] * half[inner]
        half[row] = value * work[row, row]
    for u in range(len(step)):
        step[u] = 0.0
    for row in range(count - 1, -1, -1):
        value = half[row]
        for inner in range(row + 1, count):
            value -= work[inner, row] * half[inner]
        half[row] = value * work[row, row]
        step[index[row]] = half[row]
        if index[row] < m:
            step[pivot] -= half[row]


@helper
def largest(z: np.ndarray, m: int) -> int:
    pivot = 0
    for u in range(1, m):
        if z[u] > z[pivot]:
            pivot = u
    return pivot


@helper
def minimise(
    H: np.ndarray,
    g: np.ndarray,
    z: np.ndarray,
    bounds: np.ndarray,
    m: int,
    out: np.ndarray,
    work: np.ndarray,
    index: np.ndarray,
) -> None:
    """Write the minimiser z + δ to `out`. `bounds` is (2, k), and `work` is (workspace_rows(k), k)."""
    k, lower, upper = len(z), bounds[0], bounds[1]
    gradient, step, free = work[-4], work[-3], work[-1]
    for u in range(k):
        out[u], gradient[u], free[u] = z[u], g[u], lower[u] < z[u] < upper[u]
    released = -1
    for _ in range(10 * k):
        pivot, count = largest(out, m), 0
        for u in range(k):
            if free[u] and u != pivot:
                index[count] = u
                count += 1
        solve_reduced(H, m, pivot, count, work, index)
        length, blocked = 1.0, -1
        for u in range(k):
            room = (lower[u] if step[u] < 0 else upper[u]) - out[u]
            if abs(room) < length * abs(step[u]):
                length, blocked = room / step[u], u
        for u in range(k):
            if step[u] != 0:
                out[u] = min(max(out[u] + length * step[u], lower[u]), upper[u])
                for v in range(k):
                    gradient[v] += length * step[u] * H[u, v]
        if blocked >= 0:
            out[blocked], free[blocked] = lower[blocked] if step[blocked] < 0 else upper[blocked], 0.0
            if blocked == released and length == 0:
                return
            continue
        released, best = -1, 0.0
        for u in range(k):
            if not free[u] and lower[u] < upper[u]:
                pull = (gradient[u] - (gradient[pivot] if u < m else 0.0)) * (-1.0 if out[u] == lower[u] else 1.0)
                if pull > best:
                    released, best = u, pull
        if released < 0:
            return
        free[released] = 1.0


@kernel
def _minimise_rows(
    H: np.ndarray, G: np.ndarray, Z: np.ndarray, bounds: np.ndarray, m: int, out: np.ndarray, first: int, last: int
) -> None:
    k = Z.shape[1]
    work, index = np.zeros((workspace_rows(k), k)), np.zeros(k, np.int64)
    for i in range(first, last):
        minimise(H[min(i, len(H) - 1)], G[i], Z[i], bounds, m, out[i], work, index)


def solve_programmes(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int) -> Tensor:
    """The minimisers z + δ, from feasible z: H (1 or n, k, k), g and z (n, k), all in float64."""
    if not can_fuse(z):
        return minimise_torch(H.expand(len(z), -1, -1), g, z, bounds, m)
    out = np.empty(z.shape)
    arrays = [as_array(t) for t in (H, g, z, bounds)]
    in_threads(lambda i, j: _minimise_rows(*arrays, m, out, i, j), len(z), 1024)
    return torch.from_numpy(out)


def reduced_inverse(H: Tensor, free: Tensor, m: int) -> Tensor:
    """H⁻¹ (n, k, k) on the `free` variables with the abundances' sum kept: a covariance, per unit of noise."""
    basis, reduced = _reduce(H, free.to(H.dtype), free, m)
    return basis @ torch.linalg.inv_ex(reduced).inverse @ basis.mT


def solve_reduced_torch(H: Tensor, gradient: Tensor, z: Tensor, free: Tensor, m: int) -> Tensor:
    """The Newton step (n, k) on the `free` variables that keeps the abundances' sum."""
    basis, reduced = _reduce(H, z, free, m)
    return -(basis @ torch.linalg.solve_ex(reduced, basis.mT @ gradient.unsqueeze(2)).result).squeeze(2)


def _reduce(H: Tensor, z: Tensor, free: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """A basis of the allowed moves, and H in that basis."""
    eye = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
    pivot = eye[z[:, :m].argmax(1)]
    moving, summed = free * (1 - pivot), eye[:m].sum(0)
    basis = (eye - pivot.unsqueeze(2) * summed) * moving.unsqueeze(1)
    diagonal = H.diagonal(dim1=1, dim2=2).abs()
    ridge = RIDGE * (diagonal + summed * (diagonal * pivot).sum(1, keepdim=True)) + _TINY
    return basis, basis.mT @ H @ basis + torch.diag_embed(ridge + (1 - moving))


def minimise_torch(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int) -> Tensor:
    """The minimisers z + δ of a batch: H (n, k, k), g and z (n, k)."""
    lower, upper = bounds
    result, k = z.clone(), z.shape[1]
    columns, rows = torch.arange(k, device=z.device), torch.arange(len(z), device=z.device)
    out, gradient, free, released = z, g, (lower < z) & (z < upper), torch.zeros_like(z, dtype=torch.bool)
    for _ in range(10 * k):
        step = solve_reduced_torch(H, gradient, out, free, m)
        wall = torch.where(step < 0, lower, upper)
        length, nearest = torch.where(step != 0, (wall - out) / step, torch.inf).min(1, keepdim=True)
        blocked = (columns == nearest) & (length < 1)
        step = step * length.clamp(max=1)
        out = torch.where(blocked, wall, (out + step).clamp(lower, upper))
        gradient = gradient + (H @ step.unsqueeze(2)).squeeze(2)
        pull = gradient - (columns < m) * gradient.gather(1, out[:, :m].argmax(1, keepdim=True))
        pull = torch.where(free | (lower == upper), 0, torch.where(out == lower, -pull, pull))
        cycling = (blocked & released & (length == 0)).any(1)
        released = (columns == pull.argmax(1, keepdim=True)) & (pull > 0) & (length >= 1)
        result[rows] = out
        going = (blocked | released).any(1) & ~cycling
        if not going.any():
            break
        free = (free & ~blocked) | released
        H, out, gradient, free, released, rows = (t[going] for t in (H, out, gradient, free, released, rows))
    return result

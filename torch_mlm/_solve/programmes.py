"""Batches of the quadratic programme of `_kernels/quadratic.py`: by that kernel, or in plain torch."""

import numpy as np
import torch
from torch import Tensor

from .._kernels.compile import as_array, can_fuse, in_turns
from .._kernels.factor import RIDGE
from .._kernels.quadratic import minimise_rows


def solve_programmes(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int) -> Tensor:
    """The minimisers z + δ, from feasible z: H (1 or n, k, k), g and z (n, k), and `bounds` (2, k) or (n, 2, k)."""
    k = z.shape[1]
    if can_fuse(z):
        found, arrays = np.empty(z.shape), [as_array(t.double()) for t in (H, g, z, bounds.reshape(-1, 2, k))]
        in_turns(lambda i, j: minimise_rows(*arrays, m, found, i, j), len(z), max(8192 // k, 8))
        return torch.from_numpy(found).to(z.dtype)
    H = H.expand(len(z), -1, -1)
    for _ in range(10):
        out, finished = pivot(H, g, z, bounds, m, k + 1)
        if finished.all():
            break
        g, z = g + (H @ (out - z).unsqueeze(2)).squeeze(2), out
    return out


def pivot(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int, rounds: int) -> tuple[Tensor, Tensor]:
    """So many rounds of the active-set method, with no wait for the device. Also returns which rows have finished."""
    (lower, upper), columns = bounds.unbind(-2), torch.arange(z.shape[1], device=z.device)
    free, released, going = (lower < z) & (z < upper), torch.zeros_like(z, dtype=torch.bool), z[:, :1] == z[:, :1]
    for _ in range(rounds):
        step = torch.where(going, newton_step(H, g, z, free, m).nan_to_num(0, 0, 0), 0)
        wall = torch.where(step < 0, lower, upper)
        length, nearest = torch.where(step != 0, (wall - z) / step, torch.inf).min(1, keepdim=True)
        blocked = (columns == nearest) & (length < 1)
        step = step * length.clamp(max=1)
        z = torch.where(blocked, wall, (z + step).clamp(lower, upper))
        g = g + (H * step.unsqueeze(1)).sum(2)
        pull = g - (columns < m) * g.gather(1, z[:, :m].argmax(1, keepdim=True))
        pull = torch.where(free | (lower == upper), 0, torch.where(z == lower, -pull, pull))
        cycling = (blocked & released & (length == 0)).any(1, keepdim=True)
        released = (columns == pull.argmax(1, keepdim=True)) & (pull > 0) & (length >= 1)
        going = going & (blocked | released).any(1, keepdim=True) & ~cycling
        free = (free & ~blocked) | released
    return z, ~going.squeeze(1)


def reduced_inverse(H: Tensor, free: Tensor, m: int) -> Tensor:
    """H⁻¹ (n, k, k) on the `free` variables with the abundances' sum kept: a covariance, per unit of noise."""
    basis, reduced = _reduce(H, free.to(H.dtype), free, m)
    return basis @ torch.linalg.inv_ex(reduced).inverse @ basis.mT


def newton_step(H: Tensor, gradient: Tensor, z: Tensor, free: Tensor, m: int) -> Tensor:
    """The Newton step (n, k) on the `free` variables that keeps the abundances' sum."""
    basis, reduced = _reduce(H, z, free, m)
    return -(basis @ torch.linalg.solve_ex(reduced, basis.mT @ gradient.unsqueeze(2)).result).squeeze(2)


def _reduce(H: Tensor, z: Tensor, free: Tensor, m: int) -> tuple[Tensor, Tensor]:
    """A basis of the allowed moves, and H in that basis."""
    eye, limits = torch.eye(z.shape[1], dtype=z.dtype, device=z.device), torch.finfo(z.dtype)
    payer = eye[z[:, :m].argmax(1)]
    moving, summed = free * (1 - payer), eye[:m].sum(0)
    basis = (eye - payer.unsqueeze(2) * summed) * moving.unsqueeze(1)
    diagonal = H.diagonal(dim1=1, dim2=2).abs()
    ridge = max(RIDGE, 2 * limits.eps) * (diagonal + summed * (diagonal * payer).sum(1, keepdim=True))
    return basis, basis.mT @ H @ basis + torch.diag_embed(ridge + 1e7 * limits.tiny + (1 - moving))

"""Batches of the quadratic programme behind each step of a pixel: by the CPU kernel, or in plain torch.

Each row minimises ½ δᵀ H δ + g · δ, with z + δ between its bounds, where the first m entries of δ sum to zero.
"""

import numpy as np
import torch
from torch import Tensor

from .._kernels.backend import as_array, can_fuse
from .._kernels.factor import RIDGE
from .._kernels.quadratic import minimise_rows
from .._kernels.threads import in_turns
from .._math.tensors import no_autocast

_ENTRIES_PER_TURN = 8192  # Of z, for one thread at a time. That is short enough for Ctrl-C.
_MOST_RESTARTS = 10  # Of k + 1 rounds each. A programme that needs more is cycling on rounding errors.


def solve_programmes(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int) -> Tensor:
    """The minimisers z + δ, from feasible z: H (1 or n, k, k), g and z (n, k), and `bounds` (2, k) or (n, 2, k)."""
    n, k = z.shape
    if can_fuse(z):
        found = np.empty((n, k))
        arrays = [as_array(values.double()) for values in (H, g, z, bounds.reshape(-1, 2, k))]
        in_turns(lambda start, stop: minimise_rows(*arrays, m, found, start, stop), n, max(_ENTRIES_PER_TURN // k, 8))
        return torch.from_numpy(found).to(z.dtype)
    H = H.expand(n, -1, -1)
    with no_autocast(z.device):
        for _ in range(_MOST_RESTARTS):
            moved, finished = active_set_rounds(H, g, z, bounds, m, k + 1)
            if finished.all():
                break
            g = g + (H @ (moved - z).unsqueeze(2)).squeeze(2)
            z = moved
    return moved


def active_set_rounds(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int, rounds: int) -> tuple[Tensor, Tensor]:
    """z after so many rounds of the active-set method, and which rows have finished. It never waits for the device.

    A round takes the Newton step on the free variables, as far as the bounds allow. A variable that blocks the step is
    fixed at its bound. If none does, the fixed variable that pulls hardest away from its bound is released.
    """
    lower, upper = bounds.unbind(-2)
    columns = torch.arange(z.shape[1], device=z.device)
    free = (lower < z) & (z < upper)
    released = torch.zeros_like(free)
    going = ~z[:, :1].isnan()
    for _ in range(rounds):
        step = torch.where(going, newton_step(H, g, z, free, m).nan_to_num(0, 0, 0), 0)
        wall = torch.where(step < 0, lower, upper)
        length, nearest = torch.where(step != 0, (wall - z) / step, torch.inf).min(1, keepdim=True)
        blocked = (columns == nearest) & (length < 1)
        step = step * length.clamp(max=1)
        z = torch.where(blocked, wall, (z + step).clamp(lower, upper))
        g = g + (H * step.unsqueeze(1)).sum(2)

        # An abundance can grow only at the cost of another, for which the largest stands.
        net_gradient = g - (columns < m) * g.gather(1, z[:, :m].argmax(1, keepdim=True))
        pull = torch.where(z == lower, -net_gradient, net_gradient)
        pull = torch.where(free | (lower == upper), 0, pull)
        is_cycling = (blocked & released & (length == 0)).any(1, keepdim=True)
        released = (columns == pull.argmax(1, keepdim=True)) & (pull > 0) & (length >= 1)
        going = going & (blocked | released).any(1, keepdim=True) & ~is_cycling
        free = (free & ~blocked) | released
    return z, ~going.squeeze(1)


def reduced_inverse(H: Tensor, free: Tensor, m: int) -> Tensor:
    """H⁻¹ (n, k, k) on the `free` variables with the abundances' sum kept: a covariance, per unit of noise."""
    first_free = free[:, :m].to(H.dtype).argmax(1)
    basis, reduced = _reduce(H, free, m, dependent=first_free)
    return basis @ torch.linalg.inv_ex(reduced).inverse @ basis.mT


def newton_step(H: Tensor, gradient: Tensor, z: Tensor, free: Tensor, m: int) -> Tensor:
    """The Newton step (n, k) on the `free` variables that keeps the abundances' sum."""
    basis, reduced = _reduce(H, free, m, dependent=z[:, :m].argmax(1))
    return -(basis @ torch.linalg.solve_ex(reduced, basis.mT @ gradient.unsqueeze(2)).result).squeeze(2)


def _reduce(H: Tensor, free: Tensor, m: int, dependent: Tensor) -> tuple[Tensor, Tensor]:
    """A basis (n, k, k) of the allowed moves, and H in that basis.

    Each row's `dependent` abundance makes up for any change in the others. Its column of the basis is zero, as is that
    of each fixed variable. The reduced H has a 1 on its diagonal there, so that all rows keep one shape.
    """
    eye = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
    is_abundance = eye[:m].sum(0)
    is_dependent = eye[dependent]
    is_moving = free * (1 - is_dependent)
    basis = (eye - is_dependent.unsqueeze(2) * is_abundance) * is_moving.unsqueeze(1)

    # A ridge in proportion to each move's own curvature keeps twin spectra solvable, and its floor a black pixel.
    precision = torch.finfo(H.dtype)
    diagonal = H.diagonal(dim1=1, dim2=2).abs()
    curvature = diagonal + is_abundance * (diagonal * is_dependent).sum(1, keepdim=True)
    ridge = max(RIDGE, 2 * precision.eps) * curvature + 1e7 * precision.tiny
    return basis, basis.mT @ H @ basis + torch.diag_embed(ridge + (1 - is_moving))

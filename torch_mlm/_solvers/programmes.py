"""Batches of small quadratic programmes, in plain torch, with the pixels on the last axis.

Each minimises ½ δᵀ H δ + g · δ, with z + δ between its bounds, where its first `summed` entries sum to one.

The work is done on a tableau of the equations H δ + g + multiplier = slope, and sum of δ = 0. Each of its rows gives
either the slope of a fixed variable, or the move of a free one. A pivot exchanges the two, and so fixes or frees it.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import is_host, no_autocast, tile_rows, widest

# Twin spectra make H singular. A ridge of so many roundings settles that. It is on the step, so no optimum moves.
_RIDGE = 8
_LEAST_RIDGE = 1e-11  # Fixing one of two twins costs the tableau the digits of its inverse, and five are left.
_LEAST_PRICE = 1e-3  # On leaving the sum, as a share of the mean curvature.
_FEW_ENTRIES = 1500  # Of a step, over all pixels. Below that, one slow operation is quicker than many fast ones.
_ROUNDS_PER_VARIABLE = 4  # A programme that needs more is cycling on rounding errors.


def solve_programmes(H: Tensor, g: Tensor, z: Tensor, bounds: Tensor, m: int) -> Tensor:
    """The minimisers z + δ, from feasible z: H (1 or n, k, k), g and z (n, k), and `bounds` (2, k)."""
    n, k = z.shape
    found = torch.empty_like(z)
    lower, upper = bounds.to(z.device).unsqueeze(2)
    with no_autocast(z.device):
        for rows in tile_rows(n, k * k, z.device):
            matrices = (H if len(H) == 1 else H[rows]).permute(1, 2, 0)
            start = z[rows].T.contiguous()
            found[rows] = minimise(matrices, g[rows].T, start, lower, upper, m)[0].T
    return found


def constrained_inverse(H: Tensor, m: int, added: Tensor | float = 0.0, free: Tensor | None = None) -> Tensor:
    """(H + diag(added))⁻¹ on the `free` variables, with the first m keeping their sum: a covariance.

    H is (n, k, k), and `added` and `free` are (n, k). The work is in the widest type, and the answer in H's.
    """
    n, k, _ = H.shape
    added = torch.as_tensor(added, dtype=widest(H.device), device=H.device).expand(n, k)
    free = (H.new_ones(1, dtype=torch.bool) if free is None else free).expand(n, k)
    rounding = _RIDGE / 2 * torch.finfo(H.dtype).eps  # So that H's own rounding cannot make it indefinite.
    inverse = torch.empty_like(H, memory_format=torch.contiguous_format)
    for rows in tile_rows(n, 4 * k * k, H.device):
        matrices = H[rows].permute(1, 2, 0).to(added.dtype, copy=True)
        matrices.diagonal().mul_(1 + rounding).add_(added[rows])
        moves = free[rows].T
        tableau = _tableau(matrices, torch.zeros_like(matrices[0]), moves, m)
        inverse[rows] = (tableau[:k, :k] * (moves.unsqueeze(1) & moves)).permute(2, 0, 1)
    return inverse


def minimise(
    H: Tensor, g: Tensor, z: Tensor, lower: Tensor, upper: Tensor, summed: int, rounds: int | None = None
) -> tuple[Tensor, Tensor]:
    """z + δ (k, n) by the active-set method, and which pixels have reached their minimum. The bounds are (k, 1 or n).

    A round takes Newton's step on the free variables, as far as the bounds allow. A variable that blocks the step is
    fixed. If none does, the fixed variable that promises most is freed. On an accelerator all pixels stay for all the
    `rounds`, so that the host never waits.
    """
    k, n = z.shape
    lower, upper = lower.expand(k, n), upper.expand(k, n)
    free = (lower < z) & (z < upper)
    tableau = _tableau(H, g, free, summed)
    found = torch.empty_like(z, memory_format=torch.contiguous_format)
    finished = torch.ones_like(free[0])
    pixels = torch.arange(n, device=z.device)  # Those that are still in the tableau.
    for _ in range(rounds or _ROUNDS_PER_VARIABLE * k):
        values = tableau[:k, -1]
        step = (values * free).nan_to_num_(0, 0, 0)
        wall = torch.where(step < 0, lower, upper)
        length, blocker = (wall - z).div_(step).abs_().nan_to_num_(torch.inf).min(0, keepdim=True)
        blocked = length < 1
        step *= length.clamp_(max=1)
        z = (z + step).clamp_(lower, upper)
        z.scatter_(0, blocker, torch.where(blocked, wall.gather(0, blocker), z.gather(0, blocker)))
        values -= step

        may_leave = torch.where(values < 0, z < upper, z > lower) > free
        promise, best = values.square().div_(tableau.diagonal().T[:k]).mul_(may_leave).nan_to_num_(0).max(0, True)
        going = (blocked | (promise > 0))[0]
        pivot = torch.where(blocked, blocker, best)
        found.index_copy_(1, pixels, z)
        finished.index_copy_(0, pixels, ~going)

        if is_host(z.device):
            staying = going.nonzero()[:, 0]
            if len(staying) == 0:
                break
            if 2 * len(staying) < len(pixels):  # Copying the tableau costs as much as a round.
                pixels, tableau, z, free, lower, upper, pivot, going = (
                    take(values, staying) for values in (pixels, tableau, z, free, lower, upper, pivot, going)
                )
        _pivot(tableau, pivot, going)
        free.scatter_(0, pivot, free.gather(0, pivot) ^ going)
    found[:summed] /= found[:summed].sum(0)
    return found, finished


def take(values: Tensor, pixels: Tensor) -> Tensor:
    """These entries of the last axis. It is several times quicker than indexing."""
    return values.gather(-1, pixels.expand(*values.shape[:-1], -1))


def _tableau(H: Tensor, g: Tensor, free: Tensor, summed: int) -> Tensor:
    """(k + 1, k + 2, n). The sum has row k and its multiplier column k. The last column has each row's value."""
    k, n = g.shape
    tableau = g.new_zeros(k + 1, k + 2, n)
    tableau[:k, :k] = H
    tableau[:k, -1] = g
    tableau[:summed, k] = 1
    tableau[k, :summed] = 1

    # A price on leaving the sum changes no allowed step, and lets each pivot be positive.
    precision = torch.finfo(g.dtype)
    diagonal = tableau.diagonal().T[:k]
    # It is about a free variable's curvature, since a greater one would swamp that.
    curvatures = diagonal[:summed].abs()
    least = curvatures.where(free[:summed], torch.inf).amin(0).nan_to_num(0, 0)
    tableau[:summed, :summed] += least.maximum(_LEAST_PRICE * curvatures.mean(0))
    diagonal += max(_RIDGE * precision.eps, _LEAST_RIDGE) * diagonal.abs() + precision.tiny**0.4

    is_pivot = torch.cat([free, torch.ones_like(free[:1])]).to(g.dtype)
    if n * k < _FEW_ENTRIES:
        return _pivot_at_once(tableau, is_pivot)
    for u, is_needed in enumerate(is_pivot.any(1).tolist() if is_host(g.device) else [True] * (k + 1)):
        if is_needed:
            _pivot_on(tableau, u, is_pivot[u])
    return tableau


def _pivot_at_once(tableau: Tensor, wanted: Tensor) -> Tensor:
    """Exchange all the variables where `wanted` is 1, by solving the equations for them and for the others' slopes."""
    equations = tableau.permute(2, 0, 1)
    exchanged = pad(wanted.T, (0, 1)).unsqueeze(1)
    identity = torch.eye(*tableau.shape[:2], dtype=tableau.dtype, device=tableau.device)
    unknown = torch.where(exchanged > 0, equations, -identity)[..., :-1]
    known = torch.where(exchanged > 0, identity, -equations)
    return torch.linalg.solve_ex(unknown, known).result.permute(1, 2, 0).contiguous()


def _pivot_on(tableau: Tensor, u: int, wanted: Tensor) -> None:
    """Exchange variable u in the pixels where `wanted` is 1, and not in those where it is 0."""
    row, column = tableau[u], tableau[:, u]
    unwanted = 1 - wanted
    inverse = wanted / torch.addcmul(unwanted, wanted, row[u])
    new_row = row * -inverse
    new_row[u] = inverse
    old_column = column.clone()
    old_column[u] = 1
    row *= unwanted
    column *= unwanted
    tableau.addcmul_(old_column.unsqueeze(1), new_row)


def _pivot(tableau: Tensor, variables: Tensor, wanted: Tensor) -> None:
    """Exchange each wanted pixel's own variable (1, n)."""
    rows, columns, n = tableau.shape
    row_index = variables.expand(1, columns, n)
    column_index = variables.expand(rows, 1, n)
    row = tableau.gather(0, row_index)
    column = tableau.gather(1, column_index)
    inverse = torch.where(wanted, 1 / row[0].gather(0, variables), 0)
    new_row = row * -inverse
    new_column = (column * inverse).scatter_(0, variables.unsqueeze(0), inverse.unsqueeze(0))
    tableau.addcmul_(column, new_row)
    tableau.scatter_(0, row_index, torch.where(wanted, new_row, row))
    tableau.scatter_(1, column_index, torch.where(wanted, new_column, column))

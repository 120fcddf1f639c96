"""One sweep of the paper's block coordinate descent. The formulas are in docs/methods.md.

A sweep updates A and P in place. It returns the sums that the update of E needs, as one float64 vector that adds up
across tiles and processes: the objective L, then the gradient (m, bands), then the Hessians' upper triangles
(pairs, bands).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.tensors import tile_values, widest
from ..._models.projections import project_abundances, project_unit
from ..backend import as_array, compiles, job_size
from ..threads import in_threads

USUAL_SWEEPS = 50  # A descent's job is about so many.


class FreeBlocks(NamedTuple):
    """Which blocks a sweep updates."""

    A: bool
    P: bool
    E: bool


class _Triangle(NamedTuple):
    """The entries of a symmetric matrix's upper triangle."""

    first: Tensor
    second: Tensor
    repeats: Tensor  # How often each is in the whole matrix: once on the diagonal, and otherwise twice.
    roots: Tensor  # (pairs, 1), of those


@cache
def _triangle(m: int, dtype: torch.dtype, device: torch.device) -> _Triangle:
    first, second = torch.triu_indices(m, m, device=device)
    repeats = 2 - (first == second).to(dtype)
    return _Triangle(first, second, repeats, repeats.sqrt().unsqueeze(1))


def no_sums(E: Tensor) -> Tensor:
    """The sums over no pixels."""
    m, bands = E.shape
    return torch.zeros(1 + (m + m * (m + 1) // 2) * bands, dtype=widest(E.device), device=E.device)


def sweep(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: FreeBlocks) -> Tensor:
    """By the compiled kernel, if the descent is long enough to repay that."""
    is_compiled = compiles(X.device, USUAL_SWEEPS * job_size(len(X), E.shape[1], len(E)))
    return (sweep_fused if is_compiled and X.dtype in (torch.float32, torch.float64) else sweep_torch)(X, E, A, P, free)


def sweep_torch(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: FreeBlocks) -> Tensor:
    m, bands = E.shape
    pairs = _triangle(m, E.dtype, E.device)
    spectrum_pairs = E[pairs.first] * E[pairs.second]
    sums = no_sums(E)
    size = max(1, tile_values(X.device) // bands)
    for x, a, p in zip(X.split(size), A.split(size), P.unsqueeze(1).split(size), strict=True):
        w = 1 - p * (1 - x)
        residual = w * (a @ E) - x
        sums[0] += residual.square().sum(1).sum(dtype=sums.dtype)
        if free.A:
            gradient = (w * residual) @ E.T
            hessians = w.square() @ spectrum_pairs.T
            norm = (hessians.square() @ pairs.repeats).sqrt().unsqueeze(1)
            a.copy_(project_abundances(a - torch.where(norm > 0, gradient / norm, 0)))
        y = a @ E
        if free.P:
            v = y * (1 - x)
            square = v.square().sum(1, keepdim=True)
            best = (v * (y - x)).sum(1, keepdim=True) / square
            p.copy_(torch.where(square > 0, project_unit(best), p))
        if free.E:
            w = 1 - p * (1 - x)
            gradient = a.T @ (w * (w * y - x))
            hessians = (a[:, pairs.first] * a[:, pairs.second]).T @ w.square()
            sums[1:] += torch.cat([gradient, hessians]).flatten()
    return sums


def sweep_fused(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: FreeBlocks) -> Tensor:
    from ..kernels.sweep import RUN, sweep_arrays

    x, e, a, p = map(as_array, (X, E, A, P))

    def sweep_share(first: int, last: int) -> np.ndarray:
        return sweep_arrays(x[first:last], e, a[first:last], p[first:last], free)

    parts = in_threads(sweep_share, len(x), RUN)
    if free.A:
        _take_over(A, a)
    if free.P:
        _take_over(P, p)
    return torch.from_numpy(sum(parts[1:], parts[0]))


def _take_over(tensor: Tensor, array: np.ndarray) -> None:
    """Give the tensor what a kernel wrote to its `as_array`, and let autograd know that it has changed."""
    if tensor.is_contiguous():
        torch.autograd.graph.increment_version(tensor)
    else:
        tensor.copy_(torch.from_numpy(array))


def step_endmembers(E: Tensor, sums: Tensor, held: int) -> None:
    """The projected gradient step on all but the first `held` rows of E."""
    m, bands = E.shape
    gradient, hessians = sums[1:].view(-1, bands).tensor_split([m])
    # A matrix product or `sqrt` would wake torch's threads, which then spin on the cores that the kernel needs.
    norm = torch.linalg.vector_norm(hessians * _triangle(m, sums.dtype, sums.device).roots, dim=0)
    E[held:] = project_unit(E - (gradient / norm).nan_to_num_(0, 0, 0))[held:]

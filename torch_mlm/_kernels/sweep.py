"""One sweep of the paper's block coordinate descent, fused and in plain torch. The formulas are in docs/methods.md.

Both update A and P in place. They return the sums that the update of E needs, as one float64 vector that adds up across
tiles and processes: the objective L, then the gradient (m, bands), then the Hessians' upper triangles (pairs, bands).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.projections import project_abundances
from .._math.tensors import tile_values, widest
from .backend import as_array
from .compile import kernel
from .products import count_pairs
from .sweep_tiles import RUN, Blocks, sweep_pixels
from .threads import in_threads


class _Pairs(NamedTuple):
    """The entries of a symmetric matrix's upper triangle."""

    first: Tensor
    second: Tensor
    repeats: Tensor  # How often each is in the whole matrix: once on the diagonal, and otherwise twice.


def _pairs(m: int, like: Tensor) -> _Pairs:
    first, second = torch.triu_indices(m, m, device=like.device)
    return _Pairs(first, second, 2 - (first == second).to(like.dtype))


def no_sums(E: Tensor) -> Tensor:
    """The sums over no pixels."""
    m, bands = E.shape
    return torch.zeros(1 + (m + count_pairs(m)) * bands, dtype=widest(E.device), device=E.device)


def sweep_torch(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: Blocks) -> Tensor:
    m, bands = E.shape
    pairs = _pairs(m, E)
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
            p.copy_(torch.where(square > 0, best.clamp(0, 1), p))
        if free.E:
            w = 1 - p * (1 - x)
            gradient = a.T @ (w * (w * y - x))
            hessians = (a[:, pairs.first] * a[:, pairs.second]).T @ w.square()
            sums[1:] += torch.cat([gradient, hessians]).flatten()
    return sums


def sweep_fused(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: Blocks) -> Tensor:
    x, e, a, p = map(as_array, (X, E, A, P))

    def sweep_share(first: int, last: int) -> np.ndarray:
        return sweep_pixels(x[first:last], e, a[first:last], p[first:last], free)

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


def step_endmembers_torch(E: Tensor, sums: Tensor, held: int) -> None:
    """The projected gradient step on all but the first `held` rows of E."""
    m, bands = E.shape
    gradient, hessians = sums[1:].view(-1, bands).split([m, count_pairs(m)])
    norm = (_pairs(m, sums).repeats @ hessians.square()).sqrt()
    stepped = E - torch.where(norm > 0, gradient / norm, 0)
    E[held:] = stepped.clamp(0, 1)[held:]


def step_endmembers_fused(E: Tensor, sums: Tensor, held: int) -> None:
    """The same step. On a small scene, torch's dozen operations would take a good part of the sweep's time."""
    m, bands = E.shape
    stepped = as_array(E).astype(np.float64)
    rows = sums.numpy()[1:].reshape(-1, bands)
    _step_endmembers(stepped, rows[:m], rows[m:], held)
    E.copy_(torch.from_numpy(stepped))


@kernel
def _step_endmembers(E: np.ndarray, gradient: np.ndarray, hessians: np.ndarray, held: int) -> None:
    m, bands = E.shape
    squared_norms = np.zeros(bands)
    pair = 0
    for u in range(m):
        for v in range(u, m):
            repeats = 1.0 if u == v else 2.0
            for j in range(bands):
                squared_norms[j] += repeats * hessians[pair, j] ** 2
            pair += 1
    for u in range(held, m):
        for j in range(bands):
            step = gradient[u, j] / np.sqrt(squared_norms[j]) if squared_norms[j] > 0 else 0.0
            E[u, j] = min(max(E[u, j] - step, 0.0), 1.0)

"""One sweep of the paper's block coordinate descent, fused and in plain torch. The formulas are in docs/methods.md.

Both update A and P in place and return the sums that the update of E needs, as one float64 vector that adds up across
tiles and processes: L, then the gradient (m, bands), then the Hessians' upper triangles (m(m+1)/2, bands).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.projections import project_abundances
from .._math.tensors import tile_values, widest
from .compile import as_array, helper, in_threads, kernel
from .products import add_product, blend, dots
from .simd import full, full_wide, lanes, load, load_wide, prefetch_row, scratch, store, total, where_above

_TILE = 16  # Pixels in cache at once.
_RUN = 512  # Pixels summed in the working precision before the sum moves to float64.


class Blocks(NamedTuple):
    """Which blocks a sweep updates."""

    A: bool
    P: bool
    E: bool


def no_sums(E: Tensor) -> Tensor:
    """The sums over no pixels."""
    m, bands = E.shape
    return torch.zeros(1 + (m + m * (m + 1) // 2) * bands, dtype=widest(E.device), device=E.device)


def sweep_torch(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: Blocks) -> Tensor:
    m, bands = E.shape
    first, second = torch.triu_indices(m, m, device=E.device)
    pairs, repeats = E[first] * E[second], 2 - (first == second).to(E.dtype)
    sums, size = no_sums(E), max(1, tile_values(X.device) // bands)
    for x, a, p in zip(X.split(size), A.split(size), P.unsqueeze(1).split(size), strict=True):
        w = 1 - p * (1 - x)
        residual = w * (a @ E) - x
        sums[0] += residual.square().sum(1).sum(dtype=sums.dtype)
        if free.A:
            norm = ((w.square() @ pairs.T).square() @ repeats).sqrt().unsqueeze(1)
            a.copy_(project_abundances(a - torch.where(norm > 0, (w * residual) @ E.T / norm, 0)))
        y = a @ E
        if free.P:
            v = y * (1 - x)
            length = v.square().sum(1, keepdim=True)
            p.copy_(torch.where(length > 0, ((v * (y - x)).sum(1, keepdim=True) / length).clamp(0, 1), p))
        if free.E:
            w = 1 - p * (1 - x)
            sums[1:] += torch.cat([a.T @ (w * (w * y - x)), (a[:, first] * a[:, second]).T @ w.square()]).flatten()
    return sums


def sweep_fused(X: Tensor, E: Tensor, A: Tensor, P: Tensor, free: Blocks) -> Tensor:
    x, e, a, p = map(as_array, (X, E, A, P))
    parts = in_threads(lambda i, j: _sweep(x[i:j], e, a[i:j], p[i:j], *free), len(x), _RUN)
    for tensor, array, changed in ((A, a, free.A), (P, p, free.P)):
        if changed and tensor.is_contiguous():
            torch.autograd.graph.increment_version(tensor)
        elif changed:
            tensor.copy_(torch.from_numpy(array))
    return torch.from_numpy(sum(parts[1:], parts[0]))


def step_endmembers_torch(E: Tensor, sums: Tensor, held: int) -> None:
    """The projected gradient step on all but the first `held` rows of E."""
    m, bands = E.shape
    first, second = torch.triu_indices(m, m, device=E.device)
    gradient, hessians = sums[1:].view(-1, bands).split([m, len(first)])
    norm = ((2 - (first == second).to(sums.dtype)) @ hessians.square()).sqrt()
    E[held:] = (E - torch.where(norm > 0, gradient / norm, 0)).clamp(0, 1)[held:]


def step_endmembers_fused(E: Tensor, sums: Tensor, held: int) -> None:
    stepped = as_array(E).copy()
    _step_endmembers(stepped, sums.numpy()[1:].reshape(-1, E.shape[1]), held)
    E.copy_(torch.from_numpy(stepped))


@kernel
def _step_endmembers(E: np.ndarray, sums: np.ndarray, held: int) -> None:
    m, bands = E.shape
    squares, row = np.zeros(bands), m
    for k in range(m):
        for other in range(k, m):
            for j in range(bands):
                squares[j] += (1.0 if k == other else 2.0) * sums[row, j] ** 2
            row += 1
    for k in range(held, m):
        for j in range(bands):
            step = sums[k, j] / np.sqrt(squares[j]) if squares[j] > 0 else 0.0
            E[k, j] = min(max(E[k, j] - step, 0.0), 1.0)


@helper
def pair_products(out: np.ndarray, rows: np.ndarray, m: int, columns: int) -> None:
    pair = 0
    for k in range(m):
        for other in range(k, m):
            for j in range(0, columns, lanes(rows)):
                store(out, pair, j, load(rows, k, j) * load(rows, other, j))
            pair += 1


@helper
def _weigh(x: np.ndarray, y: np.ndarray, squares: np.ndarray, i: int, p: float) -> float:
    """Turn row i of y into w (w y − x), fill that of `squares` with w², and return the pixel's L."""
    loss = full_wide(x, 0.0)
    for j in range(0, x.shape[1], 2 * lanes(x)):
        value = load_wide(x, i, j)
        w = (1 - p) + p * value
        residual = w * load_wide(y, i, j) - value
        loss += residual * residual
        store(y, i, j, w * residual)
        store(squares, i, j, w * w)
    return total(loss)


@helper
def _step_abundances(a: np.ndarray, m: int, gradient: np.ndarray, gram: np.ndarray) -> None:
    """The projected gradient step, one pixel to a lane."""
    for i in range(0, _TILE, lanes(a)):
        squares, pair = full(a, 0.0), 0
        for k in range(m):
            for other in range(k, m):
                entry = load(gram, pair, i)
                squares += entry * entry * (1.0 if k == other else 2.0)
                pair += 1
        store(gram, 0, i, squares)
    for i in range(_TILE):
        gram[0, i] = 1 / np.sqrt(gram[0, i]) if gram[0, i] > 0 else 0.0
    for i in range(0, _TILE, lanes(a)):
        top = full(a, -np.inf)
        for k in range(m):
            moved = load(a, k, i) - load(gradient, k, i) * load(gram, 0, i)
            store(a, k, i, moved)
            top = where_above(moved, top, moved, top)
        # Michelot's projection, measured from the largest entry so that a long step cannot swamp the 1.
        level, before = full(a, -1.0), -1.0
        for _ in range(m):
            mass = count = full(a, 0.0)
            for k in range(m):
                value = load(a, k, i) - top
                mass += where_above(value, level, value, 0.0)
                count += where_above(value, level, 1.0, 0.0)
            level = (mass - 1.0) / count
            if total(count) == before:
                break
            before = total(count)
        for k in range(m):
            value = load(a, k, i) - top - level
            store(a, k, i, where_above(value, 0.0, value, 0.0))


@helper
def _best_probability(x: np.ndarray, y: np.ndarray, i: int, p: float) -> float:
    along = length = full_wide(x, 0.0)
    for j in range(0, x.shape[1], 2 * lanes(x)):
        value, once = load_wide(x, i, j), load_wide(y, i, j)
        v = once - once * value
        along += v * (once - value)
        length += v * v
    return min(max(total(along) / total(length), 0.0), 1.0) if total(length) > 0 else p


@helper
def copy_rows(out: np.ndarray, source: np.ndarray) -> None:
    """Fill the top left corner of `out`, which has the same type."""
    whole = source.shape[1] - source.shape[1] % lanes(source)
    for i in range(len(source)):
        for j in range(0, whole, lanes(source)):
            store(out, i, j, load(source, i, j))
        for j in range(whole, source.shape[1]):
            out[i, j] = source[i, j]


@helper
def _flush(sums: np.ndarray, offset: int, partial: np.ndarray, rows: int, bands: int) -> None:
    for k in range(rows):
        target, source = sums[offset + k * bands :], partial[k]
        for j in range(bands):
            target[j] += source[j]
            source[j] = 0


@kernel
def _sweep(
    X: np.ndarray, E: np.ndarray, A: np.ndarray, P: np.ndarray, free_a: bool, free_p: bool, free_e: bool
) -> np.ndarray:
    m, bands = E.shape
    n_pairs = m * (m + 1) // 2
    e, e_pairs = scratch(m, bands, X), scratch(n_pairs, bands, X)
    copy_rows(e, E)
    pair_products(e_pairs, e, m, bands)
    x, y, squares = scratch(_TILE, bands, X), scratch(_TILE, bands, X), scratch(_TILE, bands, X)
    a, a_gradient, a_pairs = scratch(m, _TILE, X), scratch(m, _TILE, X), scratch(n_pairs, _TILE, X)
    gradient, hessians = scratch(m, bands, X), scratch(n_pairs, bands, X)
    sums = np.zeros(1 + (m + n_pairs) * bands)
    for start in range(0, len(X), _TILE):
        stop = min(start + _TILE, len(X))
        count, p = stop - start, P[start:stop]
        for i in range(count):
            for k in range(m):
                a[k, i] = A[start + i, k]
        for first in range(0, count, 4):
            last = min(first + 4, count)
            copy_rows(x[first:], X[start + first : start + last])
            blend(y, a, first, e, m)
            for i in range(first, last):
                sums[0] += _weigh(x, y, squares, i, p[i])
        if free_a:
            dots(a_gradient, e, m, y, count, False)
            dots(a_pairs, e_pairs, n_pairs, squares, count, False)
            _step_abundances(a, m, a_gradient, a_pairs)
            for i in range(count):
                for k in range(m):
                    A[start + i, k] = a[k, i]
        for first in range(0, count, 4):
            last = min(first + 4, count)
            blend(y, a, first, e, m)
            for i in range(first, last if free_p else 0):
                p[i] = _best_probability(x, y, i, p[i])
            for i in range(first, last if free_e else 0):
                prefetch_row(X, min(stop + i, len(X) - 1))
                _weigh(x, y, squares, i, p[i])
        if free_e:
            pair_products(a_pairs, a, m, count)
            add_product(gradient, a, m, y, count)
            add_product(hessians, a_pairs, n_pairs, squares, count)
            if stop % _RUN == 0 or stop == len(X):
                _flush(sums, 1, gradient, m, bands)
                _flush(sums, 1 + m * bands, hessians, n_pairs, bands)
    return sums

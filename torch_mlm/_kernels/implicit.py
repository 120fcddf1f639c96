"""Gradients through each pixel's optimum, by the implicit function theorem: fused, and in plain torch.

The optimum z = (a, p) of f = ½ Σ w (s − x)², with s the model, keeps ∇f at zero on the variables that are off their
bounds. So for an incoming gradient ḡ, solve H v = −ḡ on those variables with the full Hessian H, and then the gradient
by any input θ is ∂(v · ∇f)/∂θ.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.model import blend
from .compile import as_array, can_fuse, helper, in_threads, kernel
from .pixels import Problem, load_pixel
from .products import dots
from .quadratic import largest, solve_reduced, solve_reduced_torch, workspace_rows
from .simd import full, lanes, load, scratch, store, where_above

_TORCH_TILE = 1 << 22


class Gradients(NamedTuple):
    X: Tensor
    E: Tensor
    weights: Tensor  # (n, bands), or empty where it was not asked for


def pull_back(
    problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, weights: bool, fused: bool = True
) -> Gradients:
    """E is (groups, m, bands). z and `incoming` are (n, m + 1) in float64, and `free` says which are off a bound."""
    X, E = problem.X, problem.E
    found = Gradients(X.new_empty(X.shape), z.new_zeros(E.shape), X.new_empty(len(X) * weights, X.shape[1]))
    if fused and can_fuse(X):
        arrays = (*problem.arrays(), *map(as_array, (z, free, incoming)), found.X.numpy(), found.weights.numpy())
        size = len(X) // len(E)
        for group, part in in_threads(lambda i, j: (i // size, _pull_back(*arrays, i, j)), len(X), 64):
            found.E[group : group + len(part)] += torch.from_numpy(part)
        return found
    for rows in torch.arange(len(X), device=X.device).split(max(1, _TORCH_TILE // E[0].numel())):
        by_X, by_E, by_weights = _pull_back_torch(problem.rows(rows), z[rows], free[rows], incoming[rows])
        found.X[rows] = by_X.to(X.dtype)
        found.E.index_add_(0, rows // (len(X) // len(E)), by_E)
        if weights:
            found.weights[rows] = by_weights.to(X.dtype)
    return found


def _pull_back_torch(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor) -> Gradients:
    (X, E, weights), a, p = problem, z[:, :-1], z[:, -1:]
    w, y = 1.0 if weights is None else weights, blend(E, a)
    inverse = (1 - p * y).clamp(min=1e-12).reciprocal()
    error, s_y, s_p = (1 - p) * y * inverse - X, (1 - p) * inverse**2, y * (y - 1) * inverse**2
    f_yy = w * s_y * (s_y + 2 * error * p * inverse)
    f_yp = w * (s_y * s_p + error * inverse * (2 * y * s_y - inverse))
    f_pp = w * s_p * (s_p + 2 * error * y * inverse)
    across = E @ f_yp.unsqueeze(2)
    last = torch.cat([across.mT, f_pp.sum(1).view(-1, 1, 1)], 2)
    H = torch.cat([torch.cat([(E * f_yy.unsqueeze(1)) @ E.mT, across], 2), last], 1)
    v = solve_reduced_torch(H, incoming, z, free, a.shape[1])
    along, v_p = blend(E, v[:, :-1]), v[:, -1:]
    change = s_y * along + s_p * v_p
    by_E = v[:, :-1, None] * (w * error * s_y).unsqueeze(1) + a.unsqueeze(2) * (f_yy * along + f_yp * v_p).unsqueeze(1)
    return Gradients(-w * change, by_E, error * change)


@helper
def _curvature(data: np.ndarray, e: np.ndarray, m: int, z: np.ndarray, terms: np.ndarray, left: np.ndarray) -> None:
    """Rows of `terms`: the error, ∂s/∂y, ∂s/∂p and f_yy. Rows of `left`: f_yy times each spectrum, f_yp and f_pp."""
    p = z[m]
    for j in range(0, data.shape[1], lanes(data)):
        y, root = full(data, 0.0), load(data, 1, j)
        for u in range(m):
            y += z[u] * load(e, u, j)
        denominator, w = 1.0 - p * y, root * root
        inverse = 1.0 / where_above(denominator, 1e-12, denominator, 1e-12)
        error = (1 - p) * y * inverse - load(data, 0, j)
        s_y, s_p, bend = (1 - p) * inverse * inverse, (y * y - y) * inverse * inverse, error * inverse
        f_yy = w * s_y * (s_y + (2 * p) * bend)
        store(terms, 0, j, error)
        store(terms, 1, j, s_y)
        store(terms, 2, j, s_p)
        store(terms, 3, j, f_yy)
        for u in range(m):
            store(left, u, j, f_yy * load(e, u, j))
        store(left, m, j, w * (s_y * s_p + bend * (2.0 * y * s_y - inverse)))
        store(left, m + 1, j, w * s_p * (s_p + 2.0 * y * bend))


@helper
def _spread(
    data: np.ndarray, e: np.ndarray, z: np.ndarray, v: np.ndarray, terms: np.ndarray, left: np.ndarray, by_e: np.ndarray
) -> None:
    """Add the pixel's gradient by E to `by_e`, and leave those by its weights and by x in rows 0 and 1 of `terms`."""
    m = len(z) - 1
    for j in range(0, data.shape[1], lanes(data)):
        along, root = full(data, 0.0), load(data, 1, j)
        for u in range(m):
            along += v[u] * load(e, u, j)
        error, s_y, w = load(terms, 0, j), load(terms, 1, j), root * root
        change = s_y * along + v[m] * load(terms, 2, j)
        f_y, moved = w * error * s_y, load(terms, 3, j) * along + v[m] * load(left, m, j)
        for u in range(m):
            store(by_e, u, j, load(by_e, u, j) + v[u] * f_y + z[u] * moved)
        store(terms, 0, j, error * change)
        store(terms, 1, j, 0.0 - w * change)


@kernel
def _pull_back(
    X: np.ndarray,
    E: np.ndarray,
    roots: np.ndarray,
    Z: np.ndarray,
    free: np.ndarray,
    incoming: np.ndarray,
    by_X: np.ndarray,
    by_weights: np.ndarray,
    first: int,
    last: int,
) -> np.ndarray:
    """Returns the gradient by E of the groups that these pixels belong to."""
    (_, m, bands), size = E.shape, len(X) // len(E)
    data, e, by_e = scratch(2, bands, Z), scratch(m + 1, bands, Z), scratch(m, bands, Z)
    terms, left, H = scratch(4, bands, Z), scratch(m + 2, bands, Z), scratch(m + 2, m + 2, Z)
    work, index = np.zeros((workspace_rows(m + 1), m + 1)), np.zeros(m + 1, np.int64)
    by_E = np.zeros(((last - 1) // size - first // size + 1, m, bands))
    for j in range(bands):
        e[m, j] = 1.0
    for i in range(first, last):
        load_pixel(X, E, roots, i, first, data, e)
        _curvature(data, e, m, Z[i], terms, left)
        dots(H, left, m + 2, e, m + 1, False)
        pivot, count = largest(Z[i], m), 0
        for u in range(m + 1):
            H[u, m], work[-4, u] = H[m, u] if u < m else H[m + 1, m], incoming[i, u]
            if free[i, u] and u != pivot:
                index[count] = u
                count += 1
        solve_reduced(H, m, pivot, count, work, index)
        _spread(data, e, Z[i], work[-3], terms, left, by_e)
        for j in range(bands):
            by_X[i, j] = terms[1, j]
        for j in range(bands if len(by_weights) else 0):
            by_weights[i, j] = terms[0, j]
        for u in range(m if i + 1 == last or (i + 1) % size == 0 else 0):
            for j in range(bands):
                by_E[i // size - first // size, u, j], by_e[u, j] = by_e[u, j], 0.0
    return by_E

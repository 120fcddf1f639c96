"""Gradients through each pixel's optimum, by the implicit function theorem.

The optimum z of f = ½ Σ w (s − x)², with s the model, keeps ∇f at zero on the variables that are off their bounds. So
for an incoming gradient ḡ, solve H v = −ḡ on those variables with the full Hessian H, and then the gradient by any
input θ is ∂(v · ∇f)/∂θ.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.compile import as_array, can_fuse, in_threads
from .._kernels.implicit import pull_back_rows
from .._math.tensors import tile_values
from .fused import arrays_of
from .problem import Problem
from .programmes import newton_step


class Gradients(NamedTuple):
    X: Tensor
    E: Tensor
    weights: Tensor  # (n, bands), or empty where it was not asked for


def pull_back(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, weights: bool) -> Gradients:
    """E is (groups, m, bands). z and `incoming` are (n, k), and `free` says which of z are off a bound."""
    X, E, size = problem.X, problem.E, len(problem.X) // len(problem.E)
    found = Gradients(X.new_empty(X.shape), z.new_zeros(E.shape), X.new_empty(len(X) * weights, X.shape[1]))
    if can_fuse(X) and problem.model.traits.is_papers:
        with_p = [as_array(pad(t, (0, problem.m + 1 - z.shape[1]))) for t in (z.double(), free, incoming.double())]
        arrays = (*arrays_of(problem), *with_p, found.X.numpy(), found.weights.numpy())
        for group, part in in_threads(lambda i, j: (i // size, pull_back_rows(*arrays, i, j)), len(X), 64):
            found.E[group : group + len(part)] += torch.from_numpy(part)
        return found
    length, groups = (
        max(1, tile_values(X.device) // 4 // z.shape[1] // X.shape[1]),
        torch.arange(len(X), device=X.device),
    )
    for rows in (slice(start, start + length) for start in range(0, len(X), length)):
        by_X, by_E, by_weights = _differentiate(problem.rows(rows).to(z.dtype), z[rows], free[rows], incoming[rows])
        found.X[rows] = by_X
        if len(E) == 1:
            found.E.add_(by_E)
        else:
            found.E.index_add_(0, groups[rows] // size, by_E)
        if weights:
            found.weights[rows] = by_weights
    return found


def _differentiate(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor) -> Gradients:
    (n, k), model = z.shape, problem.model
    inputs = problem.X, problem.E, torch.ones_like(problem.X) * (1 if problem.weights is None else problem.weights)

    def slope(at: Tensor, X: Tensor, E: Tensor, W: Tensor) -> Any:
        return torch.func.grad(lambda z: (W * (model.spectra(E, z) - X).square()).sum() / 2)(at)

    back = torch.func.vjp(lambda at: slope(at, *inputs), z)[1]
    H = torch.func.vmap(back, out_dims=1)(torch.eye(k, dtype=z.dtype, device=z.device).unsqueeze(1).expand(k, n, k))[0]
    v = newton_step(H, incoming.to(z.dtype), z, free, problem.m).nan_to_num(0, 0, 0)
    return Gradients(*torch.func.vjp(lambda *given: slope(z, *given), *inputs)[1](v))

"""Gradients through each pixel's optimum, by the implicit function theorem.

The optimum z of f = ½ Σ w (s − x)², with s the model, keeps ∇f at zero on the variables that are off their bounds. So
for an incoming gradient ḡ, solve H v = −ḡ on those variables with the full Hessian H, and then the gradient by any
input θ is ∂(v · ∇f)/∂θ.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.backend import as_array, can_fuse
from .._kernels.implicit import pull_back_rows
from .._kernels.threads import in_threads
from .fused import arrays_of
from .parameters import with_parameters
from .problem import Problem
from .programmes import newton_step

_PIXELS_PER_THREAD = 64  # Fewer do not repay handing them to another thread.


class Gradients(NamedTuple):
    """The gradient by each input of a solve."""

    X: Tensor  # (n, bands)
    E: Tensor  # (groups, m, bands)
    weights: Tensor  # (n, bands), or empty if it was not asked for
    parameters: Tensor  # as the model's `parameter_vector`, or empty if it has none


def pull_back(
    problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, by_weights: bool, parameters: Tensor | None = None
) -> Gradients:
    """From the gradient `incoming` by the optimum z (n, k) to those by the inputs. E is (groups, m, bands).

    `free` (n, k) says which variables are off their bounds. `parameters` is the model's `parameter_vector`.
    """
    n, bands = problem.X.shape
    totals = Gradients(
        X=problem.X.new_empty(n, bands),
        E=z.new_zeros(problem.E.shape),
        weights=problem.X.new_empty(n if by_weights else 0, bands),
        parameters=z.new_zeros(0 if parameters is None else len(parameters)),
    )
    if can_fuse(problem.X) and problem.model.traits.is_papers:
        _fill_by_kernel(totals, problem, z, free, incoming)
    else:
        _fill_by_autograd(totals, problem, z, free, incoming, parameters)
    return totals


def _fill_by_kernel(totals: Gradients, problem: Problem, z: Tensor, free: Tensor, incoming: Tensor) -> None:
    # The kernel always expects a column for p, which the linear model lacks.
    missing = problem.m + 1 - z.shape[1]
    Z, is_free, by_Z = (as_array(pad(values, (0, missing))) for values in (z.double(), free, incoming.double()))
    X, E, roots = arrays_of(problem)
    by_X = totals.X.numpy()
    by_weights = totals.weights.numpy()

    def work(start: int, stop: int) -> tuple[int, Tensor]:
        """The first group that these pixels belong to, and the gradients by the E of each of their groups."""
        by_E = pull_back_rows(X, E, roots, Z, is_free, by_Z, by_X, by_weights, start, stop)
        return start // problem.group_size, torch.from_numpy(by_E)

    for first, by_E in in_threads(work, len(z), _PIXELS_PER_THREAD):
        totals.E[first : first + len(by_E)] += by_E


def _fill_by_autograd(
    totals: Gradients, problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, parameters: Tensor | None
) -> None:
    n, k = z.shape
    groups = torch.arange(n, device=z.device) // problem.group_size
    for rows, part in problem.tiles(spectra_per_pixel=4 * k):
        tile = _differentiate(part.to(z.dtype), z[rows], free[rows], incoming[rows], parameters)
        totals.X[rows] = tile.X
        if len(problem.E) == 1:
            totals.E.add_(tile.E)
        else:
            totals.E.index_add_(0, groups[rows], tile.E)
        if len(totals.weights):
            totals.weights[rows] = tile.weights
        totals.parameters.add_(tile.parameters)


def _differentiate(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, parameters: Tensor | None) -> Gradients:
    """The formula at the top of this file, for one tile."""
    n, k = z.shape
    weights = torch.ones_like(problem.X) if problem.weights is None else problem.weights.expand_as(problem.X)
    inputs = problem.X, problem.E, weights, z.new_empty(0) if parameters is None else parameters.to(z)

    def slope(at: Tensor, X: Tensor, E: Tensor, W: Tensor, vector: Tensor) -> Tensor:
        """∇f, (n, k)."""
        model = with_parameters(problem.model, None if parameters is None else vector)
        return torch.func.grad(lambda z: (W * (model.spectra(E, z) - X).square()).sum() / 2)(at)

    # Pixels are independent, so one product gives the same column of every pixel's Hessian.
    hessian_times = torch.func.vjp(lambda at: slope(at, *inputs), z)[1]
    directions = torch.eye(k, dtype=z.dtype, device=z.device).unsqueeze(1).expand(k, n, k)
    (H,) = torch.func.vmap(hessian_times, out_dims=1)(directions)

    v = newton_step(H, incoming.to(z.dtype), z, free, problem.m).nan_to_num(0, 0, 0)
    by_inputs = torch.func.vjp(lambda *given: slope(z, *given), *inputs)[1]
    return Gradients(*by_inputs(v))

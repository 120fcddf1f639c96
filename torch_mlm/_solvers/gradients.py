"""Gradients through each pixel's optimum, by the implicit function theorem.

The optimum z of f = ½ Σ w (s − x)², with s the model, keeps ∇f at zero on the variables that are off their bounds. So
for an incoming gradient ḡ, solve H v = −ḡ on those variables with the full Hessian H, and then the gradient by any
input θ is ∂(v · ∇f)/∂θ.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._models.multilinear import MULTILINEAR, second_derivatives
from .._models.physics import Physics, Traits
from .expansion import MOST_PAIRED
from .problem import Problem
from .programmes import constrained_inverse, newton_step


def parameter_vector(model: Physics) -> Tensor | None:
    """All of the model's parameters end to end, or None if it has none. Gradients flow back to them."""
    parts = [parameter.flatten() for parameter in model.parameters()]
    return torch.cat(parts) if parts else None


def with_parameters(model: Physics, vector: Tensor | None) -> Physics:
    """The model with the values of a `parameter_vector` in place of its own."""
    return model if vector is None else _Substituted(model, vector)


class _Substituted(Physics):
    traits = Traits(built_in=False)

    def __init__(self, inner: Physics, vector: Tensor) -> None:
        self.call_inner = partial(torch.func.functional_call, inner)
        self.name = inner.name
        self.unknowns = inner.unknowns
        self.shapes = {name: parameter.shape for name, parameter in inner.named_parameters()}
        self.vector = vector

    def forward(self, E: Tensor, A: Tensor, **unknowns: Tensor) -> Tensor:
        # The solver picks the precision, and a part such as `nn.Linear` refuses any but that of its parameters.
        parts = self.vector.to(A).split([shape.numel() for shape in self.shapes.values()])
        parameters = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return self.call_inner(parameters, (E, A), unknowns)


_TEMPORARIES = 8  # About so many spectra to a pixel are alive at once in the closed form.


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
    is_closed = problem.model.traits.is_papers and len(problem.E) == 1
    groups = torch.arange(n, device=z.device) // problem.group_size
    for rows, part in problem.tiles(spectra_per_pixel=_TEMPORARIES if is_closed else 4 * z.shape[1]):
        given = part.to(z.dtype), z[rows], free[rows], incoming[rows].to(z.dtype)
        tile = _in_closed_form(*given) if is_closed else _by_autograd(*given, parameters)
        totals.X[rows] = tile.X
        if len(problem.E) == 1:
            totals.E.add_(tile.E)
        else:
            totals.E.index_add_(0, groups[rows], tile.E)
        if len(totals.weights):
            totals.weights[rows] = tile.weights
        totals.parameters.add_(tile.parameters)
    return totals


def with_gradients(problem: Problem, z: Tensor) -> Tensor:
    """The optimum z (n, k) of any problem, as a function of all that its loss depends on.

    It is a Newton step of length zero, whose derivative is the optimum's.
    """
    at = z.clone().requires_grad_()
    (slope,) = torch.autograd.grad(problem.loss(at).sum(), at, create_graph=True)
    H = torch.stack([torch.autograd.grad(column.sum(), at, retain_graph=True)[0] for column in slope.T], 1)
    lower, upper = problem.bounds().to(z)
    inverse = constrained_inverse(H, problem.m, free=(z > lower) & (z < upper)).nan_to_num(0, 0, 0)
    return z - (inverse @ (slope - slope.detach()).unsqueeze(2)).squeeze(2)


def _adjoint(H: Tensor, incoming: Tensor, free: Tensor, m: int) -> Tensor:
    """v (n, k), for H (k, k, n)."""
    return newton_step(H, incoming.T, free.T, m).T.nan_to_num(0, 0, 0)


def _in_closed_form(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor) -> Gradients:
    """For the multilinear or the linear model s(y, p), with y = a E. A subscript is a derivative, in each band."""
    E, m = problem.E, problem.m
    A = z[:, :m]
    p = z[:, m:] if z.shape[1] > m else torch.zeros_like(z[:, :1])
    y = A @ E
    s, s_y, s_p = MULTILINEAR.curve(y, p)
    s_yy, s_yp, s_pp = second_derivatives(y, p, s_y, s_p)
    error = s.sub_(problem.X)
    f_yy = problem.weigh(s_yy.mul_(error).addcmul_(s_y, s_y))
    f_yp = problem.weigh(s_yp.mul_(error).addcmul_(s_y, s_p))
    f_pp = problem.weigh(s_pp.mul_(error).addcmul_(s_p, s_p))

    centred = E - E.mean(0)  # The adjoint keeps the sum, and so does not feel the mean.
    H = z.new_empty(m + 1, m + 1, len(z))
    H[:m, :m] = (
        (centred.unsqueeze(1) * centred) @ f_yy.T
        if m <= MOST_PAIRED
        else ((centred * f_yy.unsqueeze(1)) @ centred.T).permute(1, 2, 0)
    )
    H[:m, m] = H[m, :m] = centred @ f_yp.T
    H[m, m] = f_pp.sum(1)
    k = z.shape[1]
    v_A, v_p = pad(_adjoint(H[:k, :k], incoming, free, m), (0, m + 1 - k)).tensor_split([m], 1)

    # How y, s and f_y change as z moves along the adjoint.
    y_change = v_A @ centred
    s_change = s_p.mul_(v_p).addcmul_(s_y, y_change)
    f_y_change = f_yp.mul_(v_p).addcmul_(f_yy, y_change)
    by_E = v_A.T @ problem.weigh(s_y.mul_(error)) + A.T @ f_y_change
    return Gradients(-problem.weigh(s_change), by_E, error.mul_(s_change), z.new_zeros(0))


def _by_autograd(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, parameters: Tensor | None) -> Gradients:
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
    (H,) = torch.func.vmap(hessian_times, out_dims=0)(directions)

    v = _adjoint(H.transpose(1, 2), incoming, free, problem.m)
    by_inputs = torch.func.vjp(lambda *given: slope(z, *given), *inputs)[1]
    return Gradients(*by_inputs(v))

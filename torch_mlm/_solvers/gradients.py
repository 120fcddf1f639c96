"""Gradients through each pixel's optimum, by the implicit function theorem.

The optimum z of f, which is half the problem's loss, keeps ∇f at zero on the variables that are off their bounds. So
for an incoming gradient ḡ, solve H v = −ḡ on those variables with the full Hessian H, and then the gradient by any
input θ is ∂(v · ∇f)/∂θ.
"""

from collections.abc import Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.tensors import no_autocast, widest
from .._models.multilinear import MULTILINEAR, second_derivatives
from .._models.physics import Physics, Traits, blend
from .expansion import MOST_PAIRED
from .problem import Directions, Price, Problem

_TEMPORARIES = 8  # About so many spectra to a pixel are alive at once in the closed form.
_BLACK = 1e-6  # A pixel that lets less than this escape is black, and says nothing of its abundances.
_LEAST_RIDGE = 1e-11  # As a share of the curvature. Twin spectra make H singular.

# The tensors that an optimum depends on, or its gradients by them. The keys are those that `_operands_of` gives.
Operands = dict[str, Tensor]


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


def with_gradients(problem: Problem, z: Tensor, parameters: Tensor | None = None) -> Tensor:
    """The optimum z (n, k) of any problem, as a function of all that its loss depends on, for autograd to any order.

    `parameters` stand in for the model's own `parameter_vector`. A pixel whose z is NaN passes no gradient.
    """
    operands = _operands_of(problem, parameter_vector(problem.model) if parameters is None else parameters)
    return _Optimum.apply(problem, tuple(operands), z.detach(), *operands.values())


def start_of(problem: Problem) -> Tensor:
    """(k,), on the CPU: even abundances, and the starts of the other unknowns."""
    return torch.tensor([1 / problem.m] * problem.m + problem.other_starts(), dtype=torch.float64, device="cpu")


def is_determined(problem: Problem, z: Tensor, is_seen: Tensor | bool = True) -> Tensor:
    """Which of z (n, k) the loss fixes: all of a pixel that `is_seen` and has weight, and whatever has a price."""
    determined = torch.ones_like(z, dtype=torch.bool) & is_seen
    if problem.weights is not None:
        determined &= (problem.weights > 0).any(1, keepdim=True)
    if price := problem.whole_price():
        determined |= price.strength > 0
        determined[:, : problem.m] = determined[:, : problem.m].any(1, keepdim=True)  # Their sum ties them together.
    return determined


def _operands_of(problem: Problem, parameters: Tensor | None) -> Operands:
    operands = {"X": problem.X, "E": problem.E, "weights": problem.weights, "parameters": parameters}
    for part in (problem.price, problem.directions):
        operands |= part._asdict() if part else {}
    return {name: values for name, values in operands.items() if values is not None}


def _with_operands(problem: Problem, operands: Operands) -> Problem:
    """It keeps the model, and so leaves out the parameters."""
    return problem._replace(
        X=operands["X"],
        E=operands["E"],
        weights=operands.get("weights"),
        price=problem.price and Price(*(operands[name] for name in Price._fields)),
        directions=problem.directions and Directions(*(operands[name] for name in Directions._fields)),
    )


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: Problem, names: tuple[str, ...], z: Tensor, *operands: Tensor) -> Tensor:
        optimum = z.clone()
        ctx.problem, ctx.names = problem, names
        ctx.save_for_backward(optimum, *operands)
        return optimum

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        z, *tensors = ctx.saved_tensors
        operands = dict(zip(ctx.names, tensors, strict=True))
        wanted = [name for name, is_needed in zip(ctx.names, ctx.needs_input_grad[3:], strict=True) if is_needed]
        with no_autocast(z.device):
            gradients = _pull_back(_with_operands(ctx.problem, operands), operands, z, incoming, wanted)
        return None, None, None, *(gradients.get(name) for name in ctx.names)


def _pull_back(problem: Problem, operands: Operands, z: Tensor, incoming: Tensor, wanted: Collection[str]) -> Operands:
    """From the gradient `incoming` by the optimum to those by the `wanted` operands, tile by tile."""
    totals = {name: torch.zeros_like(operands[name], memory_format=torch.contiguous_format) for name in wanted}
    if len(z) == 0:
        return totals
    z = z.to(widest(z.device))
    free = _free_variables(problem, z)
    incoming = incoming.to(z).where(free, 0)
    z = z.where(z.isfinite(), start_of(problem).to(z.dtype).to(z.device))
    # The closed form works in place, so it has no derivatives of its own.
    is_closed = problem.model.traits.is_papers and problem.directions is None and not torch.is_grad_enabled()
    has_groups = problem.E.shape[:-2].numel() > 1
    spectra_per_pixel = _TEMPORARIES + 3 * problem.m * has_groups if is_closed else 4 * z.shape[1]

    for rows, part in problem.tiles(spectra_per_pixel):
        own = _operands_of(part, operands.get("parameters"))
        own = {name: values.nan_to_num(0, 0, 0).to(z) for name, values in own.items()}
        given = _with_operands(part, own), z[rows], free[rows], incoming[rows]
        gradients = _in_closed_form(*given) if is_closed else _by_autograd(*given, own, wanted)
        for name, total in totals.items():
            gradient = gradients[name].sum_to_size(own[name].shape).to(total)
            if name == "E" and has_groups:
                total.index_add_(0, torch.arange(len(z), device=z.device)[rows] // problem.group_size, gradient)
            elif name in ("E", "shapes", "parameters") or len(total) == 1:
                total += gradient
            else:
                total[rows] = gradient
    return totals


def _free_variables(problem: Problem, z: Tensor) -> Tensor:
    """Which of z (n, k) move with the inputs: those off their bounds. In a black pixel they also need a price."""
    m = problem.m
    lower, upper = problem.bounds().to(z.dtype).to(z.device)
    is_lit = z[:, m : m + 1] < 1 - _BLACK if problem.model.traits.bounces else True
    return (z > lower) & (z < upper) & is_determined(problem, z, is_lit)


def _in_closed_form(problem: Problem, z: Tensor, free: Tensor, incoming: Tensor) -> Operands:
    """For the multilinear or the linear model s(y, p), with y = a E. A subscript is a derivative, in each band."""
    E, m, k = problem.E, problem.m, z.shape[1]
    A = z[:, :m]
    p = z[:, m:] if k > m else torch.zeros_like(z[:, :1])
    y = blend(E, A)
    s, s_y, s_p = MULTILINEAR.curve(y, p)
    s_yy, s_yp, s_pp = second_derivatives(y, p, s_y, s_p)
    error = s.sub_(problem.X)
    f_yy = problem.weigh(s_yy.mul_(error).addcmul_(s_y, s_y))
    f_yp = problem.weigh(s_yp.mul_(error).addcmul_(s_y, s_p))
    f_pp = problem.weigh(s_pp.mul_(error).addcmul_(s_p, s_p))

    centred = E - E.mean(-2, keepdim=True)  # The adjoint keeps the sum, and so does not feel the mean.
    H = z.new_empty(m + 1, m + 1, len(z))
    if E.dim() == 2 and m <= MOST_PAIRED:
        H[:m, :m] = (centred.unsqueeze(1) * centred) @ f_yy.T
    else:
        H[:m, :m] = ((centred * f_yy.unsqueeze(1)) @ centred.mT).permute(1, 2, 0)
    H[:m, m] = H[m, :m] = blend(centred.mT, f_yp).T
    H[m, m] = f_pp.sum(1)
    H = H[:k, :k]
    if problem.price:
        H.diagonal().add_(problem.price.strength)
    v = _adjoint(H.permute(2, 0, 1), incoming, free, m)
    v_A, v_p = pad(v, (0, m + 1 - k)).tensor_split([m], 1)

    # How y, s and f_y change as z moves along the adjoint.
    y_change = blend(centred, v_A)
    s_change = s_p.mul_(v_p).addcmul_(s_y, y_change)
    f_y_change = f_yp.mul_(v_p).addcmul_(f_yy, y_change)
    f_y = problem.weigh(s_y.mul_(error))
    if E.dim() == 2:
        by_E = v_A.T @ f_y + A.T @ f_y_change
    else:
        by_E = torch.stack([v_A, A], 2) @ torch.stack([f_y, f_y_change], 1)
    gradients = {"X": -problem.weigh(s_change), "E": by_E, "weights": error.mul_(s_change)}
    if problem.price:
        gradients |= {"strength": v * (z - problem.price.centre), "centre": -v * problem.price.strength}
    return gradients


def _by_autograd(
    problem: Problem, z: Tensor, free: Tensor, incoming: Tensor, operands: Operands, wanted: Collection[str]
) -> Operands:
    """The formula at the top of this file, in operations that can be differentiated again."""
    n, k = z.shape

    def slope(at: Tensor, moved: Operands) -> Tensor:
        """∇f, (n, k)."""
        now = operands | moved
        model = with_parameters(problem.model, now.get("parameters"))
        loss = _with_operands(problem._replace(model=model), now).loss
        return torch.func.grad(lambda z: loss(z).sum() / 2)(at)

    # Pixels are independent, so one product gives the same column of every pixel's Hessian.
    hessian_times = torch.func.vjp(lambda at: slope(at, {}), z)[1]
    directions = torch.eye(k, dtype=z.dtype, device=z.device).unsqueeze(1).expand(k, n, k)
    (H,) = torch.func.vmap(hessian_times, out_dims=1)(directions)
    by_operands = torch.func.vjp(partial(slope, z), {name: operands[name] for name in wanted})[1]
    return by_operands(_adjoint(H, incoming, free, problem.m))[0]


def _adjoint(H: Tensor, incoming: Tensor, free: Tensor, m: int) -> Tensor:
    """v (n, k), for H (n, k, k). The last equation keeps the sum of the abundances, and a fixed variable's is v = 0.

    H is positive only along that sum, and may have a diagonal of any sign, so the solve needs its own pivots.
    """
    precision = torch.finfo(H.dtype)
    H = H.where(free.unsqueeze(1) & free.unsqueeze(2), 0)
    ridge = max(_LEAST_RIDGE, precision.eps) * H.diagonal(dim1=1, dim2=2).detach().abs() + precision.tiny**0.4
    is_summed = pad(free[:, :m], (0, H.shape[1] + 1 - m))
    diagonal = torch.cat([ridge.where(free, 1), (~is_summed.any(1, keepdim=True)).to(H)], 1)
    border = pad(is_summed.to(H).unsqueeze(1), (0, 0, H.shape[1], 0))
    equations = pad(H, (0, 1, 0, 1)) + torch.diag_embed(diagonal) + border + border.mT
    v = torch.linalg.solve_ex(equations, pad(-incoming, (0, 1)).unsqueeze(2)).result
    return v[:, :-1, 0].nan_to_num(0, 0, 0)

"""The pixel solver as an operation of torch, which `UnmixingLayer` calls.

It takes pixels X (n, bands), endmembers E (groups, m, bands) for equal runs of pixels, weights W (n, bands), the
model's `parameter_vector`, and the strength and the centre (n, k) of a price. It gives z (n, k), each pixel's unknowns.
"""

import json
import uuid
import weakref
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import widest
from .._models import Physics, make_model
from .._models.checks import check_output
from .._models.describe import describe
from .backend import one_job
from .gradients import is_determined, parameter_vector, start_of, with_gradients, with_parameters
from .pixels import solve_pixels
from .problem import Price, Problem, Stopping
from .transforms import Pixelwise, in_fresh_thread, needs_operator, without_tangents

_BATCHES = 20  # A layer is called again and again, so its job is that of many batches.
_SHARED = (False, False, False, True, False, False)  # Of the operands, only the parameters belong to all pixels.
_USERS_MODELS: weakref.WeakValueDictionary[str, Physics] = weakref.WeakValueDictionary()
_CHECKED: weakref.WeakSet[Physics] = weakref.WeakSet()


def key_of(model: Physics) -> str:
    """What a graph calls the model. A built-in one's key holds in any process, and a user's only in this one."""
    settings = describe(model)["settings"]
    if settings is not None:
        return json.dumps(settings)
    key = json.dumps({"own": model.name, "id": uuid.uuid4().hex})
    _USERS_MODELS[key] = model
    return key


@cache  # So a model that a graph was traced with lives on, as the graph may.
def model_of(key: str) -> Physics:
    """The inverse of `key_of`."""
    settings = json.loads(key)
    if "own" not in settings:
        return make_model(**settings)
    if key not in _USERS_MODELS:
        raise InputError(
            f"This graph needs the mixing model {settings['own']}, whose code it does not hold. Build the network in "
            "this process, load its state_dict, and export it again."
        )
    return _USERS_MODELS[key]


def solve_differentiably(problem: Problem, key: str, stopping: Stopping) -> Tensor:
    """Each pixel's best z. What the loss says nothing of stays at its start, and a NaN that counts gives NaN."""
    model, X, E, W = problem.model, problem.X, problem.E, problem.weights
    parameters = parameter_vector(model)
    operands = (X, E, W, parameters, *((None, None) if problem.price is None else problem.price))
    if needs_operator(X, *operands[1:]):
        X, E, W, *others = without_tangents(*operands)
        return optimum(X, E, W, key, *stopping, *others)
    solve = Pixelwise(partial(_solve, model, stopping), _SHARED, (False,))
    (z,) = solve(*(None if values is None else values.detach() for values in operands))
    return _as_optimum(model)(z, *operands)[0]


def _problem_of(model: Physics, *operands: Any) -> Problem:
    X, E, W, _, strength, centre = operands
    price = None if strength is None else Price(strength, centre)
    return Problem(model, X, _once(E), None if W is None else _once(W), price=price)


def _once(values: Tensor) -> Tensor:
    """One row in place of a view that repeats it, since the solver is quicker with what all pixels share."""
    return values[:1] if values.stride(0) == 0 and not values.requires_grad else values


def _as_optimum(model: Physics) -> Pixelwise:
    """From z and the operands to the same z, as a function of those."""

    def attach(z: Tensor, *operands: Tensor | None) -> tuple[Tensor]:
        return (with_gradients(_problem_of(model, *operands), z, operands[3]),)

    return Pixelwise(attach, (False, *_SHARED), (False,))


def _solve(model: Physics, stopping: Stopping, *operands: Tensor | None) -> tuple[Tensor]:
    problem = _problem_of(with_parameters(model, operands[3]), *operands)
    X = problem.X
    start = start_of(problem).to(_answer_type(X)).to(X.device)
    if len(X) == 0:
        return (start.new_empty(0, len(start)),)
    faulty = X.new_zeros(1, dtype=torch.bool)
    if not _check_values(problem):
        problem, faulty = _without_nan(problem)
    if model not in _CHECKED:
        check_output(problem.model, problem.E[0].cpu())
        _CHECKED.add(model)

    with one_job(_BATCHES * problem.size):
        z, loss, *_ = solve_pixels(problem, steps=stopping.steps, tol=stopping.tol)
    z = z.to(start.dtype).where(is_determined(problem, z), start)
    return (z.masked_fill((faulty | loss.isnan()).unsqueeze(1), torch.nan).contiguous(),)


def _answer_type(X: Tensor) -> torch.dtype:
    return widest(X.device) if X.device.type == "cpu" else X.dtype


def _check_values(problem: Problem) -> bool:
    """Refuse weights and strengths that make no sense, and say whether all is finite, in one wait for the device."""
    X, zero = problem.X, problem.X.new_zeros(1)
    weights = zero if problem.weights is None else problem.weights
    strength, centre = problem.price or (zero, zero)
    total = X.sum() + problem.E.sum() + strength.sum() + centre.sum()
    summary = total.isfinite(), weights.min(), ((strength < 0) | strength.isinf()).any()
    is_finite, least_weight, has_bad_strength = torch.stack([value.to(X) for value in summary]).tolist()
    if not least_weight >= 0:
        raise InputError(f"Weights must be 0 or more, but the least is {least_weight:g}.")
    if has_bad_strength:
        raise InputError("strength must be finite, and 0 or more. If a network gives it, pass it through softplus.")
    return bool(is_finite)


def _without_nan(problem: Problem) -> tuple[Problem, Tensor]:
    """A finite problem, and which pixels (n,) had a NaN that counts. Those lose all their weight."""
    X, E, price = problem.X, problem.E, problem.price
    W = torch.ones_like(X[:1]) if problem.weights is None else problem.weights
    is_sound = X.isfinite() & E.isfinite().all(1).repeat_interleave(problem.group_size, 0)
    faulty = (~is_sound & (W > 0)).any(1)
    if price:
        faulty |= (price.strength.isnan() | (~price.centre.isfinite() & (price.strength > 0))).any(1)
        price = Price(*(values.nan_to_num(0, 0, 0) for values in price))
    weights = W * ~faulty.unsqueeze(1)
    return problem._replace(X=X.nan_to_num(0, 0, 0), E=E.nan_to_num(0, 0, 0), weights=weights, price=price), faulty


# The same in a traced graph.


@torch.library.custom_op("torch_mlm::optimum", mutates_args=())
def optimum(
    X: Tensor,
    E: Tensor,
    W: Tensor | None,
    key: str,
    steps: int,
    tol: float,
    parameters: Tensor | None = None,
    strength: Tensor | None = None,
    centre: Tensor | None = None,
) -> Tensor:
    solve = partial(_solve, model_of(key), Stopping(steps, tol), X, E, W, parameters, strength, centre)
    return in_fresh_thread(solve, X.device)[0]


@optimum.register_fake
def _(X: Tensor, E: Tensor, W: Tensor | None, key: str, *_: object) -> Tensor:
    return X.new_empty(X.shape[0], len(model_of(key).variables(int(E.shape[1]))), dtype=_answer_type(X))


@torch.library.custom_op(
    "torch_mlm::optimum_backward",
    mutates_args=(),
    schema="(Tensor?[] inputs, Tensor incoming, int[] wanted, str key) -> Tensor[]",
)
def optimum_backward(inputs: list[Tensor], incoming: Tensor, wanted: list[int], key: str) -> list[Tensor]:
    """The gradients by those of z and the operands whose numbers are `wanted`."""
    pull_back = _as_optimum(model_of(key)).reverse(wanted, [0])
    return [values.contiguous() for values in in_fresh_thread(partial(pull_back, *inputs, incoming), incoming.device)]


@optimum_backward.register_fake
def _(inputs: list[Tensor], incoming: Tensor, wanted: list[int], key: str) -> list[Tensor]:
    return [inputs[number].new_empty(inputs[number].shape) for number in wanted]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    X, E, W, ctx.key, _, _, *others = inputs
    ctx.save_for_backward(output, X, E, W, *others)


def _backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
    needs = ctx.needs_input_grad  # It lacks the last arguments, if they have their defaults.
    wanted = [number for number, is_needed in enumerate(needs[:3] + needs[6:], 1) if is_needed]
    gradients = iter(optimum_backward(list(ctx.saved_tensors), incoming, wanted, ctx.key))
    return tuple(next(gradients) if is_needed else None for is_needed in needs)


optimum.register_autograd(_backward, setup_context=_remember)

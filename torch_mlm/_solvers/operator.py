"""The pixel solver and its gradient as registered operators, which `torch.compile` and `torch.export` can hold.

The operators take pixels X (n, bands), endmembers E (groups, m, bands) for equal runs of pixels, weights W (1 or n,
bands), the model's `key_of`, and its `parameter_vector`. z (n, k) holds each pixel's abundances and other unknowns.
"""

import json
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import is_host, solver_mode, widest
from .._models import Physics, make_model
from .._models.checks import check_output
from .._models.describe import describe
from .backend import one_job
from .gradients import parameter_vector, pull_back, with_parameters
from .pixels import solve_pixels
from .problem import Problem

_USERS_MODELS: weakref.WeakValueDictionary[str, Physics] = weakref.WeakValueDictionary()


def key_of(model: Physics) -> str:
    """A built-in model's key holds in any process. A user's holds in this one, for as long as the model lives."""
    settings = describe(model)["settings"]
    if settings is not None:
        return json.dumps(settings)
    key = f"{model.name} at {id(model)}"
    _USERS_MODELS[key] = model
    return key


def model_of(key: str) -> Physics:
    """The inverse of `key_of`."""
    return _USERS_MODELS[key] if key in _USERS_MODELS else _built_in(key)


@cache
def _built_in(key: str) -> Physics:
    return make_model(**json.loads(key))


# A pixel that lets less than this escape is black: its abundances are arbitrary, and pass no gradient.
_BLACK = 1e-6
_BATCHES = 20  # A layer is called again and again, so its job is that of many batches.
_CHECKED: weakref.WeakSet[Physics] = weakref.WeakSet()


def differentiable_solve(
    physics: Physics, X: Tensor, E: Tensor, weights: Tensor | None, steps: int, tol: float
) -> Tensor:
    """The z that `solve_pixels` finds for the lifted problem, with gradients to X, E and the model's parameters.

    X is (n, bands), E is (m, bands), and `weights` are (1 or n, bands).
    """
    model, X, E, *_ = Problem(physics, X, E, weights).lifted()
    return optimum(X, E.unsqueeze(0), weights, key_of(model), steps, tol, parameter_vector(model))


def attach_gradients(physics: Physics, X: Tensor, E: Tensor, weights: Tensor | None, z: Tensor) -> Tensor:
    """An optimum z that was solved elsewhere, with the gradients of `differentiable_solve`."""
    model, X, E, *_ = Problem(physics, X, E, weights).lifted()
    return _known_optimum(X, E.unsqueeze(0), weights, key_of(model), z.detach(), parameter_vector(model))


# The forward pass.


@torch.library.custom_op("torch_mlm::optimum", mutates_args=())
def optimum(
    X: Tensor, E: Tensor, W: Tensor | None, key: str, steps: int, tol: float, parameters: Tensor | None = None
) -> Tensor:
    """Each pixel's best z. A pixel without weight gets the model's start, and any other with a NaN gets NaN."""
    with _inside_operator(X):
        model = with_parameters(model_of(key), parameters)
        start = X.new_tensor(_start_of(model, E), dtype=_answer_type(X))
        if len(X) == 0:
            return start.new_empty(0, len(start))
        if model_of(key) not in _CHECKED:
            check_output(model, E[0].cpu())
            _CHECKED.add(model_of(key))

        faulty = None
        if not _check_values(X, W):
            X, W, faulty = _without_nan(X, W)
        problem = Problem(model, X, E, W)
        with one_job(_BATCHES * problem.size):
            z = solve_pixels(problem, steps=steps, tol=tol).z.to(start.dtype)
        if W is not None:
            z = torch.where(W.any(1, keepdim=True), z, start)
        if faulty is not None:
            z = z.masked_fill(faulty, torch.nan)
        return z.contiguous()


@optimum.register_fake
def _(X: Tensor, E: Tensor, W: Any, key: str, steps: int, tol: float, parameters: Any = None) -> Tensor:
    return X.new_empty(X.shape[0], len(_start_of(model_of(key), E)), dtype=_answer_type(X))


@torch.library.custom_op("torch_mlm::known_optimum", mutates_args=())
def _known_optimum(X: Tensor, E: Tensor, W: Tensor | None, key: str, z: Tensor, parameters: Tensor | None) -> Tensor:
    return z.clone()


@_known_optimum.register_fake
def _(X: Tensor, E: Tensor, W: Any, key: str, z: Tensor, parameters: Any) -> Tensor:
    return torch.empty_like(z)


def _start_of(model: Physics, E: Tensor) -> list[float]:
    return [variable.start for variable in model.variables(int(E.shape[1]))]


def _answer_type(X: Tensor) -> torch.dtype:
    return widest(X.device) if X.device.type == "cpu" else X.dtype


def _check_values(X: Tensor, W: Tensor | None) -> bool:
    """Refuse negative weights, and say whether X is finite. Both answers take one wait for the device."""
    least_weight = X.new_zeros(()) if W is None else W.min().to(X)
    finite, least = torch.stack([X.sum().isfinite(), least_weight]).tolist()
    if not least >= 0:
        raise InputError(f"Weights must be 0 or more, but the least is {least:g}.")
    return bool(finite)


def _without_nan(X: Tensor, W: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Finite pixels, their weights, and which pixels (n, 1) had a NaN that counts. Those lose all their weight."""
    W = torch.ones_like(X[:1]) if W is None else W
    faulty = (~X.isfinite() & (W > 0)).any(1, keepdim=True)
    return X.nan_to_num(0, 0, 0), W * ~faulty, faulty


# The backward pass.


@torch.library.custom_op("torch_mlm::optimum_backward", mutates_args=())
def optimum_backward(
    X: Tensor,
    E: Tensor,
    W: Tensor | None,
    key: str,
    z: Tensor,
    incoming: Tensor,
    by_weights: bool,
    parameters: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients by X, E, W and the parameters, from the gradient `incoming` by z."""
    if len(X) == 0:
        by_X, by_E, by_W, by_parameters = _empty_gradients(X, E, W, key, z, incoming, by_weights, parameters)
        return by_X, by_E.zero_(), by_W, by_parameters.zero_()
    with _inside_operator(X):
        model = model_of(key)
        free = _free_variables(model, z, E.shape[1])
        z = z.to(widest(X.device))
        # On an accelerator, cleaning the pixels costs less than waiting to learn whether they need it.
        if not (is_host(X.device) and X.sum().isfinite()):
            X, W, _ = _without_nan(X, W)
            z = torch.where(z.isfinite(), z, z.new_tensor(_start_of(model, E)))
        if W is not None:
            free &= W.any(1, keepdim=True)
        found = pull_back(Problem(model, X, E, W), z, free, incoming.where(free, 0), by_weights, parameters)
    return found.X, found.E.to(E.dtype), found.weights, found.parameters.to(X if parameters is None else parameters)


@optimum_backward.register_fake
def _empty_gradients(
    X: Tensor, E: Tensor, W: Any, key: str, z: Tensor, incoming: Tensor, by_weights: bool, parameters: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    by_W = X.new_empty(X.shape[0] if by_weights else 0, X.shape[1])
    by_parameters = X.new_empty(0) if parameters is None else torch.empty_like(parameters)
    return X.new_empty(X.shape), E.new_empty(E.shape), by_W, by_parameters


def _free_variables(model: Physics, z: Tensor, m: int) -> Tensor:
    """Which of z (n, k) move with the inputs: those off their bounds, in pixels that are not black."""
    lower, upper = model.bounds(m).to(z.dtype).to(z.device)
    free = (z > lower) & (z < upper)
    if model.traits.bounces:
        free &= z[:, m : m + 1] < 1 - _BLACK
    return free


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    """Both forward operators take X, E, W and the key first, and the parameters last."""
    X, E, W, key, *settings, parameters = inputs
    ctx.save_for_backward(X, E, W, parameters, output)
    ctx.key = key
    ctx.model = model_of(key)  # A user's model must outlive its layer until the backward pass.
    ctx.settings = len(settings)


def _backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
    X, E, W, parameters, z = ctx.saved_tensors
    by_weights = ctx.needs_input_grad[2]
    by_X, by_E, by_W, by_parameters = optimum_backward(X, E, W, ctx.key, z, incoming, by_weights, parameters)
    by_W = by_W.sum_to_size(W.shape).to(W.dtype) if by_weights else None
    by_key_and_settings = [None] * (1 + ctx.settings)
    return by_X, by_E, by_W, *by_key_and_settings, None if parameters is None else by_parameters


optimum.register_autograd(_backward, setup_context=_remember)
_known_optimum.register_autograd(_backward, setup_context=_remember)


# What both passes run under.


@contextmanager
def _inside_operator(like: Tensor) -> Iterator[None]:
    """`solver_mode`, in which the solver may also use `torch.func`.

    Under a dispatch mode, such as a profiler's, an operator would run with `torch.func` switched off.
    """
    with (
        torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), _usual_excluded_keys()),
        solver_mode(like.device),
    ):
        yield


@cache
def _usual_excluded_keys() -> Any:
    """The dispatch keys that are switched off in a thread in which nothing has happened yet."""
    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(torch._C._dispatch_tls_local_exclude_set).result()

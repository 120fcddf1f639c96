"""The pixel solver and its gradient as registered operators, which `torch.compile` and `torch.export` can hold."""

import json
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._kernels.compile import can_fuse
from .._math.tensors import host_default, widest
from .._models import Physics, make_model
from .._models.checks import check_output
from .._models.describe import describe
from .._solve.gradients import pull_back
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

# A pixel that lets less than this escape is black: its abundances are arbitrary, and pass no gradient.
_BLACK = 1e-6
_OWN: weakref.WeakValueDictionary[str, Physics] = weakref.WeakValueDictionary()
_CHECKED: weakref.WeakSet[Physics] = weakref.WeakSet()


def key_of(model: Physics) -> str:
    """An operator takes no objects. A built-in model's key means the same in any process, and a user's in this one."""
    if (settings := describe(model)["settings"]) is not None:
        return json.dumps(settings)
    _OWN[key := f"{model.name} at {id(model)}"] = model
    return key


@cache
def _built_in(key: str) -> Physics:
    return make_model(**json.loads(key))


def _model(key: str) -> Physics:
    return _OWN[key] if key in _OWN else _built_in(key)


@cache
def _usual_keys() -> Any:
    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(torch._C._dispatch_tls_local_exclude_set).result()


def _transformable() -> Any:
    """Under a dispatch mode, such as a profiler's, an operator runs with `torch.func` switched off. This undoes
    that."""
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), _usual_keys())


def _answer_type(X: Tensor) -> torch.dtype:
    return widest(X.device) if X.device.type == "cpu" else X.dtype


def _without_nan(X: Tensor, W: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Finite pixels, their weights, and which pixels had a NaN that counts."""
    W = torch.ones_like(X[:1]) if W is None else W
    faulty = (~X.isfinite() & (W > 0)).any(1, keepdim=True)
    return X.nan_to_num(0, 0, 0), W * ~faulty, faulty


@torch.library.custom_op("torch_mlm::optimum", mutates_args=())
def optimum(X: Tensor, E: Tensor, W: Tensor | None, key: str, steps: int, tol: float) -> Tensor:
    """z (n, k) for X (n, bands), E (groups, m, bands) and W (1 or n, bands)."""
    model, faulty = _model(key), None
    with host_default(), _transformable(), torch.no_grad():
        start = X.new_tensor([unknown.start for unknown in model.variables(E.shape[1])], dtype=_answer_type(X))
        if len(X) == 0:
            return start.new_empty(0, len(start))
        if model not in _CHECKED:
            check_output(model, E[0].cpu())
            _CHECKED.add(model)
        finite, least = torch.stack([X.sum().isfinite(), X.new_zeros(()) if W is None else W.min().to(X)]).tolist()
        if not least >= 0:
            raise ValueError(f"Weights must be 0 or more, but the least is {least:g}.")
        if not finite:
            X, W, faulty = _without_nan(X, W)
        z = solve_pixels(Problem(model, X, E, W), steps=steps, tol=tol).z.to(start.dtype)
        z = z if W is None else torch.where(W.any(1, keepdim=True), z, start)
        return (z if faulty is None else z.masked_fill(faulty, torch.nan)).contiguous()


@optimum.register_fake
def _(X: Tensor, E: Tensor, W: Tensor | None, key: str, steps: int, tol: float) -> Tensor:
    return X.new_empty(X.shape[0], len(_model(key).variables(int(E.shape[1]))), dtype=_answer_type(X))


@torch.library.custom_op("torch_mlm::optimum_backward", mutates_args=())
def _gradients(
    X: Tensor, E: Tensor, W: Tensor | None, key: str, z: Tensor, incoming: Tensor, by_weights: bool
) -> tuple[Tensor, Tensor, Tensor]:
    model, m = _model(key), E.shape[1]
    if len(X) == 0:
        return X.new_zeros(X.shape), E.new_zeros(E.shape), X.new_zeros(X.shape)
    with host_default(), _transformable(), torch.no_grad():
        z = z if can_fuse(X) else z.to(X.dtype)
        lower, upper = model.bounds(m).to(z.dtype).to(z.device)
        free = (z > lower) & (z < upper) & ((z[:, m : m + 1] < 1 - _BLACK) if model.traits.bounces else True)
        if not (can_fuse(X) and X.sum().isfinite()):
            X, W, _ = _without_nan(X, W)
            z = torch.where(z.isfinite(), z, z.new_tensor([unknown.start for unknown in model.variables(m)]))
        free = free if W is None else free & W.any(1, keepdim=True)
        found = pull_back(Problem(model, X, E, W), z, free, incoming.where(free, 0), by_weights)
    return found.X, found.E.to(E.dtype), found.weights


@_gradients.register_fake
def _(X: Tensor, E: Tensor, W: Any, key: str, z: Tensor, incoming: Tensor, by_weights: bool) -> tuple[Tensor, ...]:
    return X.new_empty(X.shape), E.new_empty(E.shape), X.new_empty(X.shape[0] * by_weights, X.shape[1])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3], output)
    ctx.key, ctx.model = inputs[3], _model(inputs[3])  # A user's model must outlive its layer until the backward pass.


def _backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
    (X, E, W, z), by_weights = ctx.saved_tensors, ctx.needs_input_grad[2]
    by_X, by_E, by_W = _gradients(X, E, W, ctx.key, z, incoming, by_weights)
    return by_X, by_E, by_W.sum_to_size(W.shape).to(W.dtype) if by_weights else None, None, None, None


optimum.register_autograd(_backward, setup_context=_remember)

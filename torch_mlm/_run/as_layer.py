"""A fitted method as an operation of torch, which `Unmixer.forward` calls.

It takes pixels X (n, bands) and the method's parameters, and gives each of its maps in X's type. In a traced graph the
rest of the method is a constant, the text of its file, so that an exported program needs nothing beside it.
"""

import base64
import copy
import json
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._methods.base import Method, Shapes
from .._methods.registry import from_bytes, to_bytes
from .._solvers.operator import key_of, model_of
from .._solvers.transforms import Pixelwise, in_fresh_thread, needs_operator, without_tangents

_ALSO_DIFFERENTIABLE = ("rmse", "optical_abundances", "continuum")  # Beside the abundances and the model's unknowns.


class Signature(NamedTuple):
    """All that a tracer needs to know of a fitted method, as plain values."""

    text: str
    model_key: str  # of the user's own model, or else empty
    bands: int
    shapes: Shapes  # of each map at one pixel
    layout: str  # the same as JSON, which an operator can take
    differentiable: tuple[str, ...]
    bounds: tuple[float, float]  # of the spectra: 0 and 1, unless they were given beyond those

    @classmethod
    def of(cls, method: Method) -> "Signature":
        values = [0.0, 1.0, *method.endmembers.flatten().tolist()]
        return cls(
            text=base64.b64encode(to_bytes(method)).decode(),
            model_key="" if method.own_model is None else key_of(method.own_model),
            bands=len(method.bands.used),
            shapes=method.outputs(),
            layout=json.dumps(method.outputs()),
            differentiable=(*method.unknown_shapes(), *_ALSO_DIFFERENTIABLE),
            bounds=(min(values), max(values)),
        )


def maps_of(method: Method, signature: Signature, X: Tensor, parameters: list[Tensor]) -> dict[str, Tensor]:
    """`parameters` stand in for the method's own."""
    if needs_operator(X, *parameters):
        maps = method_maps(without_tangents(X, *parameters), signature.text, signature.model_key, signature.layout)
    else:
        maps = _as_function(method)(X, *parameters)
    named = zip(signature.shapes, maps, strict=True)
    return {name: values if name in signature.differentiable else values.detach() for name, values in named}


def _as_function(method: Method) -> Pixelwise:
    names = [name for name, _ in method.named_parameters()]
    shapes = method.outputs()
    used = method.bands.used

    def evaluate(X: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        """A method takes only finite pixels, and at least one."""
        run = partial(torch.func.functional_call, _twin_of(method), dict(zip(names, parameters, strict=True)))
        X = X if used.all() else X[:, torch.from_numpy(used).to(X.device)]
        is_sound = X.sum(1).isfinite()
        for values in parameters:
            is_sound &= values.sum().isfinite()
        if len(X) and is_sound.all():
            maps = run(X)
            return tuple(maps[name].to(X) for name in shapes)
        maps = {name: X.new_full((len(X), *shape), torch.nan) for name, shape in shapes.items()}
        if is_sound.any():
            for name, values in run(X[is_sound]).items():
                maps[name][is_sound] = values.to(X)
        return tuple(maps.values())

    return Pixelwise(evaluate, (False, *[True] * len(names)), (False,) * len(shapes))


def _twin_of(module: nn.Module) -> nn.Module:
    """It holds the same tensors, but they can be exchanged while other threads use the module."""
    twin = copy.copy(module)
    twin._parameters = dict(module._parameters)
    twin._modules = {name: None if part is None else _twin_of(part) for name, part in module._modules.items()}
    return twin


@lru_cache
def _method_in(text: str, model_key: str) -> Method:
    return from_bytes(base64.b64decode(text), "The graph's unmixer", model_of(model_key) if model_key else None)


@torch.library.custom_op(
    "torch_mlm::method_maps",
    mutates_args=(),
    schema="(Tensor[] inputs, str text, str model_key, str layout) -> Tensor[]",
)
def method_maps(inputs: list[Tensor], text: str, model_key: str, layout: str) -> list[Tensor]:
    maps = in_fresh_thread(lambda: _as_function(_method_in(text, model_key))(*inputs), inputs[0].device)
    return [values.clone(memory_format=torch.contiguous_format) for values in maps]


@method_maps.register_fake
def _(inputs: list[Tensor], text: str, model_key: str, layout: str) -> list[Tensor]:
    if model_key:
        model_of(model_key)  # From now on it lives as long as the graph may.
    X = inputs[0]
    return [X.new_empty(X.shape[0], *shape) for shape in json.loads(layout).values()]


@torch.library.custom_op(
    "torch_mlm::method_maps_backward",
    mutates_args=(),
    schema="(Tensor[] inputs, Tensor[] incoming, int[] wanted, str text, str model_key) -> Tensor[]",
)
def method_maps_backward(
    inputs: list[Tensor], incoming: list[Tensor], wanted: list[int], text: str, model_key: str
) -> list[Tensor]:
    def pull_back() -> tuple[Tensor, ...]:
        # A map that nothing uses gets zeros, which the RMSE of a perfect fit would turn into NaN.
        given = [number for number, values in enumerate(incoming) if values.any()]
        reverse = _as_function(_method_in(text, model_key)).reverse(wanted, given)
        return reverse(*inputs, *(incoming[number] for number in given))

    gradients = in_fresh_thread(pull_back, inputs[0].device)
    return [values.clone(memory_format=torch.contiguous_format) for values in gradients]


@method_maps_backward.register_fake
def _(inputs: list[Tensor], incoming: list[Tensor], wanted: list[int], *_: str) -> list[Tensor]:
    return [inputs[number].new_empty(inputs[number].shape) for number in wanted]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, *ctx.constants, _ = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, incoming: list[Tensor]) -> tuple[list[Tensor | None], None, None, None]:
    needs = ctx.needs_input_grad[0]
    wanted = [number for number, is_needed in enumerate(needs) if is_needed]
    gradients = iter(method_maps_backward(list(ctx.saved_tensors), incoming, wanted, *ctx.constants))
    return [next(gradients) if is_needed else None for is_needed in needs], None, None, None


method_maps.register_autograd(_backward, setup_context=_remember)

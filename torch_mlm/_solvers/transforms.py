"""How a solve becomes one operation to torch, for all its transforms and its tracers.

A solve branches on values and calls compiled kernels, so neither a transform nor a tracer can look inside it. Run as it
is, it is a `Pixelwise` function, which only ever sees plain tensors. Each derivative of such a function is another one,
and so they nest to any order and in any mode. In a traced graph it is a registered operator, with a gradient.
"""

import sys
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._common.tensors import is_transformed, solver_mode

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Pixelwise:
    """A function of tensors that treats each pixel by itself, and that `torch.autograd.grad` can differentiate.

    The first axis of each input and output runs over the pixels, or over equal runs of them, unless all pixels share
    it. Any input but the first may be None.
    """

    function: Callable[..., tuple[Tensor, ...]]
    shared_inputs: tuple[bool, ...]
    shared_outputs: tuple[bool, ...]

    def __call__(self, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        if any(values is not None and _is_vectorized(values) for values in inputs):
            return _member_by_member(self, inputs)
        return _Sealed.apply(self, *inputs)

    def reverse(self, wanted: Sequence[int], given: Sequence[int]) -> "Pixelwise":
        """From the inputs and the gradients by the outputs numbered `given`, to those by the inputs `wanted`."""
        count = len(self.shared_inputs)

        def pull_back(*tensors: Tensor) -> tuple[Tensor, ...]:
            is_nested = torch.is_grad_enabled()
            inputs = list(tensors[:count])
            for number in wanted:
                if not inputs[number].requires_grad:
                    inputs[number] = inputs[number].detach().requires_grad_()
            by = [inputs[number] for number in wanted]
            with torch.enable_grad():
                outputs = self.function(*inputs)
            pairs = zip((outputs[number] for number in given), tensors[count:], strict=True)
            moving = [(output, incoming) for output, incoming in pairs if output.requires_grad]
            if not moving:
                return tuple(map(torch.zeros_like, by))
            outputs, incoming = zip(*moving, strict=True)
            return torch.autograd.grad(outputs, by, incoming, create_graph=is_nested, materialize_grads=True)

        return Pixelwise(
            pull_back,
            self.shared_inputs + tuple(self.shared_outputs[number] for number in given),
            tuple(self.shared_inputs[number] for number in wanted),
        )


class _Sealed(torch.autograd.Function):
    @staticmethod
    def forward(sealed: Pixelwise, *inputs: Any) -> tuple[Tensor, ...]:
        # torch.compile would follow the call. It cannot be at work before it is loaded, which takes seconds.
        function = torch.compiler.disable(sealed.function) if "torch._dynamo" in sys.modules else sealed.function
        with torch.inference_mode(False), solver_mode(inputs[0].device):
            outputs = function(*(None if values is None else values.detach() for values in inputs))
        return tuple(values.detach() for values in outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.sealed, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors, *output)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        wanted = [number for number, is_needed in enumerate(ctx.needs_input_grad[1:]) if is_needed]
        given = _present(incoming)
        gradients = ctx.sealed.reverse(wanted, given)(*inputs, *(incoming[number] for number in given))
        by_number = dict(zip(wanted, gradients, strict=True))
        return None, *(by_number.get(number) for number in range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        """A gradient is linear in the incoming one, so its own gradient by that is the derivative in forward mode."""
        inputs, outputs = ctx.saved_tensors[: len(tangents)], ctx.saved_tensors[len(tangents) :]
        moved = _present(tangents)
        gradient = ctx.sealed.reverse(moved, range(len(outputs)))
        forward = gradient.reverse(range(len(inputs), len(inputs) + len(outputs)), range(len(moved)))
        return forward(*inputs, *map(torch.zeros_like, outputs), *(tangents[number] for number in moved))

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], sealed: Pixelwise, *inputs: Any) -> tuple[object, int]:
        """A batch is only more pixels, unless its members differ in something that pixels share."""
        size = info.batch_size
        arguments = list(zip(inputs, dims[1:], sealed.shared_inputs, strict=True))
        if any(sealed.shared_outputs) or any(is_shared and dim is not None for _, dim, is_shared in arguments):
            members = [
                sealed(*(values if dim is None else values.select(dim, member) for values, dim, _ in arguments))
                for member in range(size)
            ]
            return tuple(map(torch.stack, zip(*members, strict=True))), 0

        def end_to_end(values: Tensor, dim: int | None) -> Tensor:
            return (values.expand(size, *values.shape) if dim is None else values.movedim(dim, 0)).flatten(0, 1)

        outputs = sealed(
            *(
                values if is_shared or values is None else end_to_end(values, dim)
                for values, dim, is_shared in arguments
            )
        )
        return tuple(values.unflatten(0, (size, len(values) // size)) for values in outputs), 0


def _present(tensors: Sequence[Tensor | None]) -> list[int]:
    return [number for number, values in enumerate(tensors) if values is not None]


# `vectorize=True` and `is_grads_batched=True` in `torch.autograd` have an older vmap, which knows nothing of a
# Function's own rule. It does loop over an operator of one tensor.

_CALLS: dict[int, Callable[[Tensor], Tensor]] = {}
torch.library.define("torch_mlm::call", "(Tensor values, int call) -> Tensor")
torch.library.impl("torch_mlm::call", "CompositeImplicitAutograd", lambda values, call: _CALLS[call](values))


def _is_vectorized(values: Tensor) -> bool:
    try:
        values.detach()
    except RuntimeError:
        return True
    return False


def _member_by_member(sealed: Pixelwise, inputs: Sequence[Tensor | None]) -> tuple[Tensor, ...]:
    batched = {number: values for number, values in enumerate(inputs) if values is not None and _is_vectorized(values)}
    outputs: list[Tensor] = []

    def packed(tensors: Collection[Tensor]) -> Tensor:
        return torch.cat([values.reshape(-1) for values in tensors])

    def unpacked(flat: Tensor, like: Collection[Tensor]) -> list[Tensor]:
        parts = flat.split([values.numel() for values in like])
        return [part.reshape(values.shape).to(values.dtype) for part, values in zip(parts, like, strict=True)]

    def one_member(flat: Tensor) -> Tensor:
        own = dict(zip(batched, unpacked(flat, batched.values()), strict=True))
        outputs[:] = sealed(*(own.get(number, values) for number, values in enumerate(inputs)))
        return packed(outputs)

    _CALLS[id(one_member)] = one_member
    try:
        return tuple(unpacked(torch.ops.torch_mlm.call(packed(batched.values()), id(one_member)), outputs))
    finally:
        del _CALLS[id(one_member)]


# In a traced graph.


def needs_operator(pixels: Tensor, *others: Tensor | None) -> bool:
    """Whether a graph is being traced, or the pixels have only a shape."""
    if not (torch.compiler.is_compiling() or torch.jit.is_tracing() or pixels.is_meta):
        return False
    has_tangent = any(values is not None and unpack_dual(values).tangent is not None for values in (pixels, *others))
    if has_tangent or is_transformed():  # Unless it must keep to one graph, torch.compile then runs this part as it is.
        raise NotImplementedError(
            "In a graph, a solve has only its gradient. For torch.func or forward mode, leave out fullgraph=True."
        )
    return True


def _refuse_tangent(values: Tensor) -> Tensor:
    if unpack_dual(values).tangent is not None:
        raise NotImplementedError("In a graph, a solve has only its gradient. For forward mode, use the module itself.")
    return values.clone()


# An operator takes its inputs through this one. In an exported program it would otherwise drop their tangents.
torch.library.define("torch_mlm::without_tangent", "(Tensor values) -> Tensor")
torch.library.impl("torch_mlm::without_tangent", "CompositeImplicitAutograd", _refuse_tangent)


def without_tangents(*tensors: Tensor | None) -> list[Any]:
    return [None if values is None else torch.ops.torch_mlm.without_tangent(values) for values in tensors]


def in_fresh_thread(work: Callable[[], Answer], device: torch.device) -> Answer:
    """An operator's work. In the thread that calls an operator, autograd and `torch.func` may be switched off."""
    on_stream = torch.cuda.stream(torch.cuda.current_stream(device)) if device.type == "cuda" else nullcontext()

    def run() -> Answer:
        # Autograd's own thread for the device may be the one that waits for this.
        with on_stream, torch.autograd.set_multithreading_enabled(False), solver_mode(device):
            return work()

    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(run).result()

"""An accelerator to test with: its tensors say that they are on the meta device, and hold their values on the CPU.

Like a real one, it refuses to mix its tensors with the host's. It counts the times that the host waits for it.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_mlm._run import as_layer
from torch_mlm._solvers import operator

DEVICE = torch.device("meta")
_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "_linalg_check_errors", "is_nonzero")
_TAKING_HOST_TENSORS = ("copy_", "index", "index_put_", "_index_put_impl_")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_, **__):
        raise AssertionError("The accelerator is used outside `accelerator()`.")

    def tolist(self):
        return self.cpu().tolist()


def _in_this_thread(work, device):
    with torch.inference_mode(False), torch.no_grad():  # The first switches autograd back on.
        return work()


class _Device(TorchDispatchMode):
    def __init__(self, has_float64):
        super().__init__()
        self.has_float64 = has_float64
        self.waits = 0
        self.largest_copy = 0  # to the host

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, dict(kwargs or {})
        if function.namespace == "torch_mlm":  # Look inside our own operators too, so keep them in this thread.
            home = operator if name.startswith("optimum") else as_layer
            with self, _Literals(), patch.object(home, "in_fresh_thread", _in_this_thread):
                return getattr(home, name)._init_fn(*args)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not (from_device or to_device):
            return function(*args, **kwargs)
        from_host = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.dim() > 0]
        assert not (from_device and from_host) or name in _TAKING_HOST_TENSORS, f"{name} mixes two devices"

        is_copied_back = (name == "_to_copy" and not to_device) or (name == "copy_" and not args[0].is_meta)
        is_masked = name.startswith("index") and any(
            tensor.dtype == torch.bool for tensor in tree_leaves(args[1]) if torch.is_tensor(tensor)
        )
        self.waits += name in _WAITING or is_copied_back or is_masked
        if is_copied_back:
            self.largest_copy = max(self.largest_copy, args[0].numel())
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        held_args, held_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
        out = function(*held_args, **held_kwargs)
        if function._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(torch.Tensor, self._wrap, out) if to_device else out

    def _wrap(self, values):
        assert self.has_float64 or values.dtype != torch.float64, "This device has no float64."
        return OnDevice(values)


class _Literals(TorchFunctionMode):
    """torch drops the values of a literal on the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(DEVICE)
        if (
            function in (torch.tensor, torch.as_tensor)
            and kwargs.get("device") == DEVICE
            and not torch.is_tensor(args[0])
        ):
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and args[0].is_meta and not torch.is_tensor(args[2]):
            return function(args[0], args[1], args[0].new_full((), args[2]))
        return function(*args, **kwargs)


@contextmanager
def accelerator(has_float64=True):
    with _Device(has_float64) as device, _Literals():
        yield device

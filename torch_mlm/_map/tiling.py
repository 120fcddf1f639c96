"""How a method's work is cut into tiles, and brought to its device."""

import torch
from torch import Tensor

from .._math.tensors import widest
from .._methods import Method
from .._read.inputs import Inputs


def tile_pixels(inputs: Inputs, method: Method, device: torch.device) -> int:
    return inputs.tile_pixels(method.bytes_per_pixel, on_gpu=device.type != "cpu")


def on_device(values: Tensor, device: torch.device) -> Tensor:
    """In a type that the device has."""
    return values.to(device, widest(device) if values.dtype == torch.float64 else None)

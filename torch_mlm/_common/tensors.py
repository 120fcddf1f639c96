"""Getting values into tensors, working through them in parts, and the facts about devices."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

WITHOUT_FLOAT64 = ("mps",)  # Apple's GPUs
BRIGHTEST_TYPICAL = 1.5  # Snow and glints pass 1, but no scene's typical pixel passes this.
_ENTRIES = 400_000  # In float64 that is 3 MB, so a few copies still fit a processor's cache.

Values = Tensor | ArrayLike  # Numbers as a user may pass them.


def as_tensor(values: object) -> Tensor:
    """As floats, whatever the strides, byte order or flags. It may be the caller's memory: never write to it."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() else values.to(widest(values.device))
    array = np.asarray(values)
    is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    array = np.require(array, np.float32 if is_single else np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
    # numpy calls an array contiguous although it runs backwards along an axis of length one, which torch refuses.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def at_least_single(values: Tensor) -> Tensor:
    """Half precision as float32, and anything wider as it is."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is at work. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def clamp_through(values: Tensor, low: float = 0.0, high: float = 1.0) -> Tensor:
    """Clamped, with the gradient of the identity, so that a value at a bound can leave it."""
    return values.detach().clamp(low, high) + (values - values.detach())


def clamp_parameter_(parameter: Tensor, low: float = 0.0, high: float = 1.0) -> None:
    """In place, except inside the transforms of `torch.func`, where nothing may change so."""
    if type(parameter) is torch.nn.Parameter and not is_transformed():
        parameter.data.clamp_(low, high)


def widest(device: torch.device) -> torch.dtype:
    """The most precise floats that the device has."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def is_host(device: torch.device) -> bool:
    """Whether a value can be read at no cost. On an accelerator, the host would have to wait for it."""
    return device.type == "cpu"


def tile_values(device: torch.device) -> int:
    """How many values a temporary should hold: few enough for a processor's cache, or enough to fill an accelerator."""
    return 1 << 20 if device.type == "cpu" else 1 << 26


def tile_rows(count: int, values_per_row: int, device: torch.device) -> list[slice]:
    """Runs of `count` rows whose temporaries fit `tile_values`. Even no rows make one run."""
    length = max(1, tile_values(device) // values_per_row)
    return [slice(start, start + length) for start in range(0, max(count, 1), length)]


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Operations on this device keep the precision of their inputs, even inside the caller's `torch.autocast`."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


@contextmanager
def host_default() -> Iterator[None]:
    """Tensors that name no device are made on the CPU, whatever default the caller has set. Also a decorator."""
    if torch.get_default_device().type == "cpu":  # A device context slows every operation a little.
        yield
    else:
        with torch.device("cpu"):
            yield


@contextmanager
def solver_mode(device: torch.device) -> Iterator[None]:
    """Set aside the caller's gradients, default device and autocast, for a solver whose tensors are on `device`."""
    with torch.no_grad(), host_default(), no_autocast(torch.device("cpu")), no_autocast(device):
        yield


def broadcastable(*shapes: tuple[int, ...]) -> bool:
    """Whether the shapes broadcast together."""
    for axis in range(1, max(len(shape) for shape in shapes) + 1):
        sizes = [shape[-axis] for shape in shapes if len(shape) >= axis and shape[-axis] != 1]
        if any(size != sizes[0] for size in sizes):
            return False
    return True


def is_ambiguous(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether the shorter shape fits the front of the longer as well as its back, where broadcasting puts it."""
    short, long = (shape, other) if len(shape) < len(other) else (other, shape)
    if len(short) == len(long) or all(size == 1 for size in short):
        return False
    ends = zip(short, long, long[-len(short) :], strict=False)
    return all(size == 1 or size == front == back for size, front, back in ends)


def parts(matrices: Tensor) -> list[slice]:
    """Runs along the first axis that are small enough for work that takes several copies."""
    length = max(_ENTRIES // max(matrices.shape[1:].numel(), 1), 1)
    return [slice(start, start + length) for start in range(0, max(len(matrices), 1), length)]


def scale_problem(pixels: Tensor) -> str | None:
    """What to tell a user whose pixels (..., bands) are in percent or × 10,000. Black and NaN pixels do not count."""
    if pixels.is_meta or pixels.numel() == 0:
        return None
    peaks = pixels.abs().amax(-1).flatten()
    peaks = peaks[peaks.isfinite() & (peaks > 0)]
    if len(peaks) == 0 or peaks.median() <= BRIGHTEST_TYPICAL:
        return None
    return f"The pixels' values reach {peaks.max():g}, not reflectance from 0 to 1. Scale them first."

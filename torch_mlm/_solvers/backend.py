"""Whether plain torch or a compiled kernel does some work.

It goes by the size of the job, and never by what is in the cache, so a run gives the same numbers every time.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError

# Plain torch does a job of this size in about the time that loading the compiled kernels takes.
LARGE_JOB = 50_000_000
_PIXEL_IN_BANDS = 50  # Beside its bands, a pixel's small matrices cost as much as so many more.

_BACK_ENDS = ("auto", "fused", "torch")
_JOB_SIZE: ContextVar[int | None] = ContextVar("job_size", default=None)


def chosen_back_end() -> tuple[str, str | None]:
    """From TORCH_MLM_BACKEND: its name, and the default device of `unmix` if one follows a colon."""
    name, _, device = (os.environ.get("TORCH_MLM_BACKEND") or "auto").partition(":")
    if name not in _BACK_ENDS:
        raise InputError(f"TORCH_MLM_BACKEND is {name!r:.40}. Set it to auto, fused, torch, or torch:DEVICE.")
    return name, device or None


def job_size(pixels: int, bands: int, spectra: int) -> int:
    """Of one solve."""
    return pixels * (bands + _PIXEL_IN_BANDS) * spectra


@contextmanager
def one_job(size: int) -> Iterator[None]:
    """All the work inside belongs to a job of this size, however it is cut into samples and tiles."""
    token = _JOB_SIZE.set(size)
    try:
        yield
    finally:
        _JOB_SIZE.reset(token)


def whole_size(size: int = 0) -> int:
    """That of the present job, or else `size`, which is that of a piece of work that belongs to none."""
    whole = _JOB_SIZE.get()
    return size if whole is None else whole


def compiles(device: torch.device, size: int = 0) -> bool:
    """Whether kernels are to be used."""
    name, _ = chosen_back_end()
    return device.type == "cpu" and (name == "fused" or (name == "auto" and whole_size(size) >= LARGE_JOB))


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-ordered view where there is one, else a copy."""
    return tensor.detach().contiguous().numpy()

"""NumPy's .npy."""

from typing import Any

import numpy as np

from ..axes import find_band_axis
from ..cube import Choices, Cube, from_array
from ..raw import RawArray
from ..source import File

TAKES = ("band_axis",)


def claims(file: File) -> bool:
    return file.start.startswith(b"\x93NUMPY") or file.suffix == ".npy"


def read(file: File, choices: Choices) -> Cube:
    path = file.path
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    axis = find_band_axis(mapped, choices.band_axis)
    if mapped.ndim == 0 or mapped.size == 0 or not mapped.flags.c_contiguous:

        class Remapped:
            """A map that lives for one read, so that its pages do not pile up in the process."""

            shape, ndim, dtype = mapped.shape, mapped.ndim, mapped.dtype

            def __getitem__(self, cut: Any) -> np.ndarray:
                return np.array(np.load(path, mmap_mode="r")[cut])

        return from_array(Remapped(), axis, format="NumPy")
    return from_array(RawArray(path, mapped.shape, mapped.dtype, mapped.offset), axis, format="NumPy")

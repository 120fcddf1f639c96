"""NumPy's .npy."""

from pathlib import Path
from typing import Any

import numpy as np

from ..axes import find_band_axis
from ..cube import Cube, from_array
from ..raw import RawArray
from ..reading import Choices
from ..source import File

TAKES = ("band_axis",)


class _MappedEachTime:
    """A file that is mapped anew for each read, so that its pages do not pile up in the process."""

    def __init__(self, path: Path, mapped: np.ndarray) -> None:
        self.path = path
        self.shape = mapped.shape
        self.ndim = mapped.ndim
        self.dtype = mapped.dtype

    def __getitem__(self, cut: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[cut])


def claims(file: File) -> bool:
    return file.start.startswith(b"\x93NUMPY") or file.suffix == ".npy"


def read(file: File, choices: Choices) -> Cube:
    mapped = np.load(file.path, mmap_mode="r", allow_pickle=False)
    band_axis = find_band_axis(mapped, choices.band_axis)
    if mapped.flags.c_contiguous and mapped.ndim and mapped.size:
        return from_array(RawArray(file.path, mapped.shape, mapped.dtype, mapped.offset), band_axis, format="NumPy")
    return from_array(_MappedEachTime(file.path, mapped), band_axis, format="NumPy")

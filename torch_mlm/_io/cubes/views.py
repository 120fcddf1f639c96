"""Other shapes for arrays that are read only when they are sliced. Each takes a tuple with a slice to every axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class OneStep:
    """An array at one index of an axis, without that axis."""

    def __init__(self, array: Any, axis: int, index: int) -> None:
        self.array = array
        self.axis = axis
        self.index = index
        self.shape = (*array.shape[:axis], *array.shape[axis + 1 :])
        self.ndim = len(self.shape)
        self.dtype = array.dtype

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[(*cut[: self.axis], self.index, *cut[self.axis :])])


class Stacked:
    """Arrays of one shape, as one array with a new first axis."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays
        self.shape = (len(arrays), *arrays[0].shape)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.stack([np.asarray(array[cut[1:]]) for array in self.arrays[cut[0]]], dtype=self.dtype)


class Unsigned:
    """Signed integers, as the unsigned ones with the same bits."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = tuple(array.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(f"u{array.dtype.itemsize}")

    def __getitem__(self, cut: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[cut]).astype(self.dtype)

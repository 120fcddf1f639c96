"""Arrays stored plainly in a file, read and written by position. A memory map would count against the memory budget."""

import io
import math
import os
from pathlib import Path

import numpy as np

from .._common.errors import InputError


class RawArray:
    """A C-ordered array at an offset in a file. Slices, of step 1, read little more than they cover."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int = 0) -> None:
        self.path = path
        self.shape = shape
        self.dtype = dtype
        self.offset = offset

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def end(self) -> int:
        """The position in the file just after the last value."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> tuple["RawArray", bool]:
        """A .npy file of zeros, or the one that is there already, and whether it is new."""
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        array = cls(path, shape, dtype, header.tell())
        is_new = not path.exists() or path.stat().st_size != array.end
        if is_new:
            with open(path, "wb") as file:
                file.write(header.getvalue())
                file.truncate(array.end)
        return array, is_new

    def __getitem__(self, cut: slice | tuple[slice, ...]) -> np.ndarray:
        cuts = cut if isinstance(cut, tuple) else (cut,)
        cuts += (slice(None),) * (self.ndim - len(cuts))
        spans = [range(size)[part] for size, part in zip(self.shape, cuts, strict=True)]
        # Long runs of the file are read whole and cut in memory, since each read costs far more than its bytes.
        # A run ends with the last axis that is cut, unless that is an image's last, whose runs would be tiny.
        cut_axes = [axis for axis, span in enumerate(spans) if len(span) < self.shape[axis]]
        if self.ndim > 2 and cut_axes == [self.ndim - 1]:
            return self._row_by_row(cuts[-1])
        run_axis = max((axis for axis in cut_axes if axis < self.ndim - 1), default=max(cut_axes, default=0))
        block = self._runs(spans[:run_axis], spans[run_axis])
        return block[(slice(None),) * (run_axis + 1) + cuts[run_axis + 1 :]]

    def _row_by_row(self, last_cut: slice) -> np.ndarray:
        """A slice of the last axis alone, without ever holding the whole array."""
        return np.concatenate([self._runs([], range(i, i + 1))[..., last_cut].copy() for i in range(self.shape[0])])

    def _runs(self, outer: list[range], run: range) -> np.ndarray:
        """These spans of the first axes, and the later axes whole. Each entry of the `outer` ones takes one read."""
        outer_shape = tuple(len(span) for span in outer)
        block = np.empty((*outer_shape, len(run), *self.shape[len(outer) + 1 :]), self.dtype)
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(outer) + 1)]
        corner = self.offset + sum(span.start * stride for span, stride in zip([*outer, run], strides, strict=True))
        with open(self.path, "rb") as file:
            for index in np.ndindex(outer_shape):
                target = block[index].reshape(-1).view(np.uint8)
                file.seek(corner + sum(i * stride for i, stride in zip(index, strides, strict=False)))
                if file.readinto(target.data) != target.nbytes:
                    raise InputError(f"{self.path} ends early. It was cut or changed while it was read: copy it again.")
        return block

    def write(self, start: int, values: np.ndarray) -> None:
        """Store values from the `start`th value on, and wait until they are on the disk."""
        with open(self.path, "r+b") as file:
            file.seek(self.offset + start * self.dtype.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())

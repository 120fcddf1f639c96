"""Arrays stored plainly in a file, read and written by position. A memory map would count against the memory budget."""

import io
import math
import os
from pathlib import Path

import numpy as np


class RawArray:
    """A C-ordered array at an offset in a file. Slices, of step 1, read only what they cover."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int = 0) -> None:
        self.path, self.shape, self.dtype, self.offset, self.ndim = path, shape, dtype, offset, len(shape)

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> tuple["RawArray", bool]:
        """A .npy file of zeros, or the one that is there already, and whether it is new."""
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        array = cls(path, shape, dtype, header.tell())
        if is_new := not path.exists() or path.stat().st_size != array.end:
            with open(path, "wb") as file:
                file.write(header.getvalue())
                file.truncate(array.end)
        return array, is_new

    def __getitem__(self, cut: slice | tuple[slice, ...]) -> np.ndarray:
        cuts = (*(cut if isinstance(cut, tuple) else (cut,)), *[slice(None)] * self.ndim)[: self.ndim]
        spans = [range(size)[part] for size, part in zip(self.shape, cuts, strict=True)]
        # Reading in runs along the first axis that is cut takes few calls, and wastes little.
        axis = next((i for i, span in enumerate(spans) if len(span) < self.shape[i]), 0)
        if axis == self.ndim - 1 > 1:
            axis -= 1
            blocks = [self[(*cuts[:axis], slice(i, i + 1))][..., cuts[-1]].copy() for i in spans[axis]]
            return np.concatenate(blocks, axis) if self.shape[axis] > 1 else self[:][cuts]
        outer, inner = math.prod(self.shape[:axis]), math.prod(self.shape[axis + 1 :])
        block = np.empty((outer, len(spans[axis]) * inner), self.dtype)
        with open(self.path, "rb") as file:
            for i, run in enumerate(block):
                file.seek(self.offset + (i * self.shape[axis] + spans[axis].start) * inner * self.dtype.itemsize)
                if file.readinto(run.view(np.uint8).data) != run.nbytes:
                    raise ValueError(f"{self.path} ends early. It was cut or changed while it was read: copy it again.")
        block = block.reshape(*self.shape[:axis], len(spans[axis]), *self.shape[axis + 1 :])
        return block[(*[slice(None)] * (axis + 1), *cuts[axis + 1 :])]

    def write(self, start: int, values: np.ndarray) -> None:
        """Store values from the `start`th value on, and wait until they are on the disk."""
        with open(self.path, "r+b") as file:
            file.seek(self.offset + start * self.dtype.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8).data)
            file.flush()
            os.fsync(file.fileno())

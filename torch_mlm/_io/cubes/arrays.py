"""Arrays, tensors and .npy files, which say nothing of their layout. Those in chunks are read by the chunk."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError, flag
from ..axes import find_band_axis, looks_like_batch
from ..cf import packing_of
from ..cube import Cube, CubeFormat, from_array
from ..raw import RawArray
from ..reading import Choices
from ..source import File, as_numpy

_MOST_KEPT = 48 << 20  # bytes, as in the caches of GDAL and HDF5


def array_cube(source: Any, choices: Choices) -> Cube:
    """The bands are in the last axis, unless the user says otherwise or the array is clearly a batch (N, C, H, W)."""
    if choices.variable is not None:
        raise InputError("variable= names an array in a file, but the cube is an array already. Leave it out.")
    is_lazy = hasattr(source, "chunks")
    array = source if is_lazy else as_numpy(source, "The cube")
    is_batch = looks_like_batch(array) if choices.band_axis is None else False
    band_axis = 1 if is_batch else -1
    if choices.band_axis is not None:
        band_axis = choices.band_axis

    cube = from_array(array, band_axis)
    if is_lazy and hasattr(array, "attrs"):
        cube = cube.with_packing(packing_of(attributes_of(array), cube.dtype))
    if is_batch:
        cube.remarks.note(
            f"The shape {array.shape} was taken for a batch of images, with the bands in its second axis."
        )
    elif is_batch is None:
        cube.remarks.warn(
            f"The shape {array.shape} may be a batch of images (N, C, H, W), but the bands were taken to be in its "
            f"last axis. Set the band axis, {flag('band_axis')}, to 1, or to -1 if the last is right."
        )
    return with_read_ahead(cube, array, [axis for axis in range(array.ndim) if axis != band_axis % array.ndim])


def attributes_of(array: Any) -> Mapping[str, Any]:
    """Those of an array of Zarr or h5py, with what it holds where nothing was written, unless that is 0."""
    if np.dtype(array.dtype).kind not in "iuf":
        return array.attrs
    fill = getattr(array, "fillvalue", 0) or getattr(array, "fill_value", 0)
    return ChainMap(array.attrs, {"fill_value": fill}) if fill else array.attrs


def with_read_ahead(cube: Cube, array: Any, image_axes: Sequence[int]) -> Cube:
    """The cube, reading on to the end of each chunk and keeping that, so that the next tile need not compute it again.

    No chunk is touched that the asked rows do not lie in. `image_axes` are those of its `array`, in the cube's order.
    """
    # In its encoding, xarray lists the chunks of a file that it reads without dask. dask lists the size of each.
    chunks = getattr(array, "chunks", None) or getattr(array, "encoding", {}).get("chunks")
    if not chunks or len(chunks) != array.ndim or not image_axes:
        return cube
    height = int(np.max(chunks[image_axes[-2:][0]]))
    most_rows = _MOST_KEPT // (cube.columns * cube.bands * cube.dtype.itemsize)
    image_rows = cube.shape[-3] if len(cube.shape) > 2 else cube.rows
    kept_rows = range(0)
    kept = np.empty(0)

    def read(start: int, stop: int) -> np.ndarray:
        nonlocal kept_rows, kept
        if start not in kept_rows or stop > kept_rows.stop:
            left_in_image = -stop % image_rows
            left_in_chunk = -(image_rows - left_in_image) % height
            ahead = min(left_in_image, left_in_chunk, max(most_rows - (stop - start), 0))
            kept = cube.read(start, stop + ahead)
            kept_rows = range(start, stop + ahead)
        return kept[start - kept_rows.start : stop - kept_rows.start]

    return replace(cube, read=read)


class _MappedEachTime:
    """A file that is mapped anew for each read, so that its pages do not pile up in the process."""

    def __init__(self, path: Path, mapped: np.ndarray) -> None:
        self.path = path
        self.shape = mapped.shape
        self.ndim = mapped.ndim
        self.dtype = mapped.dtype

    def __getitem__(self, cut: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[cut])


def _claims_npy(file: File) -> bool:
    return file.start.startswith(b"\x93NUMPY") or file.suffix == ".npy"


def _read_npy(file: File, choices: Choices) -> Cube:
    mapped = np.load(file.path, mmap_mode="r", allow_pickle=False)
    band_axis = find_band_axis(mapped, choices.band_axis)
    if mapped.flags.c_contiguous and mapped.ndim and mapped.size:
        return from_array(RawArray(file.path, mapped.shape, mapped.dtype, mapped.offset), band_axis, format="NumPy")
    return from_array(_MappedEachTime(file.path, mapped), band_axis, format="NumPy")


NUMPY = CubeFormat(_claims_npy, _read_npy, takes=("band_axis",))

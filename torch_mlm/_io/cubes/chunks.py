"""Reading arrays that are computed or decompressed a whole chunk at a time, as dask's and Zarr's are."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..cube import Cube

_MOST_KEPT = 48 << 20  # bytes, as in the caches of GDAL and HDF5


def chunk_height(array: Any, band_axis: int | None) -> int | None:
    """How many of an image's rows a chunk holds, if the array has chunks."""
    encoding = getattr(array, "encoding", {})  # Here xarray lists the chunks of a file that it reads without dask.
    chunks = getattr(array, "chunks", None) or encoding.get("chunks")
    if not chunks or len(chunks) != array.ndim:
        return None
    image = [size for axis, size in enumerate(chunks) if band_axis is None or axis != band_axis % array.ndim]
    if not image:
        return None
    rows = image[-2] if len(image) > 1 else image[0]
    return int(np.max(rows))  # dask lists the size of each chunk.


def with_read_ahead(cube: Cube, height: int | None) -> Cube:
    """The cube, reading on to the end of each chunk and keeping that, so that the next tile need not compute it again.

    No chunk is touched that the asked rows do not lie in.
    """
    if height is None:
        return cube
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

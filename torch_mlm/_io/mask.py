"""Which pixels a user wants."""

from pathlib import Path
from typing import Any

import numpy as np

from .._paths import as_path, is_path
from .cube import Choices, Cube
from .cubes import open_cube
from .errors import reading
from .source import File, as_numpy

_EMIT_FLAGS = [0, 1, 2, 3, 4, 7]  # Cloud, cirrus, water, spacecraft, dilated cloud, and all together.


def read_image(source: Any) -> tuple[np.ndarray, Cube | None]:
    """A small raster's stored values, whole, with 0 for no-data. One band has no axis of its own."""
    path: Path = as_path(source)
    with reading(path):
        if (file := File(path)).suffix == ".npy":
            return np.load(path, allow_pickle=False), None
    try:
        image = open_cube(path, Choices("mask", -1) if file.start.startswith(b"\x89HDF") else Choices())
    except ValueError:
        image = open_cube(path, Choices())
    try:
        values = image.read(0, image.rows).reshape(image.shape)
    finally:
        image.close()
    values = np.where(np.isin(values, image.nodata), 0, values)
    return values[..., 0] if image.bands == 1 and values.ndim > 2 else values, image


def load_mask(source: Any, cube: Cube) -> np.ndarray | None:
    """(rows, columns), True where a pixel is to be used."""
    if source is None:
        return None
    mask = read_image(source)[0] if is_path(source) else as_numpy(source, "The mask")
    if is_path(source) and mask.shape[:-1] == cube.shape[:-1] and mask.shape[-1] >= 8:
        if np.isin(flags := np.nan_to_num(mask[..., _EMIT_FLAGS]).clip(0), (0, 1)).all():
            mask = ~flags.any(-1)
    if mask.shape != cube.shape[:-1] or mask.dtype.kind not in "biuf":
        raise ValueError(
            f"The mask must be True or False for each of {cube.shape[:-1]} pixels, but is {mask.dtype} {mask.shape}."
        )
    return ((mask != 0) & (mask == mask)).reshape(cube.rows, cube.columns)

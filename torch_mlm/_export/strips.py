"""A layer as it lies on the ground, in strips of rows that fit in memory.

Most images lie there as they are. An EMIT granule has a lookup table, which gives the sensor's row and column for each
pixel on the ground, counted from 1, or 0 where the sensor saw nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .layers import Layer, LayeredResult

STRIP_VALUES = 1 << 20


class Strip(NamedTuple):
    top: int  # its first row
    values: np.ndarray  # (bands, rows, columns), float32


def ground_size(layered: LayeredResult) -> tuple[int, int]:
    """Rows and columns."""
    if "lookup" in layered.arrays:
        return layered.arrays["lookup"].shape[1:]
    return layered.rows, layered.columns


def strip_height(layered: LayeredResult, layer: Layer) -> int:
    rows, columns = ground_size(layered)
    return min(rows, max(1, STRIP_VALUES // (columns * len(layer.bands))))


def strips(layered: LayeredResult, layer: Layer) -> Iterator[Strip]:
    rows, columns = ground_size(layered)
    height = strip_height(layered, layer)
    for top in range(0, rows, height):
        if "lookup" in layered.arrays:
            pixels = _look_up(layer, layered.arrays["lookup"][:, top : top + height], layered.columns)
        else:
            pixels = layer.read(slice(top * columns, (top + height) * columns))
        yield Strip(top, np.ascontiguousarray(pixels.T, np.float32).reshape(len(layer.bands), -1, columns))


def _look_up(layer: Layer, lookup: np.ndarray, sensor_columns: int) -> np.ndarray:
    """(pixels, bands) for a part of the lookup table (2, rows, columns)."""
    row, column = lookup.reshape(2, -1).astype(np.int64) - 1
    seen = (row >= 0) & (column >= 0)
    pixels = np.full((len(seen), len(layer.bands)), np.nan)
    if seen.any():
        numbers = (row * sensor_columns + column)[seen]
        first = numbers.min()
        pixels[seen] = layer.read(slice(first, numbers.max() + 1))[numbers - first]
    return pixels

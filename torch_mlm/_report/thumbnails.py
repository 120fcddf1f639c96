"""Maps at every few rows and columns. Each cell is one real pixel, never an average, so its values belong together."""

import math
from typing import NamedTuple

import numpy as np

from .._layers import Layer, LayeredResult
from .._mosaics import Placement

_VALUES_AT_ONCE = 1 << 20
_LEAST_BANDS = 16  # A layer is read as if it had so many bands, or one for each material, from which it may derive.


class Cells(NamedTuple):
    """The cells of a mosaic's thumbnail that a tile covers, and the tile's own rows and columns that they show."""

    where: tuple[slice, slice]
    rows: np.ndarray
    columns: np.ndarray


def cells_of(tile: Placement, step: int) -> Cells:
    """`pixelOf` in data.js finds the same pixel for a cell."""
    down, rows = _along_axis(tile.top, tile.height, tile.rows, step)
    across, columns = _along_axis(tile.left, tile.width, tile.columns, step)
    return Cells((down, across), rows, columns)


def _along_axis(start: float, length: float, pixels: int, step: int) -> tuple[slice, np.ndarray]:
    """A cell shows what lies under the centre of every `step`th pixel of the mosaic."""
    centres = np.arange(0.5, start + length, step)
    own = np.floor((centres - start) * pixels / length).astype(int)
    before = int((own < 0).sum())
    return slice(before, len(own)), own[before:].clip(max=pixels - 1)


def thumbnail(layered: LayeredResult, layer: Layer, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, bands) of a layer, at these rising rows and columns."""
    width = layered.columns
    rows_at_once = max(1, _VALUES_AT_ONCE // max(len(layered.result.names), _LEAST_BANDS) // width)
    values = np.empty((len(rows), len(columns), len(layer.bands)), np.float32)
    for strip in np.unique(rows // rows_at_once):
        here = rows // rows_at_once == strip
        first, last = rows[here][[0, -1]]
        block = layer.read(slice(first * width, (last + 1) * width)).reshape(-1, width, len(layer.bands))
        values[here] = block[np.ix_(rows[here] - first, columns)]
    return values


def composite(layered: LayeredResult, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, 3): the colours of the nearest pixels above and to the left that the result keeps."""
    step = layered.inferred["preview_steps"][1]
    return layered.arrays["composite"][:][np.ix_(rows // step, columns // step)].astype(np.float32)


def smallest_step(rows: int, columns: int, most_cells: int) -> int:
    """The least step between rows and columns that leaves at most so many cells, or else a single one."""
    step = 1
    while math.ceil(rows / step) * math.ceil(columns / step) > max(1, most_cells):
        step += 1
    return step

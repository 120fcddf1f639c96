"""The measured pixels that a result keeps for its report: all of a small scene, a regular grid of a large one."""

import math
from typing import Any

import numpy as np
import torch

from .._io.image import Input
from .._io.pixels import Tile

# These keep a report to a few megabytes.
_MOST_VALUES = 3_000_000
_MOST_PIXELS = 150_000

_RED_GREEN_BLUE = (640, 550, 470)  # nm
_NEAR_INFRARED = 900  # nm
_FALSE_COLOURS = (0.75, 0.45, 0.15)  # Where they lie among the bands, if those do not span the visible.


class Preview:
    """The array "preview" has whole spectra at every `step`th pixel. "composite" has colours at every `map_step`th."""

    def __init__(self, item: Input, used: np.ndarray, maps: int) -> None:
        self._images = len(item.dates or [None])  # Each date of a stack has the same grid.
        self._size = (item.rows // self._images, item.columns)
        wavelengths = item.wavelengths
        bands = int(used.sum())
        self.map_step = 1
        while self._pixels(self.map_step) > min(_MOST_PIXELS, _MOST_VALUES // 2 // maps):
            self.map_step += 1 + self.map_step // 8
        self.step = self.map_step
        while self._pixels(self.step) * bands > _MOST_VALUES:
            self.step += self.map_step
        self._colours = _colour_bands(bands, None if wavelengths is None else wavelengths[used])
        self.shapes = {"preview": (self._grid(self.step), (bands,)), "composite": (self._grid(self.map_step), (3,))}

    def _grid(self, step: int) -> tuple[int, int]:
        rows, columns = self._size
        return self._images * math.ceil(rows / step), math.ceil(columns / step)

    def _pixels(self, step: int) -> int:
        """Beyond the one that each image keeps at any step."""
        return math.prod(self._grid(step)) - self._images

    def write(self, arrays: dict[str, Any], rows: range, tile: Tile) -> None:
        X = tile.X.numpy() if len(tile.X) else np.zeros((1, tile.X.shape[1]))
        self._write(arrays["preview"], self.step, X, rows, tile.valid, slice(None))
        self._write(arrays["composite"], self.map_step, X, rows, tile.valid, self._colours)

    def _write(self, array: Any, step: int, X: np.ndarray, rows: range, valid: np.ndarray, bands: Any) -> None:
        """X holds the valid pixels of these rows."""
        place_in_X = np.where(valid, valid.cumsum() - 1, -1).reshape(len(rows), -1)
        height, _ = self._size
        kept = place_in_X[np.arange(rows.start, rows.stop) % height % step == 0, ::step].ravel()
        pixels = X[kept, bands] if isinstance(bands, slice) else X[kept[:, None], bands]
        values = torch.from_numpy(pixels).float().half().numpy()  # numpy's own conversion is slow.
        values[kept < 0] = np.nan
        image, row = divmod(rows.start, height)
        first_row = image * math.ceil(height / step) + math.ceil(row / step)
        array.write(first_row * self._grid(step)[1] * values.shape[1], values)


def _colour_bands(bands: int, wavelengths: np.ndarray | None) -> list[int]:
    if wavelengths is not None and wavelengths.min() < 520 and wavelengths.max() > 620:
        return [int(np.abs(wavelengths - colour).argmin()) for colour in _RED_GREEN_BLUE]
    colours = [round(share * (bands - 1)) for share in _FALSE_COLOURS]
    if wavelengths is not None:  # Plants are brightest in the near infrared, so that band is the green one.
        nearest = int(np.abs(wavelengths[colours] - _NEAR_INFRARED).argmin())
        colours.insert(1, colours.pop(nearest))
    return colours

"""The measured pixels that a result keeps for its report: all of a small scene, a regular grid of a large one."""

from typing import Any

import numpy as np
import torch

from .._io.pixels import Tile

_MOST_VALUES = 3_000_000
_MOST_PIXELS = 150_000


class Preview:
    def __init__(self, rows: int, columns: int, used: np.ndarray, wavelengths: np.ndarray | None, maps: int) -> None:
        self._size, bands = (rows, columns), int(used.sum())
        self.map_step = 1
        while np.prod(self._grid(self.map_step)) > min(_MOST_PIXELS, _MOST_VALUES // 2 // maps):
            self.map_step += 1 + self.map_step // 8
        self.step = self.map_step
        while np.prod(self._grid(self.step)) * bands > _MOST_VALUES:
            self.step += self.map_step
        colours = [round(share * (bands - 1)) for share in (0.75, 0.45, 0.15)]
        if wavelengths is not None and wavelengths[used].min() < 520 and wavelengths[used].max() > 620:
            colours = [int(np.abs(wavelengths[used] - nm).argmin()) for nm in (640, 550, 470)]
        self._parts: dict[str, tuple[int, Any]] = {
            "preview": (self.step, slice(None)),
            "composite": (self.map_step, colours),
        }
        self.shapes = {"preview": (self._grid(self.step), (bands,)), "composite": (self._grid(self.map_step), (3,))}

    def _grid(self, step: int) -> tuple[int, int]:
        return -(-self._size[0] // step), -(-self._size[1] // step)

    def write(self, arrays: dict[str, Any], rows: range, tile: Tile) -> None:
        position = np.where(tile.valid, tile.valid.cumsum() - 1, -1).reshape(len(rows), -1)
        for name, (step, bands) in self._parts.items():
            kept = position[-rows.start % step :: step, ::step].ravel()
            X = tile.X.numpy() if len(tile.X) else np.zeros((1, tile.X.shape[1]))
            X = X[np.ix_(kept, bands)] if isinstance(bands, list) else X if step == 1 and tile.valid.all() else X[kept]
            values = torch.from_numpy(X.astype(np.float32)).half().numpy()
            values[kept < 0] = np.nan
            arrays[name].write(-(-rows.start // step) * self._grid(step)[1] * values.shape[1], values)

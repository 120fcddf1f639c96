"""From stored values to usable pixels, tile by tile."""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.extremes import extremes
from .cube import Cube
from .encoding import Encoding, wanted_pixels
from .scale import HIGHEST, LOWEST


class Tile(NamedTuple):
    """Some rows of the image."""

    X: Tensor  # (valid pixels, used bands), reflectance. It may be the caller's memory: never write to it.
    valid: np.ndarray  # (all pixels,)
    counts: Counter[str]


class Pixels:
    """A cube with its mask and encoding, read tile by tile."""

    def __init__(self, cube: Cube, mask: np.ndarray | None, encoding: Encoding, dtype: torch.dtype) -> None:
        self.cube, self.mask, self.encoding, self.dtype = cube, mask, encoding, dtype

    def read(self, start: int, stop: int) -> Tile:
        cube, used = self.cube, self.encoding.used
        gain, offset = self.encoding.gain[used], self.encoding.offset[used]
        scaled = (gain != 1).any() or offset.any()
        X = self._gather(cube.read(start, stop), scaled)
        low, high, negative, above = extremes(X)
        valid = (
            wanted_pixels(cube, self.mask, start, stop)
            & np.isfinite(low)
            & np.isfinite(high)
            & ((low != 0) | (high != 0))
        )
        valid &= (low >= cube.limits[0]) & (high <= cube.limits[1])
        for fill in self.encoding.fills:
            suspects = np.flatnonzero(valid & (low <= fill) & (high >= fill))
            valid[suspects] = ~(X[suspects] == fill).any(1).numpy()
        if scaled:
            if (gain == gain[0]).all() and not offset.any() and gain[0] > 0:
                X.div_(1 / gain[0])
            else:
                X.mul_(torch.from_numpy(gain).to(X)).add_(torch.from_numpy(offset).to(X))
            low, high, negative, above = extremes(X)
        wild = valid & ((low < LOWEST) | (high > HIGHEST))
        valid &= ~wild
        counts = Counter(pixels=len(valid), masked=int((~valid).sum()), impossible=int(wild.sum()))
        counts.update(negative=int(negative[valid].sum()), above_one=int(above[valid].sum()))
        return Tile(X if valid.all() else X[torch.from_numpy(valid)], valid, counts)

    def _gather(self, block: np.ndarray, copy: bool) -> Tensor:
        """The used bands as (pixels, bands)."""
        used, dtype = self.encoding.used, np.dtype(str(self.dtype).removeprefix("torch."))
        if block.dtype == dtype and block.flags.c_contiguous and block.flags.aligned and used.all():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The given NumPy array is not writable")
                X = torch.from_numpy(block.reshape(-1, len(used)))
            return X.clone() if copy else X
        X = torch.empty(*block.shape[:2], int(used.sum()), dtype=self.dtype)
        edges, column = np.flatnonzero(np.diff(np.concatenate([[0], used, [0]]))).reshape(-1, 2), 0
        with np.errstate(over="ignore", invalid="ignore"):
            for start, stop in edges:
                X.numpy()[..., column : column + stop - start] = block[..., start:stop]
                column += stop - start
        return X.flatten(0, 1)

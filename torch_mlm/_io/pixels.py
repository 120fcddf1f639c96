"""From stored values to usable pixels, tile by tile."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._solvers.threads import for_each
from .bands import runs_of
from .cube import Cube
from .encoding import Encoding
from .probe import wanted_pixels
from .scale import HIGHEST, LOWEST

_CACHED_VALUES = 200_000  # So many are still in the cache when they are read again.
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


class Tile(NamedTuple):
    """Some rows of the image."""

    X: Tensor  # (valid pixels, used bands), reflectance. It may be the caller's memory: never write to it.
    valid: np.ndarray  # (all pixels,)
    counts: Counter[str]  # of "pixels", "masked" and "impossible" ones, and of "negative" values and those "above_one"


@dataclass
class TileReader:
    """A cube with its mask and its encoding, read tile by tile."""

    cube: Cube
    mask: np.ndarray | None
    encoding: Encoding
    dtype: torch.dtype

    def read(self, start: int, stop: int) -> Tile:
        gain = self.encoding.gain[self.encoding.used]
        offset = self.encoding.offset[self.encoding.used]
        row_offsets = self.encoding.row_offsets
        is_scaled = bool((gain != 1).any() or offset.any()) or row_offsets is not None
        X = self._used_bands(self.cube.read(start, stop), writable=is_scaled)

        low, high = _extremes(X)
        valid = wanted_pixels(self.cube, self.mask, range(start, stop)) & self._hold_data(X, low, high)
        if is_scaled:
            _unpack(X, gain, offset)
            if row_offsets is not None:
                X.add_(torch.from_numpy(row_offsets[start:stop].repeat(self.cube.columns)).to(X).unsqueeze(1))
            low, high = _extremes(X)
        impossible = valid & ((low < LOWEST) | (high > HIGHEST))
        valid &= ~impossible

        counts = Counter(
            pixels=len(valid),
            masked=int((~valid).sum()),
            impossible=int(impossible.sum()),
            negative=_count(X, valid & (low < 0), lambda rows: rows < 0),
            above_one=_count(X, valid & (high > 1), lambda rows: rows > 1),
        )
        return Tile(X if valid.all() else X[torch.from_numpy(valid)], valid, counts)

    def _hold_data(self, stored: Tensor, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """True for each pixel that has no gap or fill value. `low` and `high` are its least and greatest values."""
        valid = np.isfinite(low) & np.isfinite(high) & (low >= self.cube.limits[0]) & (high <= self.cube.limits[1])
        for blank in self.encoding.blanks:
            valid &= (low != blank) | (high != blank)
        for fill in self.encoding.fills:
            suspects = np.flatnonzero(valid & (low <= fill) & (high >= fill))
            valid[suspects] = ~(stored[suspects] == fill).any(1).numpy()
        return valid

    def _used_bands(self, block: np.ndarray, writable: bool) -> Tensor:
        """(pixels, used bands). Unless it must be `writable`, it shares the block's memory where it can."""
        used = self.encoding.used
        is_plain = block.dtype == _NUMPY_TYPES[self.dtype] and block.flags.c_contiguous and block.flags.aligned
        if is_plain and used.all():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The given NumPy array is not writable")
                X = torch.from_numpy(block.reshape(-1, len(used)))
            return X.clone() if writable else X

        X = torch.empty(*block.shape[:2], int(used.sum()), dtype=self.dtype)
        filled = 0
        with np.errstate(over="ignore", invalid="ignore"):
            for run in runs_of(used):  # Slices are copied several times faster than a choice of bands.
                X.numpy()[..., filled : filled + len(run)] = block[..., run.start : run.stop]
                filled += len(run)
        return X.flatten(0, 1)


def _extremes(X: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's least and greatest value. Both are NaN if it has any."""
    found = for_each(lambda rows: torch.stack([rows.amin(1), rows.amax(1)]), X.split(_CACHED_VALUES // X.shape[1] + 1))
    low, high = torch.cat(found, 1).numpy()
    return low, high


def _count(X: Tensor, pixels: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> int:
    """How many values of these pixels pass the test."""
    return int(np.count_nonzero(test(X.numpy()[pixels])))


def _unpack(X: Tensor, gain: np.ndarray, offset: np.ndarray) -> None:
    """Turn stored values into reflectance, in place."""
    if (gain == gain[0]).all() and gain[0] > 0 and not offset.any():
        X.div_(1 / gain[0])  # Dividing by 10,000 rounds once, as a user's own division would.
    else:
        X.mul_(torch.from_numpy(gain).to(X)).add_(torch.from_numpy(offset).to(X))

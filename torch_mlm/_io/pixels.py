"""From stored values to usable pixels: which bands, which pixels, and on what scale."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cube import Choices, Cube, flag
from .open import as_numpy, is_path, open_cube
from .scale import HIGHEST, LOWEST, bright_level, infer_scale, refuse_radiance

_PROBED = 4096  # Pixels from which the scale and the dead bands are inferred.
_LEVELLED = 512  # About so many of them give the level of the values.


class Tile(NamedTuple):
    """Some rows of the image."""

    X: Tensor  # (valid pixels, used bands), reflectance. It may be the caller's memory: never write to it.
    valid: np.ndarray  # (all pixels,)
    counts: Counter[str]


@dataclass
class Encoding:
    """How a cube's values become reflectance."""

    gain: np.ndarray  # (bands,)
    offset: np.ndarray
    used: np.ndarray
    scale_from: str  # "file", "user" or "inferred"
    notes: list[str]


def load_mask(source: Any, cube: Cube) -> np.ndarray | None:
    """(rows, columns), True where a pixel is to be used."""
    if source is None:
        return None
    if is_path(source) and Path(source).suffix.lower() == ".npy":
        source = np.load(Path(source).expanduser(), allow_pickle=False)
    elif is_path(source):
        image = open_cube(source, Choices())
        source = image.read(0, image.rows).reshape(image.shape)
        source = np.where(np.isin(source, image.nodata), 0, source)[..., 0] if image.bands == 1 else source
    mask = as_numpy(source, "The mask")
    if mask.shape != cube.shape[:-1] or mask.dtype.kind not in "biuf":
        raise ValueError(
            f"The mask must be True or False for each of {cube.shape[:-1]} pixels, but is {mask.dtype} {mask.shape}."
        )
    return ((mask != 0) & (mask == mask)).reshape(cube.rows, cube.columns)


def choose_bands(ranges: Any, cube: Cube) -> np.ndarray:
    """From booleans, or text such as "400-1300,1500-1750nm" or "1-100,120" (band numbers, counted from 1)."""
    if ranges is None:
        return np.ones(cube.bands, bool)
    if not isinstance(ranges, str):
        if (chosen := as_numpy(ranges, "bands")).dtype != bool or chosen.shape != (cube.bands,):
            raise ValueError(f'bands must be {cube.bands} booleans, or ranges such as "400-1300nm" or "1-100".')
        return chosen
    unit, chosen = re.search("nm|[uµμ]m", ranges), np.zeros(cube.bands, bool)
    if unit and cube.wavelengths is None:
        raise ValueError(f"The cube lists no wavelengths. Give band numbers, or set {flag('wavelengths')}.")
    axis = np.arange(1, cube.bands + 1) if cube.wavelengths is None or not unit else cube.wavelengths
    for part in re.split("[,;]", re.sub(r"nm|[uµμ]m|\s", "", ranges)):
        found = re.fullmatch(r"(\d+\.?\d*)(?:[-–:](\d+\.?\d*))?", part)
        low, high = (float(end) for end in (found[1], found[2] or found[1])) if found else (1.0, 0.0)
        if low > high or not (unit or 1 <= low <= high <= cube.bands):
            raise ValueError(
                f'{part!r} is no range of bands. Write numbers from 1 to {cube.bands}, as in "1-50,60-90", or '
                'wavelengths with their unit, as in "400-1300,1500-1750nm".'
            )
        factor = 1000 if unit and unit[0] != "nm" else 1
        chosen |= (axis >= low * factor) & (axis <= high * factor)
    return chosen


def describe_bands(chosen: np.ndarray) -> str:
    """As band numbers, the way `choose_bands` reads them."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], chosen, [0]]))).reshape(-1, 2)
    return ",".join(str(stop) if start + 1 == stop else f"{start + 1}-{stop}" for start, stop in edges)


def probe_rounds(cube: Cube) -> Iterator[list[range]]:
    """Strips of rows, first a few spread over the image, then ever more between them, until all are seen."""
    height = -(-_PROBED // 16 // cube.columns)
    count = -(-cube.rows // height)
    step = next(s for s in range(int(count * 0.618), 2 * count) if math.gcd(s, count) == 1)
    for first in range(0, count, 16):
        strips = sorted((count // 2 + i * step) % count for i in range(first, min(first + 16, count)))
        yield [range(i * height, min((i + 1) * height, cube.rows)) for i in strips]


def _fills(cube: Cube) -> np.ndarray:
    """The no-data values as the cube's type holds them. Zero is a reflectance too, and marks only all-zero pixels."""
    with np.errstate(over="ignore"):
        fills = np.array([v for v in cube.nodata if v != 0 and v == v], cube.dtype if cube.dtype.kind == "f" else float)
    return fills.astype(float)


def probe(cube: Cube, mask: np.ndarray | None, rows: range) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and stored values of some pixels in these rows that hold anything, NaN where they are fill."""
    block = cube.read(rows.start, rows.stop).reshape(-1, cube.bands)
    peaks = np.fmax.reduce(block, 1)
    index = np.flatnonzero(_wanted(cube, mask, rows.start, rows.stop) & (peaks == peaks) & block.any(1))
    index = index[:: len(index) // (_PROBED // 8) + 1]
    values = block[index].astype(float)
    values[np.isin(values, _fills(cube)) | (np.abs(values) > 1e30) | np.isin(values, (-9999, -32768, 65535))] = np.nan
    holding = ((values > 0) | (values < 0)).any(1)
    return index[holding] + rows.start * cube.columns, values[holding]


def _wanted(cube: Cube, mask: np.ndarray | None, start: int, stop: int) -> np.ndarray:
    wanted = np.ones((stop - start) * cube.columns, bool) if mask is None else mask[start:stop].ravel()
    return wanted if cube.held is None else wanted & cube.held(start, stop).ravel()


def infer_encoding(cube: Cube, stored: np.ndarray, scale: float | None, chosen: np.ndarray) -> Encoding:
    """From the probed pixels' stored values."""
    good, notes = chosen & (True if cube.good is None else cube.good), []
    if cube.good is not None and not cube.good.all():
        notes.append(f"The file marks {int((~cube.good).sum())} bands as bad: {describe_bands(~cube.good)}.")
    positive = stored > 0
    if positive.any() and not (lit := (positive & good).any(1)).all():
        stored = stored[lit]
    if len(stored) == 0 and good.any():
        raise ValueError("No pixel is usable: each is masked, NaN, no-data or all zero. Check the cube and the mask.")
    low, high = np.fmin.reduce(stored, 0, initial=np.inf), np.fmax.reduce(stored, 0, initial=-np.inf)
    filled = (low == high) & ((low <= 0) | (low == 32767)) & (len(stored) >= 16) & (low < high.max(initial=0)).any()
    dead = good & ((np.isnan(stored).sum(0) >= 0.9 * len(stored)) | (filled & (cube.bands > 4)))
    if dead.any():
        notes.append(f"{int(dead.sum())} bands hold no data and were dropped: {describe_bands(dead)}.")
    used = good & ~dead
    if not used.any():
        raise ValueError(f"No band is left to use: each is bad, empty or outside {flag('bands')}.")
    for name, values in (("gains", np.asarray(cube.gain)), ("offsets", np.asarray(cube.offset))):
        if np.size(values) not in (1, cube.bands):
            raise ValueError(f"The cube has {cube.bands} bands, but lists {np.size(values)} {name}. Correct the list.")
    ones, values = np.ones(cube.bands), stored[:: len(stored) // _LEVELLED | 1, used]
    gain, offset, source = ones * (1.0 if cube.gain is None else cube.gain), ones * cube.offset, "file"
    if scale is not None:
        gain, offset, source = ones / scale, 0 * ones, "user"
    else:
        wavelengths = None if cube.wavelengths is None else cube.wavelengths[used]
        refuse_radiance(values * gain[used] + offset[used], wavelengths, cube.units)
        if (gain == 1).all() and not offset.any():
            advice = f"If they are reflectance on another scale, set {flag('scale')}."
            gain, source = ones / infer_scale(values, "The cube's values", advice), "inferred"
    level = bright_level(values * gain[used] + offset[used])
    if not 1e-3 * (source != "inferred") < level <= 1.6:
        raise ValueError(
            f"On the scale that {'you' if source == 'user' else 'the file'} gave, the cube's values reach {level:.4g}, "
            f"which cannot be reflectance. Set {flag('scale')} to the stored value of a white surface."
        )
    return Encoding(gain, offset, used, source, notes)


class Pixels:
    """A cube with its mask and encoding, read tile by tile."""

    def __init__(self, cube: Cube, mask: np.ndarray | None, encoding: Encoding, dtype: torch.dtype) -> None:
        self.cube, self.mask, self.encoding, self.dtype = cube, mask, encoding, dtype

    def read(self, start: int, stop: int, count: bool = True) -> Tile:
        cube, used = self.cube, self.encoding.used
        gain, offset = self.encoding.gain[used], self.encoding.offset[used]
        scaled = (gain != 1).any() or offset.any()
        X = self._gather(cube.read(start, stop), scaled)
        low, high = X.amin(1).numpy(), X.amax(1).numpy()
        valid = (
            _wanted(cube, self.mask, start, stop) & np.isfinite(low) & np.isfinite(high) & ((low != 0) | (high != 0))
        )
        for fill in _fills(cube):
            suspects = np.flatnonzero(valid & (low <= fill) & (high >= fill))
            valid[suspects] = ~(X[suspects] == fill).any(1).numpy()
        if scaled:
            if (gain == gain[0]).all() and not offset.any() and gain[0] > 0:
                X.div_(1 / gain[0])
                low, high = low * gain[0], high * gain[0]
            else:
                X.mul_(torch.from_numpy(gain).to(X)).add_(torch.from_numpy(offset).to(X))
                low, high = X.amin(1).numpy(), X.amax(1).numpy()
        wild = valid & ((low < LOWEST) | (high > HIGHEST))
        valid &= ~wild
        counts = Counter(pixels=len(valid), masked=int((~valid).sum()), impossible=int(wild.sum()))
        if count:
            values = X.numpy()
            for name, rows, test, limit in (("negative", low < 0, np.less, 0), ("above_one", high > 1, np.greater, 1)):
                rows &= valid
                whole = valid.all() and rows.mean() > 0.2
                counts[name] = int(np.count_nonzero(test(values if whole else values[rows], limit)))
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

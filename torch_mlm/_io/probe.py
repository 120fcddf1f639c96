"""A first look at a cube: a few thousand of its pixels, from strips of rows that are spread over it."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.ranks import Ranks
from .._common.sample import Sample
from .cube import Cube

_STRIPS_IN_ROUND = 16
_STRIP_PIXELS = 256  # A strip has at least so many.
# How much is taken from one strip, and how much is enough in all. With many bands, the limits on values hold first.
_PIXELS_FROM_STRIP, _VALUES_FROM_STRIP = 512, 1 << 17
_ENOUGH_PIXELS, _ENOUGH_VALUES = 2000, 1 << 19
GOLDEN_SECTION = 0.618  # Steps of this share of a cycle leave the most even gaps, wherever one stops.
# Fill values that files often leave unstated. They must not decide the scale.
_USUAL_FILLS = (-9999, -32768, 65535)
_HUGE = 1e30


class _Probed(NamedTuple):
    """What one strip gave."""

    numbers: np.ndarray  # the pixels' in the cube
    stored: np.ndarray  # (pixels, bands), NaN for a fill value
    has_data: bool  # whether any pixel held something before the masks were applied
    has_clear_data: bool  # whether any did after the file's own mask, but before the user's


def probe(cube: Cube, mask: np.ndarray | None, ranks: Ranks) -> Sample:
    """The stored values of usable pixels, the same on every rank. Each rank reads only the rows that are its own."""
    own_rows = ranks.share(cube.rows)
    enough = min(_ENOUGH_PIXELS, _ENOUGH_VALUES // cube.bands)
    strips: list[_Probed] = []
    for round_of_rows in _rounds(range(cube.rows), cube.columns):
        own = [range(max(rows.start, own_rows.start), min(rows.stop, own_rows.stop)) for rows in round_of_rows]
        for from_rank in ranks.each(partial(_read_strips, cube, mask, own)):
            strips += from_rank
        if sum(len(strip.numbers) for strip in strips) >= enough:
            break
    index = np.concatenate([strip.numbers for strip in strips])
    if not len(index):
        raise InputError(f"No pixel is usable: {_why_none(cube, strips)}")
    stored = np.concatenate([strip.stored for strip in strips])
    order = index.argsort()
    return Sample(index[order], stored[order])


def probe_rows(cube: Cube, mask: np.ndarray | None, rows: range, is_quick: bool) -> np.ndarray:
    """The stored values of some usable pixels in these rows, if there are any: from a round of strips, or from one."""
    strips = next(_rounds(rows, cube.columns))
    strips = strips[len(strips) // 2 :][:1] if is_quick else strips
    return np.concatenate([strip.stored for strip in _read_strips(cube, mask, strips)])


def _why_none(cube: Cube, strips: list[_Probed]) -> str:
    if any(strip.has_clear_data for strip in strips):
        return (
            f"the mask leaves out all that hold data. Either the scene is wholly cloudy, or {flag('mask')} is "
            "inverted: it must be true where the ground is to be unmixed."
        )
    if cube.cloud_flags and any(strip.has_data for strip in strips):
        flags = " and ".join(cube.cloud_flags)
        return f"the scene is wholly cloudy, since {flags} flags all of it as cloud or shadow. Take another date."
    return "each is masked, NaN, no-data or all zero. Check the cube and the mask."


def _rounds(rows: range, columns: int) -> Iterator[list[range]]:
    """Strips of rows: first a few from all over the image, then ever more between them, until all are seen."""
    height = math.ceil(_STRIP_PIXELS / columns)
    count = math.ceil(len(rows) / height)
    # A step that shares no factor with the count comes to every strip once.
    step = next(step for step in range(int(count * GOLDEN_SECTION), 2 * count) if math.gcd(step, count) == 1)
    for first in range(0, count, _STRIPS_IN_ROUND):
        turns = range(first, min(first + _STRIPS_IN_ROUND, count))
        strips = sorted((count // 2 + turn * step) % count for turn in turns)
        yield [rows[strip * height : (strip + 1) * height] for strip in strips]


def _read_strips(cube: Cube, mask: np.ndarray | None, strips: list[range]) -> list[_Probed]:
    return [_read_strip(cube, mask, rows) for rows in strips if rows]


def _read_strip(cube: Cube, mask: np.ndarray | None, rows: range) -> _Probed:
    block = cube.read(rows.start, rows.stop).reshape(-1, cube.bands)
    fills = stated_fills(cube)
    spectra = block[:, ~cube.is_layer] if cube.is_layer.any() else block  # A layer may have values beyond the image.
    peaks = np.fmax.reduce(spectra, 1)
    with_data = ~np.isnan(peaks) & spectra.any(1)
    clear = with_data & wanted_pixels(cube, None, rows)
    index = np.flatnonzero(clear if mask is None else clear & mask[rows.start : rows.stop].ravel())
    index = index[:: len(index) // min(_PIXELS_FROM_STRIP, _VALUES_FROM_STRIP // cube.bands) + 1]

    stored = block[index].astype(float)
    stored[np.isin(stored, [*fills, *_USUAL_FILLS]) | (np.abs(stored) > _HUGE)] = np.nan
    stored[(stored < cube.limits[0]) | (stored > cube.limits[1])] = np.nan
    kept = np.nan_to_num(stored[:, ~cube.is_layer]).any(1)
    no_fill = ~np.isin(peaks, [*fills, *_USUAL_FILLS])
    return _Probed(
        numbers=index[kept] + rows.start * cube.columns,
        stored=stored[kept],
        has_data=bool((with_data & no_fill).any()),
        has_clear_data=mask is not None and bool((clear & no_fill).any()),
    )


def stated_fills(cube: Cube) -> np.ndarray:
    """The no-data values, rounded as the cube's type holds them. Zero is left out, since it is a reflectance too."""
    values = [value for value in cube.nodata if value != 0 and not math.isnan(value)]
    with np.errstate(over="ignore"):
        return np.array(values, cube.dtype if cube.dtype.kind == "f" else float).astype(float)


def wanted_pixels(cube: Cube, mask: np.ndarray | None, rows: range) -> np.ndarray:
    """True for each pixel of these rows that neither the file's mask nor the user's leaves out."""
    wanted = np.ones(len(rows) * cube.columns, bool)
    if mask is not None:
        wanted &= mask[rows.start : rows.stop].ravel()
    if cube.unmasked is not None:
        wanted &= cube.unmasked(rows.start, rows.stop).ravel()
    return wanted

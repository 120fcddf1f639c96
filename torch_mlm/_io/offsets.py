"""Sentinel-2's offset, where it is missing, applied twice, or in only some of a run's images.

Sentinel-2 has added 1,000 to its values since 2022. Some catalogues take that off again, and few stacks say whether
theirs did. It shows in the darkest values, which in most scenes are near 0, but not in a desert or under cloud.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.errors import flag
from .._common.sample import Sample, some_rows
from .cube import Cube
from .probe import probe_rows
from .scale import EXACT, MOST_STACKED_BANDS, Scale, Trial
from .sensors import SENTINEL_OFFSET

_FEWEST_PIXELS = 16
_DARKEST_SHARE = 0.005
_RAISED_FLOOR = 0.09  # the offset, less its noise
_FIRST_DAY = "2022-01-25"  # of processing baseline 04.00
_SEASONAL_DRIFT = 0.035  # The darkest values of one ground differ by up to this from date to date.
_PROBED_SPECTRA = 256  # of each date, to try known spectra on
_FAR_BETTER = 2.0  # Known spectra decide if they fit so many times better one way.
# An offset was applied twice if, in some band, this share of the pixels lies below 0 by this share of the offset.
_SUNKEN_PIXELS, _SUNKEN_DEPTH = 0.05, 0.3


@dataclass(eq=False)
class Acquisition:
    """One date of a cube that may hide the offset."""

    name: str
    pixels: np.ndarray  # (some, bands) of reflectance, with NaN in the unused bands
    floor: float  # its `dark_floor`
    date: str | None
    ground: object  # It is equal for images of the same place.
    is_sentinel_2: bool
    was_offset: bool | None  # as its processing baseline says, although a catalogue may have taken it off since

    @property
    def is_raised(self) -> bool:
        return self.floor >= _RAISED_FLOOR


class Finding(NamedTuple):
    proof: str | None = None  # what shows that an image has the offset, as the end of a sentence
    is_in_doubt: bool = False


def acquisitions_of(
    cube: Cube, label: str, mask: np.ndarray | None, probed: Sample, gain: np.ndarray
) -> list[Acquisition]:
    """Each date of a cube. `gain` would make reflectance of its values, and is NaN in the unused bands."""
    count = math.prod(cube.shape[:-3])
    rows = cube.rows // count
    steps = probed.index // (rows * cube.columns)
    seen = [probed.pixels[steps == step] * gain for step in range(count)]
    is_sentinel_2 = cube.sensor == "sentinel2"
    if count > 1 and (is_sentinel_2 or any(dark_floor(pixels) >= _RAISED_FLOOR for pixels in seen)):
        for step in range(count):  # The probe of the whole stack has seen little of each date, and nothing of some.
            for is_quick in (True, False):
                if not dark_floor(seen[step]) < _RAISED_FLOOR:
                    seen[step] = probe_rows(cube, mask, range(step * rows, (step + 1) * rows), is_quick) * gain

    dates = cube.stack.dates if cube.stack and len(cube.stack.dates) == count else [cube.date] * count
    names = [label] if count == 1 else [date or f"image {step}" for step, date in enumerate(dates, 1)]
    place = cube.stack.place if cube.stack else cube.place
    ground = (place.transform, cube.shape[-3:]) if place.transform else object()
    stated = cube.was_offset if len(cube.was_offset) == count else [None] * count
    return [
        Acquisition(name, some_rows(pixels, _PROBED_SPECTRA), dark_floor(pixels), date, ground, is_sentinel_2, was)
        for name, pixels, date, was in zip(names, seen, dates, stated, strict=True)
    ]


def offset_advice(bands: int) -> str:
    """Sentences to append to a message, if a cube of so many bands could be a satellite's stack."""
    if bands > MOST_STACKED_BANDS:
        return ""
    return (
        f" Sentinel-2 since 2022 needs {flag('offset')} of -0.1, and Landsat Collection 2 needs {flag('sensor')}, "
        "such as landsat8. An offset of 0 says that there is none."
    )


def dark_floor(pixels: np.ndarray) -> float:
    """The level below which hardly a value lies, or NaN if there are too few to tell. Zeros are gaps."""
    positive = pixels[pixels > 0]
    if len(pixels) < _FEWEST_PIXELS or not positive.size:
        return np.nan
    return 0.0 if np.nanmin(pixels) < 0 else float(np.quantile(positive, _DARKEST_SHARE, method="lower"))


def proof_of_offset(image: Acquisition, run: Sequence[Acquisition], spectra: np.ndarray | None) -> Finding:
    """For an image whose darkest values are raised. Known spectra count first, then its file, then the other dates."""
    if image.was_offset is False:
        return Finding()
    if spectra is not None and (trial := Trial(image.pixels, spectra)).is_possible:
        as_it_is, lowered = trial.misfit(Scale(1)), trial.misfit(Scale(1, SENTINEL_OFFSET))
        if as_it_is > _FAR_BETTER * lowered and (image.is_sentinel_2 or lowered <= EXACT):
            return Finding("the known spectra fit far better without it")
        if lowered > _FAR_BETTER * as_it_is:
            return Finding()
    if image.was_offset:
        return Finding("its processing baseline has it")

    unraised = [other for other in run if other.floor < _RAISED_FLOOR]
    is_early = image.date is not None and image.date < _FIRST_DAY
    gaps = [image.floor - other.floor for other in unraised if other.ground == image.ground]
    if gaps and not is_early and abs(np.median(gaps) + SENTINEL_OFFSET) <= _SEASONAL_DRIFT:
        return Finding("its darkest values lie that far above the other dates'")
    is_harmonised = any((other.date or "") >= _FIRST_DAY for other in unraised)
    if image.is_sentinel_2 and image.date and not is_early and not is_harmonised:
        return Finding("it is of a date since January 2022, and hardly a value is below it")
    return Finding(is_in_doubt=True)


def is_applied_twice(stored: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> bool:
    """The arrays hold the used bands alone."""
    if len(stored) < _FEWEST_PIXELS or len(gain) > MOST_STACKED_BANDS or offset.max() >= 0:
        return False
    sunken = (stored > 0) & (stored * gain + offset < _SUNKEN_DEPTH * offset)
    return bool(sunken.mean(0).max() >= _SUNKEN_PIXELS)

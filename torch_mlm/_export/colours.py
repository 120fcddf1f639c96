"""A colour for each material or class. It follows from the spectra and the names alone, so every tile agrees on it."""

import colorsys
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_GOLDEN_SECTION = 0.618  # Steps of this size stay distinct for longest.
_RED, _NEAR_INFRARED, _NEAR = 670, 850, 50  # nm
_LEAFY = 0.55  # The least NDVI of green plants.
_DARK = 0.06  # Water reflects less in the near infrared, and less than in the red.
_PLANT_WORDS = r"(?<![a-z])(green|gv|pv|veg|grass|tree|forest|crop|lea[fv]|plant|shrub|canopy|meadow|lawn)"
_DRY_WORDS = r"dry|dead|non|npv|litter|senesc|brown|paint|roof|artificial"
_WATER_WORDS = r"(?<![a-z])(water|lake|river|sea|ocean|pond)(?![a-z])"


class _Palette(NamedTuple):
    first: tuple[str, ...]
    hues: tuple[float, float]  # of any further ones


_PLANTS = _Palette(("#2ca02c", "#0b5d1e", "#8fd694", "#7a9a01", "#1b9e77"), (0.22, 0.42))
_WATER = _Palette(("#1f77b4", "#12a5b5", "#1b2a6b"), (0.52, 0.64))
_OTHERS = _Palette(
    ("#e8730c", "#9467bd", "#8c564b", "#d62728", "#c9a400", "#d45fb0", "#6b6b6b", "#5c1f33", "#f2a488", "#c5b0d5"),
    (0.74, 1.14),
)


def colours_for(names: Sequence[str], spectra: np.ndarray, wavelengths: np.ndarray | None) -> list[str]:
    """Green is kept for green plants, and blue for water. `spectra` (names, bands) may have NaN in unused bands."""
    taken: Counter[_Palette] = Counter()
    colours = []
    for name, spectrum in zip(names, spectra, strict=True):
        palette = _palette_of(name.lower(), spectrum, wavelengths)
        colours.append(_member(palette, taken[palette]))
        taken[palette] += 1
    return colours


def _palette_of(name: str, spectrum: np.ndarray, wavelengths: np.ndarray | None) -> _Palette:
    if re.search(_WATER_WORDS, name):
        return _WATER
    if re.search(_PLANT_WORDS, name) and not re.search(_DRY_WORDS, name):
        return _PLANTS
    if wavelengths is None:
        return _OTHERS
    gaps = np.where(np.isfinite(spectrum), np.abs(wavelengths - [[_RED], [_NEAR_INFRARED]]), np.inf)
    red, infrared = spectrum[gaps.argmin(1)]
    if gaps.min(1).max() > _NEAR:
        return _OTHERS
    if infrared - red > _LEAFY * (infrared + red):
        return _PLANTS
    return _WATER if infrared < min(red, _DARK) else _OTHERS


def _member(palette: _Palette, number: int) -> str:
    if number < len(palette.first):
        return palette.first[number]
    low, high = palette.hues
    hue = low + (high - low) * (number * _GOLDEN_SECTION % 1)
    channels = colorsys.hsv_to_rgb(hue % 1, (0.85, 0.5)[number % 2], (0.9, 0.65, 0.45)[number % 3])
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)

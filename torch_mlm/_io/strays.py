"""What lies among reflectances although the file does not say so: fill values, an index or a temperature."""

from typing import NamedTuple

import numpy as np

from .._common.errors import flag
from .scale import MOST_STACKED_BANDS

_DEAD_SHARE = 0.9  # A band is dead if it has no data in this share of the pixels.
_FEWEST_PIXELS = 16  # that must agree before a band counts as constant
_FEWEST_FOR_FILLS = 5  # With fewer, a constant band or a flat spectrum is no rarity.
_LARGEST_INT16 = 32767
_FEWEST_FILLED = 3  # pixels
_NEARLY_FLAT = 0.1  # A pixel is near a flat spectrum if all its bands are within this share of that level.

_FEWEST_BANDS = 4  # With fewer, the others do not show what is usual.
_OTHER_UNITS = 50  # No surface is so many times brighter in one band than in the brightest of its others.
_INDEX_RANGE = 1.5  # An index lies within this of 0,
_LEAST_SCALED_LEVEL = 100  # and so stands out among bands that reach this.
_COMPARED_PIXELS = 64
_INDEX_SCALES = (1, 10_000)
_INDEX_ROUNDING = 2e-3
# Scaled as reflectance, Landsat's temperature is above the first of these. Most ground is below the second.
_THERMAL_LEVEL, _GROUND_LEVEL = 0.8, 0.5


class ConstantFill(NamedTuple):
    value: float
    pixels: np.ndarray  # True for each that has the value in every band

    @property
    def is_certain(self) -> bool:
        """A fraction such as 0.5 could also be the grey of a simulated scene."""
        return self.value < 0 or self.value.is_integer()

    @property
    def warning(self) -> str:
        found = f"Some pixels hold the same value, {self.value:g}, in every band."
        if self.is_certain:
            return f"{found} They were taken for a no-data fill, and masked."
        return f"{found} If they are a no-data fill, leave them out with {flag('mask')}."


def dead_bands(stored: np.ndarray) -> np.ndarray:
    """True for each band that has hardly any data in these pixels, or one value that is no reflectance."""
    pixels, bands = stored.shape
    empty = np.isnan(stored).sum(0) >= _DEAD_SHARE * pixels
    if pixels < _FEWEST_PIXELS or bands < _FEWEST_FOR_FILLS:
        return empty
    low = np.fmin.reduce(stored, 0, initial=np.inf)
    high = np.fmax.reduce(stored, 0, initial=-np.inf)
    filled = (low == high) & ((low <= 0) | (low == _LARGEST_INT16))
    has_other_values = (low < high.max(initial=0)).any()
    return empty | (filled & has_other_values)


def find_constant_fill(stored: np.ndarray) -> ConstantFill | None:
    """The value that several pixels have in every band, unless other pixels come close to it.

    A real grey surface has such neighbours: its noisy pixels, and its mixtures with what lies around it.
    """
    if stored.shape[1] < _FEWEST_FOR_FILLS:
        return None
    low, high = stored.min(1), stored.max(1)
    values, counts = np.unique(low[low == high], return_counts=True)
    if not len(values) or counts.max() < _FEWEST_FILLED:
        return None
    value = float(values[counts.argmax()])
    filled = (low == value) & (high == value)
    near = np.maximum(high - value, value - low) < _NEARLY_FLAT * abs(value)
    return None if filled.all() or (near & ~filled).any() else ConstantFill(value, filled)


def _is_stack(stored: np.ndarray) -> bool:
    pixels, bands = stored.shape
    return pixels >= _FEWEST_PIXELS and _FEWEST_BANDS <= bands <= MOST_STACKED_BANDS


def stray_bands(stored: np.ndarray, used: np.ndarray) -> dict[int, str]:
    """The used bands that cannot be reflectance like the others, each with a warning that says why it is left out."""
    values = stored[:, used]
    values = values[np.isfinite(values).all(1)]
    if not _is_stack(values):
        return {}
    levels = np.median(np.abs(values), 0)
    usual = np.median(levels)
    indexes = _normalised_differences(values[:: len(values) // _COMPARED_PIXELS + 1])
    found = {}
    for column, band in enumerate(np.flatnonzero(used).tolist()):
        below = levels[levels < levels[column] / _OTHER_UNITS]
        is_on_other_scale = len(below) > len(levels) / 2 and len(below) == (levels < levels[column] / 2).sum()
        is_unscaled_index = usual > _LEAST_SCALED_LEVEL and np.abs(values[:, column]).max() <= _INDEX_RANGE
        if is_on_other_scale:
            kind = f"is near {levels[column]:.4g} where the others are near {usual:.4g}, as a thermal band would be"
        elif indexes[column] or (is_unscaled_index and (values[:, column] % 1).any()):
            kind = "is an index such as NDVI"
        else:
            continue
        found[band] = f"Band {band + 1} {kind}, so it was left out. To use it all the same, set {flag('bands')}."
    return found


def _normalised_differences(values: np.ndarray) -> np.ndarray:
    """True for each band that is (a − b) / (a + b) of two others."""
    first, second = values[:, :, None], values[:, None, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = ((first - second) / (first + second)).reshape(len(values), -1)
    ratios = ratios[:, np.ptp(ratios, 0) > 10 * _INDEX_ROUNDING]  # One that hardly varies would match by chance.
    found = np.zeros(values.shape[1], bool)
    for scale in _INDEX_SCALES:
        gaps = np.abs(values[:, :, None] / scale - ratios[:, None, :]).max(0)
        found |= (gaps < _INDEX_ROUNDING).any(1)
    return found


def bright_band_warnings(reflectance: np.ndarray, used: np.ndarray) -> list[str]:
    """Of a last band that is near white everywhere, while no other is."""
    if not _is_stack(reflectance):
        return []
    *others, last = np.nanmedian(reflectance, 0)
    if last < _THERMAL_LEVEL or max(others) > _GROUND_LEVEL:
        return []
    return [
        f"Band {np.flatnonzero(used)[-1] + 1} is near {last:.2g}, far above all the others. If it is a thermal band or "
        f"an index, leave it out with {flag('bands')}."
    ]

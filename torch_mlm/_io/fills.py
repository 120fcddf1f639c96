"""Bands and pixels that were filled with one value, although the file does not say so."""

from typing import NamedTuple

import numpy as np

from .._common.errors import flag

_DEAD_SHARE = 0.9  # A band is dead if it has no data in this share of the pixels.
_FEWEST_PIXELS = 16  # that must agree before a band counts as constant
_FEWEST_BANDS = 5  # With fewer, a constant band or a flat spectrum is no rarity.
_LARGEST_INT16 = 32767
_FEWEST_FILLED = 3  # pixels
_NEARLY_FLAT = 0.1  # A pixel is near a flat spectrum if all its bands are within this share of that level.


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
    if pixels < _FEWEST_PIXELS or bands < _FEWEST_BANDS:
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
    if stored.shape[1] < _FEWEST_BANDS:
        return None
    low, high = stored.min(1), stored.max(1)
    values, counts = np.unique(low[low == high], return_counts=True)
    if not len(values) or counts.max() < _FEWEST_FILLED:
        return None
    value = float(values[counts.argmax()])
    filled = (low == value) & (high == value)
    near = np.maximum(high - value, value - low) < _NEARLY_FLAT * abs(value)
    return None if filled.all() or (near & ~filled).any() else ConstantFill(value, filled)

"""Bands of a multispectral stack that are not what they are taken for: an index, a temperature, or out of order."""

import numpy as np

from .._common.errors import flag
from .cube import Cube
from .offsets import MOST_STACKED_BANDS
from .sensors import SENSORS

_FEWEST_BANDS = 4  # With fewer, the others do not show what is usual.
_FEWEST_PIXELS = 16
_OTHER_UNITS = 50  # No surface is so many times brighter in one band than in the brightest of its others.
_INDEX_RANGE = 1.5  # An index lies within this of 0,
_LEAST_SCALED_LEVEL = 100  # and so stands out among bands that reach this.
_COMPARED_PIXELS = 64
_INDEX_SCALES = (1, 10_000)
_INDEX_ROUNDING = 2e-3
# Scaled as reflectance, Landsat's temperature is above the first of these. Most ground is below the second.
_THERMAL_LEVEL, _GROUND_LEVEL = 0.8, 0.5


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


def band_order_warnings(cube: Cube, stored: np.ndarray) -> list[str]:
    """Of a stack of Sentinel-2 that has B8A in last place, as EuroSAT has. B8A is the band most like B8."""
    names = cube.band_names or []
    if cube.sensor != "sentinel2" or not {"B8", "B8A"} <= set(names[:-1]) or len(stored) < _FEWEST_PIXELS:
        return []
    gaps = np.nanmean(np.abs(stored - stored[:, [names.index("B8")]]), 0)
    if not gaps[-1] < gaps[names.index("B8A")] / 2:
        return []
    order = [name for name in names if name != "B8A"] + ["B8A"]
    centres = ", ".join(f"{SENSORS['sentinel2'][name].centre:g}" for name in order if name in SENSORS["sentinel2"])
    return [
        "The last band looks like B8A, but the bands were taken in order of wavelength, with B8A after B8. Put them "
        f"in that order, or name them in the file. Their wavelengths as they stand are probably {centres} nm."
    ]

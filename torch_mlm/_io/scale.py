"""Whether values are reflectance, and on what scale."""

import re

import numpy as np

from .._common.errors import InputError, flag

LOWEST, HIGHEST = -0.5, 3.0  # A reflectance beyond these is a fault or a fill value.
BRIGHTEST_FRACTION = 1.5  # Reflectance as a fraction has a `bright_level` of at most this, even on sunlit snow.

# The `bright_level` that reflectance has on each usual scale. The gaps between them are left to radiance and counts.
_LEVELS_BY_SCALE = {1.0: (0, BRIGHTEST_FRACTION), 100.0: (4, 130), 10_000.0: (1100, 15_000)}
_ENOUGH_VALUES = 12_000  # for a percentile
_RADIANCE_UNITS = re.compile(r"radiance|\bsr\b|sr-?1|\b[uµμm]?w ?[/ ]? ?c?m", re.IGNORECASE)

# In radiance, each of these ratios falls below its limit. In reflectance they are near 1 for most ground.
_VAPOUR_DIP = 0.6  # at 940 nm, to its shoulders
_OXYGEN_DIP = 0.85  # at 762 nm, to its shoulders
_FADED = 0.3  # the shortwave infrared, to the visible and near infrared
_FADED_FAR = 0.12


def bright_level(values: np.ndarray) -> float:
    """The 99th percentile, which is bright but no glint or spike."""
    finite = values[np.isfinite(values)]
    step = len(finite) // _ENOUGH_VALUES | 1  # An odd step does not keep to a few of the bands.
    return float(np.quantile(finite[::step], 0.99)) if len(finite) else 0.0


def infer_scale(values: np.ndarray, what: str, advice: str) -> float:
    """1, 100 or 10,000, whichever makes the values plausible reflectance."""
    level = bright_level(values)
    for scale, (low, high) in _LEVELS_BY_SCALE.items():
        if low < level <= high:
            return scale
    raise InputError(
        f"{what} reach {level:.4g}, which is not reflectance as a fraction, in percent or × 10,000. Radiance and raw "
        f"counts cannot be unmixed. {advice}"
    )


def refuse_radiance(pixels: np.ndarray, wavelengths: np.ndarray | None, units: str) -> None:
    if _RADIANCE_UNITS.search(units):
        sign = f"its units are {units!r}"
    elif wavelengths is not None and _has_shape_of_sunlight(pixels, wavelengths):
        sign = "its mean spectrum has the shape of sunlight"
    else:
        return
    raise InputError(
        f"The cube looks like radiance: {sign}. Correct it to reflectance first. If it is reflectance, state its "
        f"scale with {flag('scale')}."
    )


def _has_shape_of_sunlight(pixels: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Radiance fades towards the shortwave infrared, and dips where the air absorbs."""
    mean = np.nanmean(pixels, 0)

    def level(low: float, high: float) -> np.floating:
        """NaN where the cube has no such bands, so that every comparison with it is false."""
        inside = (wavelengths >= low) & (wavelengths <= high)
        return mean[inside].mean() if inside.any() else np.float64("nan")

    with np.errstate(divide="ignore", invalid="ignore"):
        vapour = level(930, 955) / min(level(860, 885), level(990, 1060))
        oxygen = level(759, 767) / min(level(773, 785), level(746, 755))
        fading = level(2050, 2350) / level(450, 900)
    if vapour < _VAPOUR_DIP and (fading < _FADED or oxygen < _OXYGEN_DIP):
        return True
    # Water and snow fade too, so fading alone counts only for values that are neither fractions nor × 10,000.
    return bool(fading < _FADED_FAR) and BRIGHTEST_FRACTION < bright_level(pixels) < _LEVELS_BY_SCALE[10_000.0][0]

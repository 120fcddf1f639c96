"""Whether values are reflectance, and on what scale."""

import re

import numpy as np

from .cube import flag

LOWEST, HIGHEST = -0.5, 3.0  # A pixel with a value beyond these is a fault or a fill, and is masked.
_RADIANCE = re.compile(r"radiance|\bsr\b|sr-?1|\b[uµμm]?w ?[/ ]? ?c?m", re.IGNORECASE)


def bright_level(values: np.ndarray) -> float:
    """The 99th percentile: bright, but no glint or spike."""
    finite = values[np.isfinite(values)]
    return float(np.quantile(finite[:: len(finite) // 12_000 | 1], 0.99)) if len(finite) else 0.0


def infer_scale(values: np.ndarray, what: str, advice: str) -> float:
    """1, 100 or 10,000, whichever makes the values plausible reflectance."""
    level = bright_level(values)
    for scale, low, high in ((1.0, 0, 1.5), (100.0, 4, 130), (10_000.0, 1100, 15_000)):
        if low < level <= high:
            return scale
    raise ValueError(
        f"{what} reach {level:.4g}, which is not reflectance as a fraction, in percent or × 10,000. Radiance and raw "
        f"counts cannot be unmixed. {advice}"
    )


def refuse_radiance(pixels: np.ndarray, wavelengths: np.ndarray | None, units: str) -> None:
    """Radiance has the sun's shape: it fades towards the shortwave infrared, and dips where air absorbs."""
    sign = f"its units are {units!r}" if _RADIANCE.search(units) else ""
    if wavelengths is not None and not sign:
        mean = np.nanmean(pixels, 0)

        def level(low: float, high: float) -> float:
            inside = (wavelengths >= low) & (wavelengths <= high)
            return float(mean[inside].mean()) if inside.any() else np.nan

        vapour = level(930, 955) / min(level(860, 885), level(990, 1060) if wavelengths.max() > 1000 else np.inf)
        oxygen = level(759, 767) / level(773, 785) / min(1, level(746, 755) / level(773, 785))
        fading = level(2050, 2350) / level(450, 900)
        # Water and snow fade too, so fading alone counts only beside values that are no fractions.
        if (vapour < 0.6 and (fading < 0.3 or oxygen < 0.85)) or (fading < 0.12 and 1.5 < bright_level(pixels) < 1100):
            sign = "its mean spectrum has the shape of sunlight"
    if sign:
        raise ValueError(
            f"The cube looks like radiance: {sign}. Correct it to reflectance first. If it is reflectance, state its "
            f"scale with {flag('scale')}."
        )

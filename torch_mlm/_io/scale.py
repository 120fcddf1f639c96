"""The scale of values that state none: by their level, and by how well known spectra account for them on it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.sample import some_rows
from .sensors import LANDSAT_GAIN, LANDSAT_OFFSET, SENTINEL_OFFSET

LOWEST, HIGHEST = -0.5, 3.0  # A reflectance beyond these is a fault or a fill value.
BRIGHTEST_FRACTION = 1.5  # Reflectance as a fraction has a `bright_level` of at most this, even on sunlit snow.
MOST_STACKED_BANDS = 16  # A cube with more is no multispectral satellite's.

# The `bright_level` that reflectance has on each usual scale. The gaps between them are left to radiance and counts.
_LEVELS_BY_SCALE = {1.0: (0, BRIGHTEST_FRACTION), 100.0: (4, 130), 10_000.0: (1100, 15_000)}
FULL_RANGES = (255.0, 1023.0, 4095.0, 16_383.0, 32_767.0, 65_535.0)  # of 8 to 16 bits
_ENOUGH_VALUES = 12_000  # for a percentile

# In radiance, each of these ratios falls below its limit. In reflectance they are near 1 for most ground.
_VAPOUR_DIP = 0.6  # at 940 nm, to its shoulders
_OXYGEN_DIP = 0.85  # at 762 nm, to its shoulders
_FADED = 0.3  # the shortwave infrared, to the visible and near infrared
_FADED_FAR = 0.12

_TRIED_PIXELS, _TRIED_SPECTRA = 48, 100
_SUM_WEIGHT = 100.0  # It holds the fractions to a sum of 1, beside residuals of about 0.1.
# Misfits, as shares of a pixel's length.
_ROUNDING = 0.002  # No library matches a scene more closely.
EXACT = 0.03  # A wrong scale does not fit so well by chance.
_DECENT = 0.15  # as real scenes fit their libraries
_POOR = 0.2
_RECOGNISABLE = 0.45  # A scale that is wrong by a factor of 100 leaves twice this or more.
_APART = 1.3  # Light that bounces darkens a scene by up to this factor without changing the shape of its spectra.
_WELL_FITTED = 0.25  # So many of the pixels should fit on the right scale, whatever bounces, shades or is missing.


class Scale(NamedTuple):
    """Reflectance is the stored value / `white` + `offset`."""

    white: float
    offset: float = 0.0


LANDSAT_SCALE = Scale(1 / LANDSAT_GAIN, LANDSAT_OFFSET)


def bright_level(values: np.ndarray) -> float:
    """The 99th percentile, which is bright but no glint or spike."""
    finite = values[np.isfinite(values)]
    step = len(finite) // _ENOUGH_VALUES | 1  # An odd step does not keep to a few of the bands.
    return float(np.quantile(finite[::step], 0.99)) if len(finite) else 0.0


def usual_scale(levels: Iterable[float]) -> float | None:
    """1, 100 or 10,000 for files that share a scale. The brightest decides, since a lake is dark on any."""
    return max(
        (scale for level in levels for scale, (low, high) in _LEVELS_BY_SCALE.items() if low < level <= high),
        default=None,
    )


def no_usual_scale(what: str, level: float, advice: str) -> InputError:
    return InputError(
        f"{what} reach {level:.4g}, which is not reflectance as a fraction, in percent or × 10,000. Radiance and raw "
        f"counts cannot be unmixed. {advice}"
    )


class Trial:
    """How closely mixtures of known spectra (m, bands) come to some pixels. Both may have NaN in a band."""

    def __init__(self, pixels: np.ndarray, spectra: np.ndarray) -> None:
        spectra = some_rows(spectra, _TRIED_SPECTRA)
        shared = np.isfinite(spectra).all(0) & np.isfinite(pixels).any(0)
        pixels = pixels[:, shared]
        self.pixels = some_rows(pixels[np.isfinite(pixels).all(1)], _TRIED_PIXELS)
        self.spectra = spectra[:, shared]

    @property
    def is_possible(self) -> bool:
        return len(self.pixels) > 0 and self.spectra.shape[1] > 2 and bool(self.spectra.any())

    def misfit(self, *scales: Scale) -> float:
        """That of the better pixels, each on the one of these scales that suits it best."""
        each = [self._fit(self.pixels / scale.white + scale.offset, _SUM_WEIGHT)[0] for scale in scales]
        return float(np.quantile(np.min(each, 0), _WELL_FITTED)) + _ROUNDING

    def free_scale(self) -> Scale:
        """The one on which the median pixel's fractions sum to 1 by themselves."""
        return Scale(float(np.median(self._fit(self.pixels, 0.0)[1])) or 1.0)

    def _fit(self, pixels: np.ndarray, sum_weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's misfit, and the sum of its fractions."""
        from scipy.optimize import nnls

        system = np.vstack([self.spectra.T, np.full(len(self.spectra), sum_weight)])
        steps = 30 * len(self.spectra)  # The default of 3 for each spectrum is too few among near twins.
        fractions = np.array([nnls(system, np.append(pixel, sum_weight), maxiter=steps)[0] for pixel in pixels])
        lengths = np.linalg.norm(pixels, axis=1).clip(np.finfo(float).tiny)
        return np.linalg.norm(fractions @ self.spectra - pixels, axis=1) / lengths, fractions.sum(1)


def tested_scale(guess: float | None, trial: Trial, level: float, highest: float) -> Scale | None:
    """The guess, unless the spectra show another scale. If they speak against it and prove no other, that is an error.

    `level` is the values' `bright_level`, and `highest` the greatest of them.
    """
    as_guessed = None if guess is None else Scale(guess)
    if not trial.is_possible:
        return as_guessed
    if guess == 1:  # Mixing cannot brighten spectra, but a dark lake in percent looks like bright fractions.
        is_too_bright = np.median(trial.pixels.mean(1)) > _APART * trial.spectra.mean(1).max()
        return Scale(100) if is_too_bright and trial.misfit(Scale(100)) <= EXACT else as_guessed
    is_stack = trial.spectra.shape[1] <= MOST_STACKED_BANDS

    def misfit(scale: Scale) -> float:
        may_be_offset = is_stack and scale == Scale(10_000)
        return trial.misfit(scale, Scale(scale.white, SENTINEL_OFFSET)) if may_be_offset else trial.misfit(scale)

    of_guess = np.inf if as_guessed is None else misfit(as_guessed)
    if of_guess <= 5 * _ROUNDING:
        return as_guessed
    whites = [white for white in (*_LEVELS_BY_SCALE, 1000.0) if level <= BRIGHTEST_FRACTION * white]
    scales = [*map(Scale, whites), *(Scale(white) for white in FULL_RANGES if highest <= white)]
    misfits = {scale: misfit(scale) for scale in [*scales, *([LANDSAT_SCALE] if is_stack else [])]}
    if not misfits:
        return as_guessed
    best = min(misfits, key=misfits.__getitem__)

    def overturns(own: float, limit: float) -> bool:
        return (own <= limit and of_guess > max(_POOR, 2 * own)) or (own <= EXACT and of_guess > 5 * own)

    free = trial.free_scale()
    of_free = misfit(free)
    is_usual = best.white in _LEVELS_BY_SCALE or best == LANDSAT_SCALE
    is_apart = guess is None or not 1 / _APART < free.white / guess < _APART
    if is_apart and overturns(of_free, EXACT) and 2 * of_free < misfits[best]:
        best = free
    elif not overturns(misfits[best], _RECOGNISABLE if guess and best.white in _LEVELS_BY_SCALE else _DECENT):
        return as_guessed
    elif is_usual or misfits[best] <= EXACT:
        return best
    raise InputError(
        f"The cube states no scale. The known spectra suit it best on one of about {best.white:,.0f}, but do not prove "
        f"that. Set {flag('scale')} to the stored value of a white surface."
    )


def has_shape_of_sunlight(pixels: np.ndarray, wavelengths: np.ndarray) -> bool:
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
    return bool(vapour < _VAPOUR_DIP and (fading < _FADED or oxygen < _OXYGEN_DIP))


def fades_like_sunlight(pixels: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Water and snow fade too, so this counts only where nothing else has shown the scale."""
    mean = np.nanmean(pixels, 0)
    far, near = ((wavelengths >= low) & (wavelengths <= high) for low, high in ((2050, 2350), (450, 900)))
    return bool(far.any() and near.any() and mean[far].mean() < _FADED_FAR * mean[near].mean())

"""From a file's values to reflectance: their scale, their gaps and their noisy bands."""

from dataclasses import replace

import numpy as np
import scipy

from ..._common.errors import InputError, flag
from ..._common.remarks import Topic
from ..bands import runs_of
from ..quantity import gives_reflectance, refusal_of
from ..scale import HIGHEST, LOWEST, bright_level, no_usual_scale
from .base import Spectra

FEWEST_FOR_GAPS = 20  # With fewer bands than this, a zero is a value.
_LOW_FILL, _HIGH_FILL = -999, 32767  # Values at or beyond these stand for no data.
_CLIFF = 0.03  # A spectrum that drops to zero from above this share of its peak has a gap there.

_FEWEST_FOR_NOISE = 300  # With fewer bands, a real feature may be a single step.
# A leap is a step from band to band that is larger than both of these: in usual steps, and in the usual level.
_LEAP_IN_STEPS, _LEAP_IN_LEVELS = 30, 0.15
_MOST_LEAPS = 5  # A clean spectrum may have so many, as where its detectors meet.
_NOISE_WINDOW = 11  # bands

# Where air or the detector leaves little light, so that a field spectrum may hold any value: in nm.
_DIM_RANGES = ((0, 380), (1330, 1470), (1780, 1980), (2400, 2600))


def cleaned(spectra: Spectra, is_vouched_for: bool) -> Spectra:
    """With NaN for what is missing or mere noise. A user who gives their scale vouches that they are reflectance."""
    values = spectra.values.copy()
    bands = values.shape[1]
    if spectra.wavelengths is not None and len(spectra.wavelengths) != bands:
        raise InputError(f"It lists {len(spectra.wavelengths)} wavelengths for {bands} bands. Correct the list.")
    if spectra.quantity and not gives_reflectance(spectra.quantity):
        if not is_vouched_for:
            raise refusal_of(spectra.quantity, "library_scale")
        text = f"A library says that it holds {spectra.quantity.value}, but was given a scale of reflectance."
        spectra.remarks.warn(text, topic=Topic.SCALE)
    values[~np.isfinite(values) | (values <= _LOW_FILL) | (values >= _HIGH_FILL)] = np.nan
    if bands >= FEWEST_FOR_GAPS:
        values[_gaps(values)] = np.nan
    noisy = noisy_bands(values) & ~np.isnan(values)
    if noisy.any():
        values[noisy] = np.nan
        spectra.remarks.note("Stretches of a library's spectra that hold only noise were left out.")
    return replace(spectra, values=values)


def level_of(spectra: Spectra) -> float:
    """Their `bright_level`. The dim ranges have no say, unless the spectra hold nothing else."""
    values, wavelengths = spectra.values, spectra.wavelengths
    if wavelengths is not None:
        dim = np.any([(low < wavelengths) & (wavelengths < high) for low, high in _DIM_RANGES], 0)
        if np.nan_to_num(values[:, ~dim]).any():
            values = values[:, ~dim]
    return bright_level(values)


def as_reflectance(spectra: Spectra, name: str, given_scale: float | None, inferred_scale: float | None) -> Spectra:
    """From 0 to 1, and with NaN for what cannot be reflectance. Black spectra need no scale."""
    scale = given_scale or spectra.scale or inferred_scale or (None if spectra.values.any() else 1.0)
    if scale is None:
        raise no_usual_scale("Its values", level_of(spectra), f"If they are reflectance, set {flag('library_scale')}.")
    if scale != 1 and not given_scale:
        text = f"The library {name} {'states' if spectra.scale else 'looks like'} reflectance × {scale:,g}."
        spectra.remarks.note(text, topic=Topic.OTHER if spectra.scale else Topic.SCALE)
    values = spectra.values / scale
    values[(values < LOWEST) | (values > HIGHEST)] = np.nan
    empty = np.isnan(values).all(1)
    if empty.any():
        raise InputError(
            f"Spectrum {empty.argmax() + 1} has no values that can be reflectance. Remove it, or check its scale."
        )
    return replace(spectra, values=values)


def noisy_bands(values: np.ndarray) -> np.ndarray:
    """True where a finely sampled spectrum leaps about, as a field spectrometer's does in the water bands."""
    noisy = np.zeros(values.shape, bool)
    if values.shape[1] < _FEWEST_FOR_NOISE:
        return noisy
    values = np.nan_to_num(values)
    steps = np.abs(np.diff(values, prepend=values[:, :1]))
    leap = np.maximum(_LEAP_IN_STEPS * np.median(steps, 1), _LEAP_IN_LEVELS * np.median(np.abs(values), 1))[:, None]
    rough = (steps > leap).sum(1) > _MOST_LEAPS
    if rough.any():
        mostly_leaps = scipy.ndimage.median_filter(steps[rough], (1, _NOISE_WINDOW)) > leap[rough]
        noisy[rough] = scipy.ndimage.maximum_filter1d(mostly_leaps, _NOISE_WINDOW, axis=1)
    return noisy


def _gaps(values: np.ndarray) -> np.ndarray:
    """True in runs of zeros or of one negative value. A spectrum that only touches zero, or is shade, keeps them."""
    gaps = np.zeros(values.shape, bool)
    is_lit = np.nan_to_num(values).any(1)
    dark_in_all = (np.nan_to_num(values) <= 0).all(0)
    for k in np.flatnonzero(is_lit & (values <= 0).any(1)):
        for run in runs_of(values[k] <= 0):
            gaps[k, run.start : run.stop] = _is_gap(values[k], run, dark_in_all)
    return gaps


def _is_gap(spectrum: np.ndarray, run: range, dark_in_all: np.ndarray) -> bool:
    value = spectrum[run.start]
    if (spectrum[run] != value).any():
        return False
    if value < 0:
        return len(run) > 1
    neighbours = [spectrum[band] for band in (run.start - 1, run.stop) if 0 <= band < len(spectrum)]
    drops_abruptly = (np.nan_to_num(neighbours) > _CLIFF * np.nanmax(spectrum)).any()
    return bool(drops_abruptly or dark_in_all[run].any())

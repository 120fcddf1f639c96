"""From a file's values to reflectance: their scale, their gaps and their noisy bands."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..errors import flag
from ..scale import HIGHEST, infer_scale
from .spectra import Spectra

FEWEST_FOR_GAPS = 20  # With fewer bands than this, a zero is a value.


def without_noise(values: np.ndarray) -> np.ndarray:
    """NaN where a finely sampled spectrum leaps about, as a field spectrometer's does in the water bands."""
    if values.shape[1] < 300:
        return values
    steps, level = (
        np.abs(np.diff(np.nan_to_num(values), prepend=np.nan_to_num(values[:, :1]))),
        np.abs(np.nan_to_num(values)),
    )
    limit = np.maximum(30 * np.median(steps, 1), 0.15 * np.median(level, 1))[:, None]
    if not (rough := (steps > limit).sum(1) > 5).any():
        return values
    noisy = np.zeros(values.shape, bool)
    noisy[rough] = maximum_filter1d(median_filter(steps[rough], (1, 11)) > limit[rough], 11, 1)
    return np.where(noisy, np.nan, values)


def _telling(values: np.ndarray, wavelengths: np.ndarray | None) -> np.ndarray:
    """The values outside the bands where air or the detector leaves little light, if there are any."""
    if wavelengths is None:
        return values
    dim = (abs(wavelengths - 1400) < 70) | (abs(wavelengths - 1880) < 100) | (abs(wavelengths - 2500) < 100)
    return values[:, ~dim] if np.nan_to_num(values[:, ~dim]).any() else values


def reflectance(spectra: Spectra, name: str, given: float | None, notes: list[str]) -> np.ndarray:
    values = spectra.values.copy()
    if spectra.wavelengths is not None and len(spectra.wavelengths) != values.shape[1]:
        raise ValueError(
            f"It lists {len(spectra.wavelengths)} wavelengths for {values.shape[1]} bands. Correct the list."
        )
    values[~np.isfinite(values) | (values <= -999) | (values >= 32767)] = np.nan
    if values.shape[1] >= FEWEST_FOR_GAPS:
        values[_gaps(values)] = np.nan
    missing, values = np.isnan(values).sum(), without_noise(values)
    if np.isnan(values).sum() > missing:
        notes.append("Stretches of a library's spectra that hold only noise were left out.")
    scale, advice = given or spectra.scale, f"If they are reflectance, set {flag('library_scale')}."
    scale = scale or (infer_scale(_telling(values, spectra.wavelengths), "Its values", advice) if values.any() else 1.0)
    if scale != 1 and not given:
        notes.append(f"The library {name} {'states' if spectra.scale else 'looks like'} reflectance × {scale:,g}.")
    values /= scale
    values[(values < -0.5) | (values > HIGHEST)] = np.nan
    if (empty := np.isnan(values).all(1)).any():
        raise ValueError(
            f"Spectrum {int(empty.argmax()) + 1} has no values that can be reflectance. Remove it, or check its scale."
        )
    return values


def _gaps(values: np.ndarray) -> np.ndarray:
    """Runs of zeros or of one negative value. A spectrum that only touches zero, or is shade, keeps them."""
    gaps, real = np.zeros(values.shape, bool), np.nan_to_num(values).any(1)
    shared = (np.nan_to_num(values) <= 0).all(0) & real.any()
    for k in np.flatnonzero(real & (values <= 0).any(1)):
        row, typical = values[k], np.nanmax(values[k])
        edges = np.flatnonzero(np.diff(np.concatenate([[0], row <= 0, [0]])))
        for start, stop in edges.reshape(-1, 2):
            beside = np.nan_to_num([row[j] for j in (start - 1, stop) if 0 <= j < len(row)])
            flat = (row[start:stop] == row[start]).all() and (stop - start > 1 or row[start] == 0)
            gaps[k, start:stop] = flat and (
                shared[start:stop].any() or (beside > 0.03 * typical).any() or row[start] < 0
            )
    return gaps

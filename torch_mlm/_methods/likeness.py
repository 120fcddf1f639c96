"""How alike two spectra are: in their absorption features, and in their whole shape."""

import math
from typing import NamedTuple

import numpy as np
import scipy

GOOD = 0.84  # The least score that names a spectrum.

_ANGLE_SCALE = 12.0  # Degrees. At this angle, a score by shape alone has fallen to 1/e.
_FEWEST_BANDS = 20  # With fewer there are no features to speak of.
_MOST_BANDS = 250  # More are averaged, which keeps the features and removes the noise.
_MINERAL_RANGE = (2000, 2500)  # nm. Minerals differ most here, where water does not hide them.
_FEWEST_MINERAL_BANDS = 15
_NOISE_WIDTH = 1 / 300  # Of the bands: what is narrower is noise.
_BROAD_WIDTH = 1 / 30  # Of the bands: what is wider is a broad feature.
_FAINT_DEPTH = 0.01  # Features that are this deep count half.
_DARKEST = 1e-4  # Reflectance is raised to this, so that it can be divided by.
_TINY = 1e-12


class Likeness(NamedTuple):
    """Both are (spectra, library)."""

    scores: np.ndarray  # up to 1
    angles: np.ndarray  # in degrees


def likeness(spectra: np.ndarray, library: np.ndarray, wavelengths: np.ndarray | None) -> Likeness:
    """The library may have gaps, as NaN. A row with less than half the bands of the fullest scores 0."""
    known = np.isfinite(library)
    comparable = known.sum(1) >= known.sum(1).max() / 2
    angles = _angles(spectra, library)
    scores = np.exp(-angles / _ANGLE_SCALE)

    axis = np.arange(library.shape[1]) if wavelengths is None else wavelengths
    bands = np.flatnonzero(known[comparable].mean(0) > 0.5)
    rising_and_distinct = np.unique(axis[bands], return_index=True)[1]
    bands = bands[rising_and_distinct]
    if len(bands) >= _FEWEST_BANDS:
        filled = _fill_gaps(library[:, bands], axis[bands])
        correlations = _feature_correlations(_binned(spectra[:, bands]), _binned(filled), _binned(axis[bands]))
        # Matching features count for less where the shapes are far apart.
        scores = np.maximum(scores, correlations - (angles / 90) ** 2)
    return Likeness(np.where(comparable, scores, 0), angles)


def _angles(spectra: np.ndarray, library: np.ndarray) -> np.ndarray:
    """In degrees, over the bands that each row of the library has."""
    lengths = np.sqrt(spectra**2 @ np.isfinite(library).T).clip(_TINY)
    cosines = spectra @ _unit_length(np.nan_to_num(library)).T / lengths
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def _fill_gaps(library: np.ndarray, axis: np.ndarray) -> np.ndarray:
    filled = np.nan_to_num(library)
    for row, known in zip(filled, np.isfinite(library), strict=True):
        if known.any() and not known.all():
            row[:] = np.interp(axis, axis[known], row[known])
    return filled


def _binned(values: np.ndarray) -> np.ndarray:
    """With neighbours along the last axis averaged, until at most `_MOST_BANDS` are left."""
    bands = values.shape[-1]
    starts = np.arange(0, bands, math.ceil(bands / _MOST_BANDS))
    return np.add.reduceat(values, starts, -1) / np.diff([*starts, bands])


def _feature_correlations(spectra: np.ndarray, library: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The mean correlation over the views of the features. A view counts by how much there is to see in it."""
    correlations = []
    weights = []
    for ours, theirs in zip(_feature_views(spectra, axis), _feature_views(library, axis), strict=True):
        correlations.append(_unit_length(ours) @ _unit_length(theirs).T)
        depth = ours.std(1, keepdims=True)
        weights.append(depth / (depth + _FAINT_DEPTH) + _TINY)
    return (np.array(weights) * correlations).sum(0) / np.sum(weights, 0)


def _feature_views(spectra: np.ndarray, axis: np.ndarray) -> list[np.ndarray]:
    """The absorption features whole, their narrow parts alone, and those in the minerals' range.

    No view changes its shape with a slope, a gain or a featureless admixture, which only makes all features shallower.
    """

    def smoothed(depths: np.ndarray, width: float) -> np.ndarray:
        return scipy.ndimage.gaussian_filter1d(depths, width * len(axis), axis=1, mode="nearest")

    depths = _absorption_depths(spectra, axis)
    views = [_centred(depths), smoothed(depths, _NOISE_WIDTH) - smoothed(depths, _BROAD_WIDTH)]
    in_range = (axis >= _MINERAL_RANGE[0]) & (axis <= _MINERAL_RANGE[1])
    if _FEWEST_MINERAL_BANDS <= in_range.sum() < len(axis):
        mineral_depths = _absorption_depths(spectra[:, in_range], axis[in_range])
        views.append(_centred(smoothed(mineral_depths, _NOISE_WIDTH)))
    return views


def _absorption_depths(spectra: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """How far each spectrum lies below its continuum, as a share of it."""
    return np.array([1 - row / _continuum(row, axis) for row in spectra.clip(_DARKEST)])


def _continuum(spectrum: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The upper convex hull."""
    # Two points below the ends close the hull from beneath, so that all its other corners are on top.
    x = np.append(axis, axis[[0, -1]]) / np.ptp(axis)
    y = np.append(spectrum, [-1, -1])
    corners = scipy.spatial.ConvexHull(np.column_stack([x, y])).vertices
    corners = np.sort(corners[corners < len(axis)])
    return np.interp(axis, axis[corners], spectrum[corners])


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(1, keepdims=True)


def _unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(_TINY)

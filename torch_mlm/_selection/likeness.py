"""How alike two spectra are: in their absorption features, and in their whole shape."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import ConvexHull

GOOD = 0.84  # The least score that names a spectrum.
_FEWEST_BANDS = 20  # With fewer there are no features to speak of.
_TELLING = 2000, 2500  # nm. Minerals differ most here, where water does not hide them.
_FAINT = 0.01  # A depth of absorption.
_FINEST = 250  # More bands than this are averaged, which leaves the features and takes the noise.


def _continuum_removed(spectra: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each spectrum over its upper convex hull."""
    removed = np.empty_like(spectra)
    for k, row in enumerate(spectra.clip(1e-4)):
        corners = ConvexHull(np.c_[[*x, x[0], x[-1]], [*row, -1, -1]] / [np.ptp(x), 1]).vertices
        corners = np.sort(corners[corners < len(x)])
        removed[k] = row / np.interp(x, x[corners], row[corners])
    return removed


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-12)


def _views(spectra: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """The absorption features whole, their narrow parts alone, and the most telling. None changes with a slope, a
    gain or a featureless admixture, which only makes all features shallower."""
    depths = 1 - _continuum_removed(spectra, x)
    fine = gaussian_filter1d(depths, len(x) / 300, 1, mode="nearest")
    narrow = fine - gaussian_filter1d(depths, len(x) / 30, 1, mode="nearest")
    views = [depths - depths.mean(1, keepdims=True), narrow]
    if 15 <= (telling := (x >= _TELLING[0]) & (x <= _TELLING[1])).sum() < len(x):
        depths = gaussian_filter1d(
            1 - _continuum_removed(spectra[:, telling], x[telling]), len(x) / 300, 1, mode="nearest"
        )
        views.append(depths - depths.mean(1, keepdims=True))
    return views


def likeness(spectra: np.ndarray, library: np.ndarray, wavelengths: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Scores up to 1 and angles in degrees, both (spectra, library). The library may have gaps."""
    known = np.isfinite(library)
    enough = known.sum(1) >= known.sum(1).max() / 2
    lengths = np.sqrt(spectra**2 @ known.T).clip(1e-12)
    angles = np.degrees(np.arccos((spectra @ _unit(np.nan_to_num(library)).T / lengths).clip(-1, 1)))
    scores = np.exp(-angles / 12)
    axis = np.arange(library.shape[1]) if wavelengths is None else wavelengths
    shared = np.flatnonzero(known[enough].mean(0) > 0.5)
    shared = shared[np.unique(axis[shared], return_index=True)[1]]
    if len(shared) >= _FEWEST_BANDS:
        x, filled = axis[shared], np.nan_to_num(library[:, shared])
        for k in np.flatnonzero(~known[:, shared].all(1) & known[:, shared].any(1)):
            filled[k] = np.interp(x, x[known[k, shared]], filled[k, known[k, shared]])
        starts = np.arange(0, len(x), -(-len(x) // _FINEST))
        x, ours, theirs = (
            np.add.reduceat(a, starts, -1) / np.diff([*starts, len(x)]) for a in (x, spectra[:, shared], filled)
        )
        pairs = list(zip(_views(ours, x), _views(theirs, x), strict=True))
        # A view counts by how much there is to see in it.
        weights = np.array([(depth := a.std(1, keepdims=True)) / (depth + _FAINT) + 1e-9 for a, _ in pairs])
        features = (weights * [_unit(a) @ _unit(b).T for a, b in pairs]).sum(0) / weights.sum(0)
        # Matching features count for less where the shapes are far apart.
        scores = np.maximum(scores, features - (angles / 90) ** 2)
    return np.where(enough, scores, 0), angles

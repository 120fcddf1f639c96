"""Wavelengths that are off: how far, and a library as it is where the cube's bands truly lie."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .continuum import FEWEST_BANDS, band_width, continuum_basis, features_of
from .matching import MINERAL_RANGE
from .minerals import FEWEST_PIXELS, Variation

# In nm, between water vapour's absorptions. The first that the cube covers is used, since the later ones have broader
# features, which differ more from sample to sample. The red edge moves from one leaf to the next, and is in none.
_WINDOWS = (MINERAL_RANGE, (1480, 1790), (780, 1320), (400, 670))
_FARTHEST = 3.0  # bands, to either side
_STEPS_IN_A_BAND = 3
_MOST_SPECTRA = 5  # Each trial explains the variation by so many. More could imitate a shift.
_SURE_FALL = 0.22  # A shift is believed if it lowers what is unexplained by this share,
_WELL_EXPLAINED = 0.25  # and if it then leaves no more than this share.
_FLOOR = 0.01  # What is unexplained below this share comes of interpolation, and of errors in the noise's estimate.
_TINY = 1e-12


class Shift(NamedTuple):
    nm: float  # to add to the cube's wavelengths
    is_sure: bool


def shifted(library: np.ndarray, wavelengths: np.ndarray, shifts: np.ndarray, at: Any = slice(None)) -> np.ndarray:
    """(m, shifts, bands): the spectra at each shift of the bands `at`. NaN where they have no values nearby."""
    from scipy.interpolate import Akima1DInterpolator

    known, bands = np.unique(wavelengths, return_index=True)
    wanted = wavelengths[at] + shifts[:, None]
    moved = np.full((len(library), *wanted.shape), np.nan)
    patterns, pattern_of = np.unique(np.isfinite(library[:, bands]), axis=0, return_inverse=True)
    for number, has_value in enumerate(patterns):
        rows = pattern_of.ravel() == number
        own = known[has_value]
        if len(own) > 2:
            values = Akima1DInterpolator(own, library[rows][:, bands[has_value]], axis=1)(wanted.clip(own[0], own[-1]))
            gaps = np.abs(wanted[..., None] - own).min(-1)
            moved[rows] = np.where(gaps <= band_width(known, None), values, np.nan)
    return moved


def measure_shift(X: np.ndarray, library: np.ndarray, wavelengths: np.ndarray, used: np.ndarray) -> Shift | None:
    """The shift at which a few of the spectra (m, all bands) best explain how the pixels (n, used bands) vary.

    There is none if they explain it at no shift.
    """
    step = band_width(wavelengths[used], None) / _STEPS_IN_A_BAND
    reach = round(_FARTHEST * _STEPS_IN_A_BAND)
    shifts = step * np.arange(-reach, reach + 1)
    windows = [used & (wavelengths >= low) & (wavelengths <= high) for low, high in _WINDOWS]
    windows = [window & np.isfinite(library).all(0) for window in windows]
    window = next((window for window in windows if window.sum() >= FEWEST_BANDS), None)
    if window is None or len(X) < FEWEST_PIXELS:
        return None

    moved = shifted(library, wavelengths, shifts, window)
    is_covered = np.isfinite(moved).all((0, 1))
    if is_covered.sum() < FEWEST_BANDS:
        return None
    basis = continuum_basis(wavelengths[window][is_covered])
    variation = Variation.of(torch.from_numpy(X[:, window[used]][:, is_covered]), basis)
    features = features_of(torch.from_numpy(moved[..., is_covered]), basis)
    unexplained = _unexplained(features.transpose(0, 1), variation).numpy()
    if unexplained.min() > _WELL_EXPLAINED:
        return None

    cost = np.log(unexplained)
    best = int(cost[1:-1].argmin()) + 1
    before, at, after = cost[best - 1 : best + 2]
    between = np.clip((before - after) / (2 * (before - 2 * at + after) + _TINY), -1, 1)
    return Shift(float(shifts[best] + between * step), bool(at - cost[reach] < np.log(1 - _SURE_FALL)))


def _unexplained(features: Tensor, variation: Variation) -> Tensor:
    """(shifts,): the share of the variation beyond the noise that the best few of (shifts, m, bands) leave."""
    variances, directions = torch.linalg.eigh(variation.covariance)
    strong = variances > variation.edge
    left = (directions[:, strong] * (variances[strong] - variation.noise).sqrt()).expand(len(features), -1, -1)
    total = left[0].square().sum()
    for _ in range(min(_MOST_SPECTRA, features.shape[1])):
        unit = features / (features.norm(dim=2, keepdim=True) + _TINY**0.5)
        best = unit[torch.arange(len(unit)), (unit @ left).square().sum(2).argmax(1)].unsqueeze(1)
        left = left - best.mT @ (best @ left)
        features = features - features @ best.mT @ best
    return (left.square().sum((1, 2)) / total).nan_to_num(1) + _FLOOR

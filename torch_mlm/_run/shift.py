"""Wavelengths that are off, as `shift=` says or as the library shows beyond doubt."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError, flag
from .._methods.minerals import FEWEST_PIXELS, MINERAL_RANGE, Variation
from .._models.continuum import FEWEST_BANDS, band_width, continuum_basis, features_of, shows_features
from .inputs import Inputs
from .libraries import Libraries
from .settings import LIBRARIES, Settings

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

_NOTICEABLE = 0.2  # bands. A smaller shift may come of resampling.


class _Measured(NamedTuple):
    nm: float  # to add to the cube's wavelengths
    is_sure: bool


def _moved(library: np.ndarray, wavelengths: np.ndarray, shifts: np.ndarray, at: Any = slice(None)) -> np.ndarray:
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


def measure_shift(X: np.ndarray, library: np.ndarray, wavelengths: np.ndarray, used: np.ndarray) -> _Measured | None:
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

    moved = _moved(library, wavelengths, shifts, window)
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
    return _Measured(float(shifts[best] + between * step), bool(at - cost[reach] < np.log(1 - _SURE_FALL)))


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


class Shifted(NamedTuple):
    libraries: Libraries  # as they are where the cube's bands truly lie
    nm: float  # that was added to the cube's wavelengths
    notes: list[str]


def settle_shift(libraries: Libraries, settings: Settings, inputs: Inputs) -> Shifted:
    cube = inputs.first.cube
    wavelengths = cube.wavelengths
    if wavelengths is None:
        if settings.shift is not None:
            raise InputError(f"shift corrects the cube's wavelengths, but it lists none. Set {flag('wavelengths')}.")
        return Shifted(libraries, 0.0, [])
    if isinstance(settings.shift, float):
        return _applied(libraries, wavelengths, settings.shift, "as asked")

    # A calibration has learned whatever shift its own cubes had.
    library = None if libraries.calibration else libraries.names_from or libraries.endmembers
    widths = None if cube.widths is None else cube.widths[inputs.used]
    if library is None or settings.regions is not None or not shows_features(wavelengths[inputs.used], widths):
        if settings.shift is not None:
            raise InputError(
                "A shift is measured by a library's absorption features, so it needs a library and narrow bands. "
                f"Set {flag('shift')} to a number of nm, or leave it out."
            )
        return Shifted(libraries, 0.0, [])

    found = measure_shift(inputs.glimpse(), library.values, wavelengths, inputs.used)
    if settings.shift is not None:
        if found is None:
            note = "No shift could be measured, since the library's features do not account for the scene's."
            return Shifted(libraries, 0.0, [note])
        return _applied(libraries, wavelengths, round(found.nm, 1), "which suits the library's features best")
    if found is None or not found.is_sure or abs(found.nm) <= _NOTICEABLE * band_width(wavelengths[inputs.used], None):
        return Shifted(libraries, 0.0, [])
    why = f"at which the library's features suit the cube's far better. To keep them, set {flag('shift')} to 0"
    return _applied(libraries, wavelengths, round(found.nm, 1), why)


def _applied(libraries: Libraries, wavelengths: np.ndarray, nm: float, why: str) -> Shifted:
    moved = {
        name: replace(library, values=_moved(library.values, wavelengths, np.array([nm]))[:, 0])
        for name in LIBRARIES
        if nm and (library := getattr(libraries, name))
    }
    return Shifted(replace(libraries, **moved), nm, [f"The wavelengths were shifted by {nm:+g} nm, {why}."])

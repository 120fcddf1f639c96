"""Spectra as another sensor would see them."""

from typing import Any

import numpy as np

from ..._common.errors import InputError, reading
from ..._common.files import as_path
from ..cube import Cube, Responses
from ..source import File
from . import read_spectra
from .spectra import Hint

_COVERED = 0.9  # A spectrum must cover this share of a band's response.
_WIDEST_GUESS = 20.0  # nm. Bands that are further apart than this have gaps between them.
_WIDEST_SPACING = 1.5  # in usual spacings. A band beside a gap is no wider than the others.
_GAUSSIAN_POINTS = np.linspace(-1.5, 1.5, 181)  # in widths from the centre. Beyond them the response is under 0.2%.
# A step between two wavelengths is a stretch that was cut out if it is longer than both of these.
_CUT_IN_STEPS, _CUT_IN_NM = 4, 30
_NEARBY_STEPS = 8  # to either side, which tell the usual step


def responses_of(cube: Cube, table: Any) -> tuple[Responses, str]:
    """The bands' responses, and a phrase that says where they came from. A user's `table` is preferred."""
    if table is not None:
        return _from_table(table, cube), f"by the responses in {as_path(table).name}"
    if cube.responses is not None:
        return cube.responses, "by the responses that the product lists"
    assert cube.wavelengths is not None
    if cube.widths is not None:
        return gaussians(cube.wavelengths, cube.widths), "by their widths"
    how = f"with their spacing, at most {_WIDEST_GUESS:g} nm, for their widths, which the cube does not state"
    return gaussians(cube.wavelengths, _guessed_widths(cube.wavelengths)), how


def gaussians(centres: np.ndarray, widths: np.ndarray) -> Responses:
    wavelengths = centres[:, None] + widths[:, None] * _GAUSSIAN_POINTS
    return Responses(wavelengths, np.broadcast_to(0.5 ** (4 * _GAUSSIAN_POINTS**2), wavelengths.shape))


def _guessed_widths(wavelengths: np.ndarray) -> np.ndarray:
    centres = np.unique(wavelengths)
    if len(centres) == 1:
        return np.full(len(wavelengths), _WIDEST_GUESS)
    spacing = np.gradient(centres)
    widest = min(_WIDEST_GUESS, _WIDEST_SPACING * np.median(spacing))
    return np.interp(wavelengths, centres, spacing.clip(max=widest))


def _from_table(table: Any, cube: Cube) -> Responses:
    path = as_path(table)
    with reading(path):
        found = read_spectra(File(path), Hint())
        if found.wavelengths is None or len(found.values) != cube.bands:
            raise InputError(
                f"It needs wavelengths and {cube.bands} responses, one to a band, but has {len(found.values)}."
            )
    rising = found.wavelengths.argsort()
    wavelengths = found.wavelengths[rising]
    weights = np.nan_to_num(found.values[:, rising]).clip(0) * np.gradient(wavelengths)
    if cube.wavelengths is not None:  # The responses go to the bands by rank. Without wavelengths they go in order.
        centres = weights @ wavelengths / weights.sum(1).clip(np.finfo(float).tiny)
        ranks = cube.wavelengths.argsort().argsort()
        weights = weights[centres.argsort()[ranks]]
    return Responses(np.broadcast_to(wavelengths, weights.shape), weights)


def resample(values: np.ndarray, wavelengths: np.ndarray, responses: Responses) -> np.ndarray:
    """Each spectrum, taken as linear between its points, averaged over each band. NaN where it does not cover one."""
    rising = wavelengths.argsort(kind="stable")
    wavelengths = wavelengths[rising]
    values = values[:, rising]
    reachable = responses.weights * ~_in_cut(responses.wavelengths, wavelengths)
    needed = _COVERED * responses.weights.sum(1)

    def averaged(spectrum: np.ndarray) -> np.ndarray:
        seen = np.interp(responses.wavelengths, wavelengths, spectrum, left=np.nan, right=np.nan)
        weights = reachable * np.isfinite(seen)
        total = weights.sum(1)
        return (weights * np.nan_to_num(seen)).sum(1) / np.where((total >= needed) & (total > 0), total, np.nan)

    result = np.empty((len(values), len(responses.weights)))
    # Resampling is linear, so a large library's spectra without gaps can share one matrix.
    by_matrix = np.isfinite(values).all(1) & (len(values) > len(wavelengths))
    if by_matrix.any():
        result[by_matrix] = values[by_matrix] @ np.array([averaged(unit) for unit in np.eye(len(wavelengths))])
    for k in np.flatnonzero(~by_matrix):
        result[k] = averaged(values[k])
    return result


def _in_cut(points: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """True for the points that lie in a stretch that was cut out of these rising wavelengths, such as a water band."""
    steps = np.diff(wavelengths)
    is_cut = np.append(steps > _CUT_IN_NM, False)
    for step in np.flatnonzero(is_cut):
        nearby = steps[max(step - _NEARBY_STEPS, 0) : step + _NEARBY_STEPS + 1]
        is_cut[step] = steps[step] > _CUT_IN_STEPS * np.median(nearby)
    return is_cut[(np.searchsorted(wavelengths, points, "right") - 1).clip(0)]

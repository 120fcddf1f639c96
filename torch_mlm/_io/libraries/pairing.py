"""A library's bands paired with a cube's, or resampled to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.errors import InputError, flag, reading
from ..._common.files import as_path
from ..._common.remarks import Remarks
from ..band_names import COLOURS, band_number, distinct_keys, nearest_to_colour
from ..cube import Cube, Responses
from ..source import File
from ..spectra import read_spectra
from ..spectra.base import Hint, Spectra

_SAME_WAVELENGTH = 0.06  # nm, which allows for rounding to one decimal
_FEW_BANDS = 16  # A list of up to so many wavelengths is a multispectral sensor's bands.
_FINER = 1.5  # A library with so many times the cube's bands in its range is resampled, even if it has its centres.

Pairing = Sequence[int | None]  # for each of the cube's bands, the library's that gives it

_COVERED = 0.9  # A spectrum must cover this share of a band's response.
_WIDEST_GUESS = 20.0  # nm. Bands that are further apart than this have gaps between them.
_WIDEST_SPACING = 1.5  # in usual spacings. A band beside a gap is no wider than the others.
_GAUSSIAN_POINTS = np.linspace(-1.5, 1.5, 181)  # in widths from the centre. Beyond them the response is under 0.2%.
# A step between two wavelengths is a stretch that was cut out if it is longer than both of these.
_CUT_IN_STEPS, _CUT_IN_NM = 4, 30
_NEARBY_STEPS = 8  # to either side, which tell the usual step


def on_bands(values: np.ndarray, spectra: Spectra, cube: Cube, responses: Any, remarks: Remarks) -> np.ndarray:
    """The spectra's `values` on the cube's bands, with NaN where they lack one. How is added to `remarks`."""
    wavelengths = spectra.wavelengths
    if wavelengths is None:
        if pairing := _by_name(spectra, cube) or _colours_to_cube(spectra, cube):
            remarks.note("The bands of the library and the cube were paired by name.")
            return _picked(values, pairing)
        _check_in_order(spectra)
        if responses is not None:
            raise InputError("The library lists no wavelengths to apply the sensor responses to. Add them.")
        return _by_position(values, spectra, cube, remarks)

    if responses is None and cube.wavelengths is None:
        if pairing := _colours_to_library(wavelengths, cube):
            remarks.note("The cube's bands were paired with the library's wavelengths by the colours that name them.")
            return _picked(values, pairing)
        return _by_position(values, spectra, cube, remarks)
    if responses is None and (pairing := _by_wavelength(wavelengths, cube)):
        return _picked(values, pairing)
    found, how = _responses_of(cube, responses)
    remarks.note(f"The library was resampled to the cube's bands {how}.")
    return _resample(values, wavelengths, found)


def on_good_bands(values: np.ndarray, cube: Cube) -> np.ndarray:
    """Spectra that have only the cube's good bands, with NaN in the others."""
    widened = np.full((len(values), cube.bands), np.nan)
    widened[:, cube.good_bands] = values
    return widened


def _picked(values: np.ndarray, pairing: Pairing) -> np.ndarray:
    picked = values[:, [band or 0 for band in pairing]]
    picked[:, [band is None for band in pairing]] = np.nan
    return picked


def _by_name(spectra: Spectra, cube: Cube) -> Pairing | None:
    """Most of the names of one of the two must be the other's too."""
    own = distinct_keys(spectra.band_names)
    wanted = distinct_keys(cube.band_names)
    if not own or not wanted or len(set(own) & set(wanted)) <= min(len(own), len(wanted)) / 2:
        return None
    return [own.index(key) if key in own else None for key in wanted]


def _colours_to_cube(spectra: Spectra, cube: Cube) -> Pairing | None:
    """For a library whose bands are named Red, NIR and so on, and a cube that lists a few wavelengths."""
    keys = distinct_keys(spectra.band_names)
    if not keys or not set(keys) <= set(COLOURS) or cube.wavelengths is None or cube.bands > _FEW_BANDS:
        return None
    own_band = {nearest_to_colour(key, cube.wavelengths): band for band, key in enumerate(keys)}
    return [own_band.get(band) for band in range(cube.bands)]


def _colours_to_library(wavelengths: np.ndarray, cube: Cube) -> Pairing | None:
    """For a cube whose bands are named so, and a library that lists a few wavelengths.

    A finely sampled library is not paired this way, since a colour's name leaves its band's centre open by tens of nm.
    """
    keys = distinct_keys(cube.band_names)
    if not keys or len(wavelengths) > _FEW_BANDS:
        return None
    if any(good and key not in COLOURS for key, good in zip(keys, cube.good_bands, strict=True)):
        return None
    return [nearest_to_colour(key, wavelengths) for key in keys]


def _by_wavelength(wavelengths: np.ndarray, cube: Cube) -> Pairing | None:
    """Where the library holds the values of the cube's own bands, which must not be smoothed a second time."""
    assert cube.wavelengths is not None
    if len(wavelengths) == cube.bands and np.allclose(wavelengths, cube.wavelengths, rtol=0, atol=_SAME_WAVELENGTH):
        return range(cube.bands)
    nearest = np.abs(cube.wavelengths[:, None] - wavelengths).argmin(1)
    gaps = np.abs(wavelengths[nearest] - cube.wavelengths)
    good = cube.good_bands
    in_range = (wavelengths >= cube.wavelengths.min()) & (wavelengths <= cube.wavelengths.max())
    if in_range.sum() < _FINER * cube.bands and gaps.max() <= _SAME_WAVELENGTH:
        return nearest.tolist()
    # A few wavelengths, each inside one broad band, are those bands' own values.
    if len(wavelengths) <= _FEW_BANDS and cube.widths is not None and len(set(nearest[good])) == good.sum():
        inside = gaps <= cube.widths / 2
        if inside[good].all():
            return [band if is_inside else None for band, is_inside in zip(nearest.tolist(), inside, strict=True)]
    return None


def _check_in_order(spectra: Spectra) -> None:
    """Columns such as B11, B12, B2 were sorted as text, and would be paired wrongly by position."""
    keys = distinct_keys(spectra.band_names) or []
    numbers = [number for number in map(band_number, keys) if number is not None]
    if numbers != sorted(numbers):
        raise InputError(
            f"Its bands {', '.join(keys[:4])} … are out of order, and the cube does not name the same. Set "
            f"{flag('sensor')}, or put the columns in the cube's order."
        )


def _by_position(values: np.ndarray, spectra: Spectra, cube: Cube, remarks: Remarks) -> np.ndarray:
    bands = values.shape[1]
    if bands not in (cube.bands, cube.good_bands.sum()):
        side = "library" if spectra.wavelengths is None else "cube"
        fix = "Add its wavelengths" if side == "library" else f"Set {flag('wavelengths')} or {flag('sensor')}"
        raise InputError(
            f"The cube has {cube.bands} bands and the library {bands}, and the {side} lists no wavelengths to "
            f"resample by. {fix}, or pass spectra with {cube.bands} bands."
        )
    if spectra.wavelengths is not None or cube.wavelengths is not None:
        remarks.note("Only one of the cube and the library lists wavelengths, so their bands are paired in order.")
    return values if bands == cube.bands else on_good_bands(values, cube)


def _responses_of(cube: Cube, table: Any) -> tuple[Responses, str]:
    """The bands' responses, and a phrase that says where they came from. A user's `table` is preferred."""
    if table is not None:
        return _from_table(table, cube), f"by the responses in {as_path(table).name}"
    if cube.responses is not None:
        return cube.responses, "by the responses that the product lists"
    assert cube.wavelengths is not None
    if cube.widths is not None:
        return _gaussians(cube.wavelengths, cube.widths), "by their widths"
    how = f"with their spacing, at most {_WIDEST_GUESS:g} nm, for their widths, which the cube does not state"
    return _gaussians(cube.wavelengths, _guessed_widths(cube.wavelengths)), how


def _gaussians(centres: np.ndarray, widths: np.ndarray) -> Responses:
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


def _resample(values: np.ndarray, wavelengths: np.ndarray, responses: Responses) -> np.ndarray:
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

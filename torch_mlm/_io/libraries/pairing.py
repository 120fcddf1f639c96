"""A library's bands paired with a cube's: by name, by colour, by wavelength or by position."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.errors import InputError, flag
from ..band_names import COLOURS, band_keys, band_number, nearest_to_colour
from ..cube import Cube
from .resample import resample, responses_of
from .spectra import Spectra

_SAME_WAVELENGTH = 0.06  # nm, which allows for rounding to one decimal
_FEW_BANDS = 16  # A list of up to so many wavelengths is a multispectral sensor's bands.
_FINER = 1.5  # A library with so many times the cube's bands in its range is resampled, even if it has its centres.

Pairing = Sequence[int | None]  # for each of the cube's bands, the library's that gives it


def on_bands(values: np.ndarray, spectra: Spectra, cube: Cube, responses: Any, notes: list[str]) -> np.ndarray:
    """The spectra's `values` on the cube's bands, with NaN where they lack one. How is added to `notes`."""
    wavelengths = spectra.wavelengths
    if wavelengths is None:
        if pairing := _by_name(spectra, cube) or _colours_to_cube(spectra, cube):
            notes.append("The bands of the library and the cube were paired by name.")
            return _picked(values, pairing)
        _check_in_order(spectra)
        if responses is not None:
            raise InputError("The library lists no wavelengths to apply the sensor responses to. Add them.")
        return _by_position(values, spectra, cube, notes)

    if responses is None and cube.wavelengths is None:
        if pairing := _colours_to_library(wavelengths, cube):
            notes.append("The cube's bands were paired with the library's wavelengths by the colours that name them.")
            return _picked(values, pairing)
        return _by_position(values, spectra, cube, notes)
    if responses is None and (pairing := _by_wavelength(wavelengths, cube)):
        return _picked(values, pairing)
    found, how = responses_of(cube, responses)
    notes.append(f"The library was resampled to the cube's bands {how}.")
    return resample(values, wavelengths, found)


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
    own = band_keys(spectra.band_names)
    wanted = band_keys(cube.band_names)
    if not own or not wanted or len(set(own) & set(wanted)) <= min(len(own), len(wanted)) / 2:
        return None
    return [own.index(key) if key in own else None for key in wanted]


def _colours_to_cube(spectra: Spectra, cube: Cube) -> Pairing | None:
    """For a library whose bands are named Red, NIR and so on, and a cube that lists a few wavelengths."""
    keys = band_keys(spectra.band_names)
    if not keys or not set(keys) <= set(COLOURS) or cube.wavelengths is None or cube.bands > _FEW_BANDS:
        return None
    own_band = {nearest_to_colour(key, cube.wavelengths): band for band, key in enumerate(keys)}
    return [own_band.get(band) for band in range(cube.bands)]


def _colours_to_library(wavelengths: np.ndarray, cube: Cube) -> Pairing | None:
    """For a cube whose bands are named so, and a library that lists a few wavelengths.

    A finely sampled library is not paired this way, since a colour's name leaves its band's centre open by tens of nm.
    """
    keys = band_keys(cube.band_names)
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
    keys = band_keys(spectra.band_names) or []
    numbers = [number for number in map(band_number, keys) if number is not None]
    if numbers != sorted(numbers):
        raise InputError(
            f"Its bands {', '.join(keys[:4])} … are out of order, and the cube does not name the same. Set "
            f"{flag('sensor')}, or put the columns in the cube's order."
        )


def _by_position(values: np.ndarray, spectra: Spectra, cube: Cube, notes: list[str]) -> np.ndarray:
    bands = values.shape[1]
    if bands not in (cube.bands, cube.good_bands.sum()):
        side = "library" if spectra.wavelengths is None else "cube"
        fix = "Add its wavelengths" if side == "library" else f"Set {flag('wavelengths')} or {flag('sensor')}"
        raise InputError(
            f"The cube has {cube.bands} bands and the library {bands}, and the {side} lists no wavelengths to "
            f"resample by. {fix}, or pass spectra with {cube.bands} bands."
        )
    if spectra.wavelengths is not None or cube.wavelengths is not None:
        notes.append("Only one of the cube and the library lists wavelengths, so their bands are paired in order.")
    return values if bands == cube.bands else on_good_bands(values, cube)

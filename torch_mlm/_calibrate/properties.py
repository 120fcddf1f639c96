"""Factors without mixtures. Light weighs cross-section, which for a given mass falls with density and grain size."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._io.cube import Cube, from_array
from .._io.libraries import read_spectra
from .._io.libraries.spectra import Hint
from .._io.source import File, as_numpy
from .._paths import as_path, is_path


def own_bands(endmembers: Any, wavelengths: Any) -> Cube:
    """A stand-in cube on the bands of the first of these spectra, since there is no other to put them on."""
    is_list = isinstance(endmembers, list | tuple) and endmembers and is_path(endmembers[0])
    first = endmembers[0] if is_list else endmembers
    if is_path(first):
        own = read_spectra(File(as_path(first)), Hint())
        return from_array(own.values, wavelengths=own.wavelengths, band_names=own.band_names)
    values = next(iter(first.values())) if isinstance(first, Mapping) else getattr(first, "endmembers", first)
    return from_array(as_numpy(values, "endmembers"), wavelengths=wavelengths)


def factors_of(names: list[str], densities: Any, grain_sizes: Any) -> np.ndarray:
    factors = _one_to_each(names, densities, "densities") * _one_to_each(names, grain_sizes, "grain_sizes")
    return factors / np.exp(np.log(factors).mean())


def _one_to_each(names: list[str], given: Any, what: str) -> np.ndarray:
    if given is None:
        return np.ones(len(names))
    if isinstance(given, Mapping):
        given = [given.get(name, np.nan) for name in names]
    values = as_numpy(given, what)
    if (
        values.shape != (len(names),)
        or values.dtype.kind not in "iuf"
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise ValueError(f"{what} must be one positive number for each of {', '.join(names)}.")
    return values

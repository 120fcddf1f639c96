"""Arrays with named axes and attributes, as HDF5, NetCDF, Zarr and xarray hold them, and which of them are the cube."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..axes import choose_variable, is_map_or_time_axis, last_name
from ..band_names import COLOURS, band_key, band_number, is_not_reflectance
from ..cf import CUBE_NAMES, WAVELENGTH_NAMES
from ..reading import Choices
from ..wavelengths import named_wavelengths

_MASK_NAMES = ("mask", "scl", "qa_pixel", "fmask")
_COORDINATE_NAMES = ("lat", "latitude", "lon", "longitude")
_FEWEST_UNNAMED_BANDS = 3  # Fewer images than this are taken for bands only if their names say so.


class Variable(NamedTuple):
    data: Any  # It slices like an array, and is read when it is sliced.
    axes: tuple[str, ...]  # their names, which are blank where the file has none
    attributes: Mapping[str, Any]

    def values(self) -> np.ndarray:
        return np.asarray(self.data[()])

    def attribute(self, names: Sequence[str]) -> Any:
        """The first attribute that has one of these names, in any case."""
        return next((value for key, value in self.attributes.items() if str(key).lower() in names), None)

    @property
    def is_numeric(self) -> bool:
        return np.dtype(self.data.dtype).kind in "iuf"

    @property
    def is_one_band(self) -> bool:
        """Whether it is a map, perhaps at several times, with no axis that could hold bands."""
        return len(self.axes) >= 2 and all(map(is_map_or_time_axis, self.axes))


Variables = Mapping[str, Variable]  # by their paths, such as "geophysical_data/rhos"


def nearby(variables: Variables, path: str, names: Sequence[str]) -> Iterator[Variable]:
    """The variables that have one of these names, from the one that shares the most groups with `path`."""
    groups = set(path.split("/"))
    found = [key for key in variables if last_name(key) in names]
    found.sort(key=lambda key: -len(groups & set(key.split("/"))))
    return (variables[key] for key in found)


def nearest(variables: Variables, path: str, *names: str) -> Variable | None:
    return next(nearby(variables, path, [name.lower() for name in names]), None)


def cube_variables(variables: Variables, choices: Choices) -> list[str]:
    """The one variable that holds the cube, or a variable to each of its bands."""
    numeric = {path: variable for path, variable in variables.items() if variable.is_numeric and variable.data.shape}
    if choices.variable is None and not choices.is_mask:
        if bands := _band_variables(numeric):
            return bands
    shapes = {path: tuple(variable.data.shape) for path, variable in numeric.items()}
    return [choose_variable(shapes, choices.variable, _MASK_NAMES if choices.is_mask else CUBE_NAMES)]


def _band_variables(variables: Variables) -> list[str]:
    """The variables that are one band each, unless another variable is a whole cube."""
    images = {path: variable for path, variable in variables.items() if _could_be_band(path, variable)}
    bands = [path for path in images if _is_named_as_band(last_name(path), images[path])]
    if len(bands) < 2:
        bands = [path for path in images if images[path].is_one_band]
        if len(bands) < _FEWEST_UNNAMED_BANDS:
            return []

    def layout(path: str) -> tuple[Any, ...]:
        return path.rpartition("/")[0], variables[path].axes, tuple(variables[path].data.shape)

    commonest, _ = Counter(map(layout, bands)).most_common(1)[0]
    bands = [path for path in bands if layout(path) == commonest]
    band_axes = len(variables[bands[0]].axes)
    has_cube = any(len(images[path].axes) > band_axes or last_name(path) in CUBE_NAMES for path in images)
    return [] if has_cube or len(bands) < 2 else bands


def _could_be_band(path: str, variable: Variable) -> bool:
    name = last_name(path)
    is_coordinate = name in _COORDINATE_NAMES or name.endswith(("_bnds", "_bounds"))
    return len(variable.axes) >= 2 and not is_coordinate and not is_not_reflectance(name)


def _is_named_as_band(name: str, variable: Variable) -> bool:
    if band_number(name) is not None or band_key(name) in COLOURS:
        return True
    wavelength = variable.attribute(WAVELENGTH_NAMES)
    states_wavelength = wavelength is not None and np.size(wavelength) == 1
    return states_wavelength or bool(re.fullmatch(r"(band|rhos|rho_?s|refl?|rfl|sr)[ _]?\d+", name))


def in_spectral_order(paths: list[str]) -> list[str]:
    """Bands in the order of their wavelengths or numbers. The order of a file's variables means nothing."""
    names = [last_name(path) for path in paths]
    keys = [band_key(name) for name in names]
    numbers = [band_number(name) for name in names]
    stated = named_wavelengths(names)
    ranks: Sequence[Any]
    if stated is not None:
        ranks = stated.centres.tolist()
    elif None not in numbers:
        ranks = numbers
    elif set(keys) <= set(COLOURS):
        ranks = [COLOURS[key].usual for key in keys]
    else:  # With its digits padded, band2 sorts before band10.
        ranks = [re.sub(r"\d+", lambda digits: digits[0].zfill(9), name) for name in names]
    return [path for _, path in sorted(zip(ranks, paths, strict=True))]

"""Arrays with named axes and attributes, as HDF5, NetCDF, Zarr and xarray hold them, and which of them are the cube."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..._common.remarks import some_of
from ..axes import choose_variable, is_map_or_time_axis, last_name
from ..band_names import COLOURS, band_number, is_band_name, keys_of, layers_among
from ..cf import CUBE_NAMES, WAVELENGTH_NAMES
from ..quality import decoder_for_mask
from ..reading import Choices
from ..wavelengths import named_wavelengths

_SURFACE_PREFIXES = ("rhos", "sr", "boa", "nbart", "reflectance")  # as against rhot, toa or nbar beside them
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
    def could_be_flags(self) -> bool:
        return np.dtype(self.data.dtype).kind in "biuf" and len(self.axes) >= 2

    @property
    def meanings(self) -> Mapping[str, Any]:
        """The attributes that may explain its codes. Booleans have only kept those of what was compared."""
        return {} if np.dtype(self.data.dtype).kind == "b" else self.attributes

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
    if choices.is_mask:
        return _mask_variables({path: variable for path, variable in variables.items() if variable.could_be_flags})
    numeric = {path: variable for path, variable in variables.items() if variable.is_numeric and variable.data.shape}
    if choices.variable is None and (bands := _band_variables(numeric)):
        return bands
    shapes = {path: tuple(variable.data.shape) for path, variable in numeric.items()}
    return [choose_variable(shapes, choices.variable, CUBE_NAMES)]


def _mask_variables(images: Variables) -> list[str]:
    """The one that is named mask, or else all that say what they flag, or else the only one."""
    named = [path for path in images if last_name(path) == "mask"]
    flags = [path for path, image in images.items() if decoder_for_mask(path.rpartition("/")[2], image.meanings)]
    others = [path for path in images if last_name(path) not in _COORDINATE_NAMES]
    if not (named or flags or len(others) == 1):
        raise InputError(
            f"It is unclear which of {some_of(others or ['none'])} is the mask. Name it mask, or give it alone."
        )
    return _on_one_grid(named or flags or others, images)


def _on_one_grid(paths: list[str], variables: Variables) -> list[str]:
    """Those in the commonest group and with the commonest axes, in whatever order they have them."""

    def grid(path: str) -> tuple[Any, ...]:
        axes, shape = variables[path].axes, tuple(variables[path].data.shape)
        return path.rpartition("/")[0], frozenset(zip(axes, shape, strict=True)) if all(axes) else shape

    commonest, _ = Counter(map(grid, paths)).most_common(1)[0]
    return [path for path in paths if grid(path) == commonest]


def _band_variables(variables: Variables) -> list[str]:
    """The variables that are one band each, unless another variable is a whole cube."""
    images = {path: variable for path, variable in variables.items() if _could_be_band(path, variable)}
    is_layer = layers_among([path.rpartition("/")[2] for path in images])
    images = {path: images[path] for path, is_left_out in zip(images, is_layer, strict=True) if not is_left_out}
    bands = [path for path in images if _is_named_as_band(last_name(path), images[path])]
    if len(bands) < 2:
        bands = [path for path in images if images[path].is_one_band]
        if len(bands) < _FEWEST_UNNAMED_BANDS:
            return []

    bands = _on_one_grid(bands, variables)
    band_axes = len(variables[bands[0]].axes)
    has_cube = any(len(images[path].axes) > band_axes or last_name(path) in CUBE_NAMES for path in images)
    if has_cube or len(bands) < 2:
        return []
    for prefix in _SURFACE_PREFIXES:
        if len(own := [path for path in bands if last_name(path).startswith(f"{prefix}_")]) > 1:
            return own
    return bands


def _could_be_band(path: str, variable: Variable) -> bool:
    name = last_name(path)
    is_coordinate = name in _COORDINATE_NAMES or name.endswith(("_bnds", "_bounds"))
    return len(variable.axes) >= 2 and not is_coordinate


def _is_named_as_band(name: str, variable: Variable) -> bool:
    if is_band_name(name):
        return True
    wavelength = variable.attribute(WAVELENGTH_NAMES)
    states_wavelength = wavelength is not None and np.size(wavelength) == 1
    return states_wavelength or bool(re.fullmatch(r"(band|rhos|rho_?s|refl?|rfl|sr)[ _]?\d+", name))


def in_spectral_order(paths: list[str]) -> list[str]:
    """Bands in the order of their wavelengths or numbers. The order of a file's variables means nothing."""
    names = [last_name(path) for path in paths]
    keys = keys_of(names)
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

"""A cube among named arrays with attributes, as HDF5 and NetCDF hold them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..attributes import CUBES, GOOD, WAVELENGTHS, WIDTHS, grid_place, map_axes, runs_east, text, value_facts, with_sign
from ..axes import choose_variable, find_band_axis
from ..bands import to_nanometres
from ..cube import Choices, Cube, from_array


def choose(arrays: Mapping[str, Any], choices: Choices) -> str:
    shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "iuf" and array.shape}
    return choose_variable(shapes, choices.variable, CUBES)


def find(arrays: Mapping[str, Any], near: str, names: Sequence[str]) -> str | None:
    """The array of one of these names whose path has most in common with `near`."""
    found = [key for key in arrays if key.rpartition("/")[2].lower() in names]
    return max(found, key=lambda key: len(set(key.split("/")) & set(near.split("/"))), default=None)


def describe(
    arrays: Mapping[str, Any], attributes: Mapping[str, Any], name: str, axes: Sequence[str], choices: Choices
) -> Cube:
    data, own = arrays[name], attributes[name]

    def per_band(names: Sequence[str]) -> np.ndarray | None:
        key = find(arrays, name, names)
        values: Any = arrays[key][()] if key else next((own[key] for key in own if key.lower() in names), None)
        return np.ravel(values) if np.asarray(values).dtype.kind in "iufb" and np.size(values) in data.shape else None

    wavelengths, good = per_band(WAVELENGTHS), per_band(GOOD)
    axis = find_band_axis(data, choices.band_axis, None if wavelengths is None else len(wavelengths), axes)
    source, band = find(arrays, name, WAVELENGTHS), None
    if -len(axes) <= axis < len(axes):
        band = find(arrays, name, (axes[axis].lower(),))
        if wavelengths is None:
            wavelengths, source = per_band((axes[axis].lower(),)), band
    units = attributes[source].get("units", "") if source else own.get("wavelength_units", "")
    image = map_axes(axes, data.shape, axis % len(axes))
    transposed = bool(image) and runs_east(image[0])
    facts = value_facts(own, data.dtype) | to_nanometres(wavelengths, per_band(WIDTHS), text(units))
    if band and arrays[band].dtype.kind in "OSU" and arrays[band].ndim == 1:
        facts["band_names"] = [text(label) for label in arrays[band][()]]
    cube = from_array(data, axis, transposed, good=None if good is None else good == 1, **facts)
    if image:
        keys = [find(arrays, name, (label.lower(),)) for label in (image[::-1] if transposed else image)]
        y, x = (arrays[key][()] if key and arrays[key].ndim == 1 else None for key in keys)
        mapping = find(arrays, name, (text(own.get("grid_mapping", "spatial_ref")).split(":")[0].lower(),))
        geographic = any(label.lower().startswith("lat") for label in image)
        cube.place = grid_place(y, x, attributes[mapping] if mapping else {}, geographic)
    return with_sign(cube, own)

"""xarray's DataArray, in and out. xarray itself is never imported: the input brings its own class."""

from typing import Any

import numpy as np

from .attributes import GOOD, WAVELENGTHS, WIDTHS, grid_place, map_axes, runs_east, value_facts
from .cube import Choices, Cube, find_band_axis, from_array, to_nanometres


def is_labelled(source: Any) -> bool:
    return type(source).__module__.startswith("xarray")


def _coordinate(array: Any, names: tuple[str, ...]) -> Any:
    return next((c for name, c in array.coords.items() if str(name).lower() in names and c.ndim == 1), None)


def band_dimension(array: Any, chosen: int | None) -> str:
    if not hasattr(array, "dtype"):
        raise ValueError(f"Pass one variable of the Dataset, such as dataset[{next(iter(array), 'reflectance')!r}].")
    coordinate, names = _coordinate(array, WAVELENGTHS), [str(name) for name in array.dims]
    if coordinate is not None and chosen is None:
        return coordinate.dims[0]
    axis = find_band_axis(array.variable, chosen, None, names)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"band_axis is {axis}, but the cube's dimensions are {array.dims}. Count them from 0.")
    return array.dims[axis]


def open_labelled(array: Any, choices: Choices) -> Cube:
    band = band_dimension(array, choices.band_axis)
    wavelengths = _coordinate(array, WAVELENGTHS)
    if wavelengths is None and band in array.coords and array[band].dtype.kind in "iuf":
        wavelengths = array[band]
    good = _coordinate(array, GOOD)
    facts = value_facts(array.attrs) | to_nanometres(wavelengths, _coordinate(array, WIDTHS))
    cube = from_array(array.variable, array.dims.index(band), good=None if good is None else good.values == 1, **facts)
    cube.format = "xarray"
    if image := map_axes(array.dims, array.shape, array.dims.index(band)):
        y, x = (array[name].values if name in array.coords else None for name in image)
        mapping = array.coords.get(array.attrs.get("grid_mapping", "spatial_ref"))
        attributes = array.attrs if mapping is None else mapping.attrs
        if not runs_east(image[0]):
            cube.place = grid_place(y, x, attributes, str(image[0]).lower().startswith("lat"))
    return cube


def label(like: Any, band: str, values: np.ndarray, axes: tuple[str, ...], names: dict[str, list[str]]) -> Any:
    """`values` as a DataArray with the input's coordinates. In `axes`, "..." is the image and "band" the bands."""
    image = [name for name in like.dims if name != band]
    dims = [name for axis in axes for name in (image if axis == "..." else [band if axis == "band" else axis])]
    coords = {key: c for key, c in like.coords.items() if set(c.dims) <= set(dims)}
    return type(like)(values, dims=dims, coords=coords | {axis: names[axis] for axis in dims if axis in names})

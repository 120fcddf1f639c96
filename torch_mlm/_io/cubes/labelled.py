"""xarray's DataArray, in and out. xarray itself is never imported: the input brings its own class."""

from typing import Any

import numpy as np

from ..attributes import GOOD, WAVELENGTHS, WIDTHS, grid_place, map_axes, runs_east, value_facts, with_sign
from ..axes import find_band_axis
from ..bands import described, to_nanometres
from ..cube import Choices, Cube, from_array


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
    units = "" if wavelengths is None else str(wavelengths.attrs.get("units", array.attrs.get("wavelength_units", "")))
    facts = value_facts(array.attrs, array.dtype) | to_nanometres(wavelengths, _coordinate(array, WIDTHS), units)
    if {"scale_factor", "add_offset"} & set(array.encoding):  # xarray has unpacked the values, but not their limits.
        limits = np.asarray(array.attrs.get("valid_range", array.attrs.get("valid_max", array.attrs.get("valid_min"))))
        gain, offset = float(array.encoding.get("scale_factor", 1)), float(array.encoding.get("add_offset", 0))
        if limits.dtype.kind in "iu":
            facts["limits"] = tuple(sorted((np.array(facts["limits"]) + [-0.5, 0.5]) * gain + offset))
        if "_Unsigned" in array.encoding and "missing_value" in array.encoding:  # xarray compares that with its sign.
            gaps = np.ravel(array.encoding["missing_value"]).astype(f"u{array.encoding['dtype'].itemsize}")
            facts["nodata"] += tuple((gaps.astype(array.dtype) * gain + offset).tolist())
        if "scales" in array.attrs:
            facts |= {"gain": 1.0, "offset": 0.0}
    names = (
        array[band].values if band in array.coords and array[band].dtype.kind in "OU" else array.attrs.get("long_name")
    )
    if np.shape(names) == (array.sizes[band],):
        facts = described(names := list(map(str, names))) | facts | {"band_names": names}
    cube = from_array(array.variable, array.dims.index(band), good=None if good is None else good.values == 1, **facts)
    cube.format = "xarray"
    if image := map_axes(array.dims, array.shape, array.dims.index(band)):
        turned = runs_east(image[0])
        y, x = (array[name].values if name in array.coords else None for name in (image[::-1] if turned else image))
        mapping = array.coords.get((array.encoding | array.attrs).get("grid_mapping", "spatial_ref"))
        geographic = any(str(name).lower().startswith("lat") for name in image)
        cube.place = grid_place(y, x, array.attrs if mapping is None else mapping.attrs, geographic)
        if turned and (t := cube.place.transform):  # The maps keep the array's order, so their rows run east.
            cube.place.transform = (t[0], t[2], t[1], t[3], t[5], t[4])
    return with_sign(cube, array.attrs)


def label(like: Any, band: str, values: np.ndarray, axes: tuple[str, ...], names: dict[str, list[str]]) -> Any:
    """`values` as a DataArray with the input's coordinates. In `axes`, "..." is the image and "band" the bands."""
    image = [name for name in like.dims if name != band]
    dims = [name for axis in axes for name in (image if axis == "..." else [band if axis == "band" else axis])]
    coords = {key: c for key, c in like.coords.items() if set(c.dims) <= set(dims)}
    return type(like)(values, dims=dims, coords=coords | {axis: names[axis] for axis in dims if axis in names})

"""HDF5 and NetCDF cubes: EMIT's layout, NEON's, and any other dataset."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .attributes import CUBES, GOOD, WAVELENGTHS, WIDTHS, grid_place, map_axes, runs_east, text, value_facts
from .cube import Choices, Cube, Place, choose_variable, find_band_axis, from_array, to_nanometres
from .envi import place_of


def open_hdf(path: Path, choices: Choices) -> Cube:
    file = h5py.File(path, "r", rdcc_nbytes=48 << 20, rdcc_nslots=100_003, locking=False)
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    name = _choose(datasets, choices)
    data = datasets[name]
    axes = [dimension[0].name.rpartition("/")[2] if len(dimension) else dimension.label for dimension in data.dims]
    cube = _describe(datasets, {key: item.attrs for key, item in datasets.items()}, name, axes, choices)
    cube.format = f"HDF5 or NetCDF-4, variable {name}"
    x, y, info = (_find(datasets, name, (key,)) for key in ("glt_x", "glt_y", "map_info"))
    if x and y and "geotransform" in file.attrs and len(cube.shape) == 3:
        lookup = np.nan_to_num(np.stack([datasets[y][:], datasets[x][:]])).clip(0).astype(np.int32)
        if (lookup.max((1, 2)) > cube.shape[:2]).any():
            raise ValueError("The lookup table points outside the cube. After cropping, remove glt_x and glt_y.")
        transform = tuple(float(value) for value in file.attrs["geotransform"])
        cube.place = Place(text(file.attrs.get("spatial_ref", "EPSG:4326")), transform, lookup)
    elif info:
        cube.place = place_of(text(datasets[info][()]).strip("{} ").split(","))
        if code := _find(datasets, name, ("epsg code",)):
            cube.place.crs = f"EPSG:{text(datasets[code][()])}"
    windows = [value for key, value in data.parent.attrs.items() if key.lower().startswith("band_window")]
    if windows and cube.wavelengths is not None and cube.good is None:  # NEON's water vapour bands.
        cube.good = ~np.any([(cube.wavelengths >= low) & (cube.wavelengths <= high) for low, high in windows], 0)
    return cube


def open_classic(path: Path, choices: Choices) -> Cube:
    """NetCDF-3, which is read whole."""
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=False) as file:
        variables = dict(file.variables)
    arrays = {key: variable.data for key, variable in variables.items()}
    name = _choose(arrays, choices)
    attributes = {key: variable._attributes for key, variable in variables.items()}
    cube = _describe(arrays, attributes, name, variables[name].dimensions, choices)
    cube.format = f"NetCDF-3, variable {name}"
    return cube


def _choose(arrays: Mapping[str, Any], choices: Choices) -> str:
    shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "iuf" and array.shape}
    return choose_variable(shapes, choices.variable, CUBES)


def _find(arrays: Mapping[str, Any], near: str, names: Sequence[str]) -> str | None:
    """The array of one of these names whose path has most in common with `near`."""
    found = [key for key in arrays if key.rpartition("/")[2].lower() in names]
    return max(found, key=lambda key: len(set(key.split("/")) & set(near.split("/"))), default=None)


def _describe(
    arrays: Mapping[str, Any], attributes: Mapping[str, Any], name: str, axes: Sequence[str], choices: Choices
) -> Cube:
    data, own = arrays[name], attributes[name]

    def per_band(names: Sequence[str]) -> np.ndarray | None:
        key = _find(arrays, name, names)
        values = arrays[key][()] if key else next((own[key] for key in own if key.lower() in names), None)
        return np.ravel(values) if values is not None and np.size(values) in data.shape else None

    wavelengths, good = per_band(WAVELENGTHS), per_band(GOOD)
    axis = find_band_axis(data, choices.band_axis, None if wavelengths is None else len(wavelengths), axes)
    if wavelengths is None and -len(axes) <= axis < len(axes):
        wavelengths = per_band((axes[axis].lower(),))
    image = map_axes(axes, data.shape, axis % len(axes))
    transposed = bool(image) and runs_east(image[0])
    facts = value_facts(own) | to_nanometres(wavelengths, per_band(WIDTHS))
    cube = from_array(data, axis, transposed, good=None if good is None else good == 1, **facts)
    if image:
        keys = [_find(arrays, name, (label.lower(),)) for label in (image[::-1] if transposed else image)]
        y, x = (arrays[key][()] if key and arrays[key].ndim == 1 else None for key in keys)
        mapping = _find(arrays, name, (text(own.get("grid_mapping", "spatial_ref")).lower(),))
        geographic = any(label.lower().startswith("lat") for label in image)
        cube.place = grid_place(y, x, attributes[mapping] if mapping else {}, geographic)
    return cube

"""HDF5 and NetCDF: the layouts of EMIT, NEON and PACE, HDF-EOS grids such as Tanager's, and any other."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..cf import as_text
from ..cube import Cube, CubeFormat, Georeference
from ..envi_header import place_of
from ..matfile import datasets_of, open_hdf5
from ..reading import Choices
from ..source import File
from .arrays import attributes_of
from .described import described_cube
from .storage import Storage
from .variables import Variable, cube_variables, in_spectral_order, nearest

_SUFFIXES = (".h5", ".hdf5", ".he5", ".nc", ".nc4")
_MERE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"  # NetCDF's mark on a dataset with no values


def _claims_hdf5(file: File) -> bool:
    return file.is_hdf5 or (file.suffix in _SUFFIXES and not file.start.startswith(b"CDF"))


def _read_hdf5(file: File, choices: Choices) -> Cube:
    with ExitStack() as handles:
        root = open_hdf5(file.path, handles)
        variables = {
            path: Variable(dataset, _axis_names(dataset), attributes_of(dataset))
            for path, dataset in datasets_of(root).items()
            if not as_text(dataset.attrs.get("NAME", "")).startswith(_MERE_DIMENSION)
        }
        storage = Storage(variables, in_spectral_order(cube_variables(variables, choices)), choices)
        cube = _without_neon_windows(described_cube(storage, root.attrs), storage)
        place = _emit_place(cube, storage, root) or _neon_place(storage) or _eos_grid_place(storage)
        return replace(
            cube,
            format=f"HDF5 or NetCDF-4, {storage.summary}",
            place=place or cube.place,
            close=handles.pop_all().close,
        )


def _axis_names(dataset: Any) -> tuple[str, ...]:
    """NetCDF attaches a dataset to each axis, and HDF5 may give it a label."""
    return tuple(axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims)


def _emit_place(cube: Cube, storage: Storage, root: Any) -> Georeference | None:
    """EMIT's images are swaths, with a table that says which pixel each cell of a map shows."""
    rows = nearest(storage.variables, storage.path, "glt_y")
    columns = nearest(storage.variables, storage.path, "glt_x")
    if rows is None or columns is None or "geotransform" not in root.attrs or len(cube.shape) != 3:
        return None
    lookup = np.nan_to_num(np.stack([rows.values(), columns.values()])).clip(0).astype(np.int32)
    if (lookup.max((1, 2)) > cube.shape[:2]).any():
        raise InputError("The lookup table points outside the cube. After cropping, remove glt_x and glt_y.")
    transform = tuple(float(value) for value in root.attrs["geotransform"])
    return Georeference(as_text(root.attrs.get("spatial_ref", "EPSG:4326")), transform, lookup)


def _neon_place(storage: Storage) -> Georeference | None:
    """NEON keeps the `map info` of an ENVI header, and the projection's code."""
    map_info = nearest(storage.variables, storage.path, "map_info")
    if map_info is None:
        return None
    place = place_of(as_text(map_info.values()).strip("{} ").split(","))
    code = nearest(storage.variables, storage.path, "epsg code")
    return place if code is None else replace(place, crs=f"EPSG:{as_text(code.values())}")


def _without_neon_windows(cube: Cube, storage: Storage) -> Cube:
    """NEON lists the ranges in which water vapour absorbs, in place of a list of bad bands."""
    if cube.wavelengths is None or cube.good is not None:
        return cube
    group = storage.first.data.parent
    windows = [window for key, window in group.attrs.items() if key.lower().startswith("band_window")]
    inside = [(cube.wavelengths >= low) & (cube.wavelengths <= high) for low, high in windows]
    return replace(cube, good=~np.any(inside, 0)) if windows else cube


def _eos_grid_place(storage: Storage) -> Georeference | None:
    """An HDF-EOS grid's corners and size are in a text, and Tanager adds the projection's code to the grid's group."""
    metadata = nearest(storage.variables, storage.path, "structmetadata.0")
    if metadata is None or "GRIDS" not in storage.path:
        return None
    text = as_text(metadata.values())

    def numbers(key: str) -> list[float]:
        field = re.search(rf"\b{key}=\(?([-+.\deE, ]+)", text)
        return [float(number) for number in field[1].split(",")] if field else []

    stated = [*numbers("UpperLeftPointMtrs"), *numbers("LowerRightMtrs"), *numbers("XDim"), *numbers("YDim")]
    if len(stated) != 6:
        return None
    left, top, right, bottom, width, height = stated
    place = Georeference(None, (left, (right - left) / width, 0.0, top, 0.0, (bottom - top) / height))
    fields = storage.first.data.parent
    for group in (fields.parent, fields):
        if "epsg_code" in group.attrs:
            code = as_text(group.attrs["epsg_code"]).rpartition(":")[2].removesuffix(".0")
            place.crs = f"EPSG:{code}"
    return place


HDF5 = CubeFormat(_claims_hdf5, _read_hdf5, takes=("variable", "band_axis"))


def _claims_classic(file: File) -> bool:
    return file.start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def _read_classic(file: File, choices: Choices) -> Cube:
    from netCDF4 import Dataset

    with ExitStack() as handles:
        dataset = handles.enter_context(Dataset(file.path.resolve()))
        dataset.set_auto_maskandscale(False)
        arrays = dataset.variables
        # The library reads zeros beyond the end of a file, and would not complain.
        if sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values()) > file.path.stat().st_size:
            raise InputError("It is shorter than its header says, so it is truncated. Copy it again.")
        variables = {name: Variable(array, array.dimensions, _attributes(array)) for name, array in arrays.items()}
        storage = Storage(variables, in_spectral_order(cube_variables(variables, choices)), choices)
        cube = described_cube(storage, _attributes(dataset))
        return replace(cube, format=f"NetCDF-3, {storage.summary}", close=handles.pop_all().close)


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}


CLASSIC_NETCDF = CubeFormat(_claims_classic, _read_classic, takes=("variable", "band_axis"))

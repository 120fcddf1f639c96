"""One door to every kind of cube.

A reader is a module with `claims(file)`, `read(file, choices)`, and `TAKES`, the choices that its format leaves open.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._paths import as_path, is_path
from ..cube import Choices, Cube, from_array
from ..errors import flag, reading
from ..source import File, as_numpy, reader_of
from . import labelled

READERS = ("sentinel2", "landsat", "hls", "dlr", "matlab", "prisma", "hdf", "netcdf", "npy", "envi", "spectra", "gdal")


def open_cube(source: Any, choices: Choices) -> Cube:
    """A path, a DataArray, a tensor or an array. Call its `close` afterwards."""
    if is_path(source):
        path = as_path(source)
        with reading(path):
            reader = reader_of(file := File(path), __name__, READERS)
            if choices.variable is not None and "variable" not in reader.TAKES:
                raise ValueError(f"{path} holds one cube and no named variables. Leave out {flag('variable')}.")
            if choices.band_axis is not None and "band_axis" not in reader.TAKES:
                raise ValueError(f"{path} states its own layout. Leave out {flag('band_axis')}.")
            cube = reader.read(file, choices)

        def read(start: int, stop: int) -> np.ndarray:
            with reading(path):
                return cube.read(start, stop)

        def held(start: int, stop: int) -> np.ndarray:
            with reading(path):
                return cube.held(start, stop)

        return replace(cube, read=read, held=cube.held and held, path=cube.path or path)
    if choices.variable is not None:
        raise ValueError("variable= names an array in a file, but the cube is an array already. Leave it out.")
    if labelled.is_labelled(source):
        return labelled.open_labelled(source, choices)
    return from_array(as_numpy(source, "The cube"), -1 if choices.band_axis is None else choices.band_axis)

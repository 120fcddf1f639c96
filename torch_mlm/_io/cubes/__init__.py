"""One door to every kind of cube. To read another kind, write its `CubeFormat` and list it here."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._common.errors import InputError, flag, reading
from ..._common.files import as_path, is_path
from ..cube import Cube, CubeFormat, RowReader
from ..reading import Choices
from ..sensors import FIRST_OFFSET_BASELINE
from ..source import File, OneDate, date_in
from .arrays import NUMPY, array_cube
from .dlr import DLR
from .envi import ENVI
from .gdal import GDAL
from .hdf import CLASSIC_NETCDF, HDF5
from .labelled import ZARR, is_labelled, labelled_cube
from .landsat import HLS, LANDSAT
from .matlab import MATLAB
from .prisma import PRISMA
from .product import ARCHIVE
from .sentinel2 import SENTINEL_2
from .spectra import LIST_OF_SPECTRA

# The first that claims a file reads it, so the particular ones come before the general.
_FORMATS = (
    SENTINEL_2,
    LANDSAT,
    HLS,
    DLR,
    ZARR,
    ARCHIVE,
    MATLAB,
    PRISMA,
    HDF5,
    CLASSIC_NETCDF,
    NUMPY,
    ENVI,
    LIST_OF_SPECTRA,
    GDAL,
)


def open_cube(source: Any, choices: Choices) -> Cube:
    """Open a path, an xarray object, a tensor, an array, or one date of a source. Call its `close` afterwards."""
    if isinstance(source, OneDate):
        cube = open_cube(source.source, choices._replace(step=source.step, product=source.product))
        return replace(cube, date=source.date or cube.date)
    if is_path(source):
        return _open_file(as_path(source), choices)
    if is_labelled(source):
        return labelled_cube(source, choices)
    return array_cube(source, choices)


def format_of(file: File) -> CubeFormat:
    return next(kind for kind in _FORMATS if kind.claims(file))


def _open_file(path: Path, choices: Choices) -> Cube:
    with reading(path):
        file = File(path)
        kind = format_of(file)
        if choices.variable is not None and "variable" not in kind.takes:
            raise InputError(f"{path} holds one cube and no named variables. Leave out {flag('variable')}.")
        if choices.band_axis is not None and "band_axis" not in kind.takes:
            raise InputError(f"{path} states its own layout. Leave out {flag('band_axis')}.")
        cube = kind.read(file, choices)

    def naming_the_file(read: RowReader) -> RowReader:
        return reading(path)(read)

    unmasked = None if cube.unmasked is None else naming_the_file(cube.unmasked)
    date = cube.date or (date_in(path.name) if cube.stack is None and cube.step is None else None)
    if baseline := re.search(r"MSIL(?:1C|2A)_\w+?_N(\d\d)\d\d_", path.name):
        cube.was_offset = cube.was_offset or (int(baseline[1]) >= FIRST_OFFSET_BASELINE,)
    return replace(cube, read=naming_the_file(cube.read), unmasked=unmasked, path=cube.path or path, date=date)

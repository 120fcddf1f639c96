"""One door to every kind of cube.

A reader is a module with `claims(file)`, `read(file, choices)`, and `TAKES`, the choices that its format leaves open.
A reader of satellite products also has `products(folder)`, which lists those in a folder.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._common.errors import InputError, flag, reading
from ..._common.files import as_path, is_path
from ..cube import Cube, RowReader
from ..reading import Choices
from ..source import File, OneDate, reader_of
from . import arrays, labelled
from .dated import date_in

# The first that claims a file reads it, so the particular ones come before the general.
READERS = (
    *("sentinel2", "landsat", "hls", "dlr", "zarr_store", "archive"),
    *("matlab", "prisma", "hdf", "netcdf", "npy", "envi", "spectra", "gdal"),
)


def open_cube(source: Any, choices: Choices) -> Cube:
    """Open a path, an xarray object, a tensor, an array, or one date of a source. Call its `close` afterwards."""
    if isinstance(source, OneDate):
        cube = open_cube(source.source, choices._replace(step=source.step, product=source.product))
        return replace(cube, date=source.date or cube.date)
    if is_path(source):
        return _open_file(as_path(source), choices)
    if labelled.is_labelled(source):
        return labelled.read(source, choices)
    return arrays.read(source, choices)


def reader_for(file: File) -> Any:
    return reader_of(file, __name__, READERS)


def _open_file(path: Path, choices: Choices) -> Cube:
    with reading(path):
        file = File(path)
        reader = reader_for(file)
        if choices.variable is not None and "variable" not in reader.TAKES:
            raise InputError(f"{path} holds one cube and no named variables. Leave out {flag('variable')}.")
        if choices.band_axis is not None and "band_axis" not in reader.TAKES:
            raise InputError(f"{path} states its own layout. Leave out {flag('band_axis')}.")
        cube = reader.read(file, choices)

    def naming_the_file(read: RowReader) -> RowReader:
        return reading(path)(read)

    unmasked = None if cube.unmasked is None else naming_the_file(cube.unmasked)
    date = cube.date or (date_in(path.name) if cube.stack is None and cube.step is None else None)
    return replace(cube, read=naming_the_file(cube.read), unmasked=unmasked, path=cube.path or path, date=date)

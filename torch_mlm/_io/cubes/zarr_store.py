"""Zarr stores: a group as xarray writes it, or one bare array."""

from dataclasses import replace
from importlib.util import find_spec

from ..._common.errors import InputError
from ..axes import find_band_axis
from ..cf import packing_of
from ..cube import Cube, from_array
from ..reading import Choices
from ..source import File
from . import labelled
from .chunks import chunk_height, with_read_ahead

TAKES = ("variable", "band_axis")
_METADATA = ("zarr.json", ".zgroup", ".zarray")  # of Zarr's version 3, and of a group and an array in version 2


def claims(file: File) -> bool:
    return file.is_folder and any((file.path / name).is_file() for name in _METADATA)


def read(file: File, choices: Choices) -> Cube:
    if not (find_spec("zarr") and find_spec("xarray")):
        raise InputError("Reading a Zarr store takes the packages zarr and xarray. Install them with pip.")
    import xarray
    import zarr

    store = zarr.open(file.path, mode="r")
    if isinstance(store, zarr.Array):
        band_axis = find_band_axis(store, choices.band_axis)
        cube = from_array(store, band_axis).with_packing(packing_of(dict(store.attrs), store.dtype))
        cube = with_read_ahead(cube, chunk_height(store, band_axis))
    else:
        dataset = xarray.open_zarr(file.path, chunks=None, consolidated=False, decode_cf=False)
        cube = labelled.read(dataset, choices, from_file=True)
    metadata = tuple(sorted(path for name in _METADATA for path in file.path.glob(f"*/{name}")))
    return replace(cube, format="Zarr", files=metadata)

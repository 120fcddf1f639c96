"""Arrays and tensors, which say nothing about their layout. Those of dask, Zarr and h5py are read by the tile."""

from dataclasses import replace
from typing import Any

from ..._common.errors import InputError, flag
from ..axes import looks_like_batch
from ..cube import Cube, from_array
from ..reading import Choices
from ..source import as_numpy
from .chunks import chunk_height, with_read_ahead


def read(source: Any, choices: Choices) -> Cube:
    """The bands are in the last axis, unless the user says otherwise or the array is clearly a batch (N, C, H, W)."""
    if choices.variable is not None:
        raise InputError("variable= names an array in a file, but the cube is an array already. Leave it out.")
    is_lazy = hasattr(source, "chunks")
    array = source if is_lazy else as_numpy(source, "The cube")
    is_batch = looks_like_batch(array) if choices.band_axis is None else False
    band_axis = 1 if is_batch else -1
    if choices.band_axis is not None:
        band_axis = choices.band_axis

    cube = from_array(array, band_axis)
    if is_batch:
        note = f"The shape {array.shape} was taken for a batch of images, with the bands in its second axis."
        cube = replace(cube, notes=[note])
    elif is_batch is None:
        warning = (
            f"The shape {array.shape} may be a batch of images (N, C, H, W), but the bands were taken to be in its "
            f"last axis. Set the band axis, {flag('band_axis')}, to 1, or to -1 if the last is right."
        )
        cube = replace(cube, warnings=[warning])
    return with_read_ahead(cube, chunk_height(array, band_axis)) if is_lazy else cube

"""A result's layers as one Zarr store, with the dimensions, coordinates and projection that xarray and GDAL read."""

from pathlib import Path
from typing import Any, Final

import numpy as np
import zarr
from pyproj import CRS

from .._io.places.mosaics import moment_of
from .layers import Layer, LayeredResult, LayerKind, ground_size, strip_height, strips

_FORMAT: Final = 2  # The version that both GDAL and xarray read.
_COMPRESSOR = {"id": "zlib", "level": 1}  # Every build of GDAL has it.


def write_series(results: list[LayeredResult], path: Path) -> None:
    """One store with a time axis, if the results are distinct dates on one grid. Otherwise nothing is written."""
    moments = [moment_of(layered.inferred.date) for layered in results]
    grids = [(ground_size(layered), layered.inferred.crs, layered.inferred.transform) for layered in results]
    if None in moments or len(set(moments)) < len(moments) or any(grid != grids[0] for grid in grids):
        return
    write_zarr([results[k] for k in np.array(moments, "datetime64[s]").argsort()], path)


def write_zarr(results: list[LayeredResult], path: Path) -> None:
    """One result, or several on one grid, along an axis of time."""
    group = zarr.open_group(path, mode="w", zarr_format=_FORMAT)
    place = _write_place(group, results[0])
    moments = [moment_of(layered.inferred.date) for layered in results]
    has_time = len(results) > 1
    if has_time and None not in moments:
        seconds = np.array(moments, "datetime64[s]").astype(np.int64)
        _write_coordinate(group, "time", seconds, units="seconds since 1970-01-01")
    for name in results[0].layers:
        _write_layer(group, results, name, place, has_time)
    zarr.consolidate_metadata(path, zarr_format=_FORMAT)


def _write_layer(group: Any, results: list[LayeredResult], name: str, place: dict[str, Any], has_time: bool) -> None:
    layer = results[0].layers[name]
    rows, columns = ground_size(results[0])
    band_axis = _band_axis(layer)

    sizes = {}
    if has_time:
        sizes["time"] = len(results)
    if band_axis:
        sizes[band_axis] = len(layer.bands)
        _write_coordinate(group, band_axis, np.array(layer.bands))
    sizes |= {"y": rows, "x": columns}
    chunks = sizes | {"time": 1, "y": strip_height(results[0], layer)}  # Each strip is written once, as one chunk.

    array = group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(chunks[axis] for axis in sizes),
        dtype="f4",
        fill_value=np.nan,
        compressors=_COMPRESSOR,
        attributes={"_ARRAY_DIMENSIONS": list(sizes)} | place,
    )
    for time, layered in enumerate(results):
        for strip in strips(layered, layered.layers[name]):
            where = {"time": time, "y": slice(strip.top, strip.top + strip.values.shape[1])}
            array[tuple(where.get(axis, slice(None)) for axis in sizes)] = (
                strip.values if band_axis else strip.values[0]
            )


def _band_axis(layer: Layer) -> str | None:
    """The name of the dimension of a layer's bands. A single map has none."""
    if layer.role in (LayerKind.ABUNDANCE, LayerKind.SHARE) or layer.name in ("abundances_std", "difference"):
        return "endmember"
    if layer.role is LayerKind.CLASS:
        return "class"
    return f"{layer.name}_band" if len(layer.bands) > 1 else None


def _write_place(group: Any, layered: LayeredResult) -> dict[str, Any]:
    """Write the coordinates and the projection. Returns the attributes by which a map refers to them."""
    transform = layered.inferred.transform
    spatial_ref = {}
    if transform:
        spatial_ref["GeoTransform"] = " ".join(map(repr, transform))
        left, x_step, x_skew, top, y_skew, y_step = transform
        if x_skew == y_skew == 0:
            rows, columns = ground_size(layered)
            _write_coordinate(group, "x", left + x_step * (np.arange(columns) + 0.5))
            _write_coordinate(group, "y", top + y_step * (np.arange(rows) + 0.5))

    attributes: dict[str, Any] = {}
    if layered.inferred.crs:
        spatial_ref["crs_wkt"] = CRS.from_user_input(layered.inferred.crs).to_wkt()
        attributes["_CRS"] = {"wkt": spatial_ref["crs_wkt"]}  # GDAL looks here, and xarray in the grid mapping.
    if spatial_ref:
        _write_coordinate(group, "spatial_ref", np.array(0), **spatial_ref)
        attributes |= {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
    return attributes


def _write_coordinate(group: Any, name: str, values: np.ndarray, **attributes: str) -> None:
    """A coordinate along the dimension of its own name, or a scalar one."""
    dimensions = {"_ARRAY_DIMENSIONS": [name] if values.ndim else []}
    group.create_array(
        name, data=values, fill_value=None, compressors=None, attributes=dimensions | attributes, overwrite=True
    )

"""A cube from a file's variables, with what their attributes say about its values, bands, map, time and clouds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._common.remarks import Topic
from ..cf import (
    GOOD_BAND_NAMES,
    WAVELENGTH_NAMES,
    WIDTH_NAMES,
    Coordinates,
    as_text,
    dates_of,
    exposure_among,
    grid_place,
    packing_of,
)
from ..cube import Cube, Georeference, Packing, Stack, from_array
from ..quality import decoder_by_attributes, decoder_by_product, with_flag_layers
from ..sensors import FIRST_OFFSET_BASELINE
from ..wavelengths import Wavelengths, named_wavelengths, partly_stated_wavelengths
from .storage import Storage
from .variables import Variable, nearby, nearest

_TITLES = ("standard_name", "long_name")
_BAND_LISTS = ("mask_bands", "band_names", "band_name", "observation_bands")
_START_TIMES = ("time_coverage_start", "datetime", "acquisition_date")

_POINTS_EACH_WAY = 16  # Enough for a warp to follow a wide swath's curve, and few enough to store with each map.


def described_cube(storage: Storage, file_attributes: Mapping[str, Any]) -> Cube:
    first = storage.first
    names = _band_names(storage)
    cube = from_array(*storage.values(), band_names=names, good=_good_bands(storage), step=storage.step)
    cube = cube.with_packing(_packing(storage))
    cube = cube.with_wavelengths(_wavelengths(storage) or named_wavelengths(names or []))
    stated_titles = [first.attribute([key]) for key in _TITLES]
    cube.titles = (
        *(as_text(title) for title in stated_titles if title is not None and np.size(title) == 1),
        storage.name,
    )
    cube.exposure = exposure_among({**file_attributes, **first.attributes})
    cube.was_offset = _was_offset(storage)
    if all(first.axes):
        cube.axes = tuple(first.axes[axis] for axis in storage.order)
        cube.given_axes = cube.axes if storage.north_up else tuple(axis for axis in first.axes if axis in cube.axes)

    place = place_of_storage(storage, file_attributes) if storage.is_one_map else Georeference()
    if place.crs is not None and place.transform is None and not place.gcps and storage.coordinate(storage.map_axes[0]):
        cube.remarks.note("The coordinates are not evenly spaced, so the results are on no map.")
    if len(storage.dates) > 1 and storage.step is None:
        cube.stack = Stack(storage.dates, place)
    else:
        cube.place = place
        cube.date = storage.dates[storage.step or 0] or _start_date(file_attributes)
    if not storage.choices.is_mask:
        return _with_other_variables(cube, storage)
    decoders = (decoder_by_attributes(storage.variables[path].meanings) for path in storage.paths)
    return replace(cube, decoders={band: decoder for band, decoder in enumerate(decoders) if decoder})


def _packing(storage: Storage) -> Packing:
    each = [
        packing_of(storage.variables[path].attributes, np.dtype(storage.variables[path].data.dtype))
        for path in storage.paths
    ]
    if len(each) == 1:
        return each[0]
    return Packing(
        gain=np.array([np.max(band.gain) for band in each]),
        offset=np.array([np.max(band.offset) for band in each]),
        nodata=tuple(dict.fromkeys(value for band in each for value in band.nodata)),
        limits=(min(band.limits[0] for band in each), max(band.limits[1] for band in each)),
        units=each[0].units,
    )


def _band_names(storage: Storage) -> list[str] | None:
    if storage.band_axis is None:
        return [path.rpartition("/")[2] for path in storage.paths]
    for labels in (storage.coordinate(storage.band_axis), *nearby(storage.variables, storage.path, _BAND_LISTS)):
        if labels is not None and labels.data.shape == (storage.bands,) and np.dtype(labels.data.dtype).kind in "OSUT":
            return [as_text(label) for label in labels.values()]
    descriptions = storage.first.attributes.get("long_name")  # rioxarray keeps a GeoTIFF's here.
    if descriptions is not None and np.shape(descriptions) == (storage.bands,):
        return [as_text(description) for description in descriptions]
    return None


def _per_band(storage: Storage, names: tuple[str, ...]) -> Variable | None:
    """A number to each band: a list of one of these names, or an attribute that each band's variable has."""
    if len(storage.paths) == 1:
        return storage.along_bands(names, (storage.bands,))
    stated = [np.ravel(storage.variables[path].attribute(names)) for path in storage.paths]
    if any(value.size != 1 or value.dtype.kind not in "iuf" for value in stated):
        return None
    return Variable(np.concatenate(stated), ("",), {})


def _wavelengths(storage: Storage) -> Wavelengths | None:
    centres = _per_band(storage, WAVELENGTH_NAMES)
    if centres is None and storage.band_axis is not None:
        labels = storage.coordinate(storage.band_axis)
        centres = labels if labels is not None and labels.is_numeric else None
    if centres is None:
        return None
    widths = _per_band(storage, WIDTH_NAMES)
    units = centres.attributes.get("units", storage.first.attributes.get("wavelength_units", ""))
    return partly_stated_wavelengths(centres.values(), None if widths is None else widths.values(), as_text(units))


def _good_bands(storage: Storage) -> np.ndarray | None:
    marks = _per_band(storage, GOOD_BAND_NAMES)
    return None if marks is None else marks.values().ravel() == 1


def place_of_storage(storage: Storage, file_attributes: Mapping[str, Any]) -> Georeference:
    y_axis, x_axis = reversed(storage.map_axes) if storage.has_x_first else storage.map_axes
    y, x = (
        None if found is None else Coordinates(found.values(), as_text(found.attributes.get("units", "")))
        for found in map(storage.coordinate, (y_axis, x_axis))
    )
    geographic = storage.first.axes[y_axis].lower().startswith("lat") or (
        y is not None and y.units.startswith("degree")
    )
    place = grid_place(y, x, _grid_mapping(storage, file_attributes), geographic)

    is_turned = storage.has_x_first and storage.north_up
    if place.transform is None:
        return (None if is_turned else _swath_place(storage)) or place
    if storage.has_x_first and not is_turned:
        left, dx, row_skew, top, column_skew, dy = place.transform
        place.transform = (left, row_skew, dx, top, dy, column_skew)
    return place


def _grid_mapping(storage: Storage, file_attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """xarray's operations may drop the attribute that names it, and of stackstac's leave only the coordinate epsg."""
    own = storage.first.attributes
    name = as_text(own.get("grid_mapping", "")).split(":")[0]
    for names in ([name.lower()], ("spatial_ref", "crs")):
        for mapping in nearby(storage.variables, storage.path, names):
            if mapping.attributes:
                return mapping.attributes
    code = nearest(storage.variables, storage.path, "epsg", "proj:epsg", "proj:code")
    return {"epsg": None if code is None or code.data.shape else code.values().item(), **file_attributes, **own}


def _was_offset(storage: Storage) -> tuple[bool, ...]:
    """From the properties of Sentinel-2's items in a STAC catalogue, which stackstac keeps as coordinates."""

    def of_each_date(name: str) -> list[str]:
        found = nearest(storage.variables, storage.path, name)
        values = [] if found is None else list(map(as_text, found.values().ravel()))
        return values * len(storage.dates) if len(values) == 1 else values

    baselines = of_each_date("s2:processing_baseline")
    removed = of_each_date("earthsearch:boa_offset_applied") or ["False"] * len(baselines)
    if len(baselines) != len(storage.dates) or not all(baseline[:1].isdigit() for baseline in baselines):
        return ()
    each = tuple(
        float(own) >= FIRST_OFFSET_BASELINE and gone != "True" for own, gone in zip(baselines, removed, strict=True)
    )
    return each if storage.step is None else each[storage.step : storage.step + 1]


def _start_date(file_attributes: Mapping[str, Any]) -> str | None:
    """The day on which a product says that its image was begun."""
    for key in _START_TIMES:
        if key in file_attributes:
            return dates_of(np.array([as_text(file_attributes[key])[: len("2024-12-31")]]), {})[0]
    return None


def _with_other_variables(cube: Cube, storage: Storage) -> Cube:
    """The cube, masked by those images beside it that are flags."""
    images = {
        path.rpartition("/")[2]: path
        for path, variable in storage.variables.items()
        if path not in storage.paths and variable.could_be_flags and storage.has_image_in(variable)
    }
    stated = {name: decoder_by_attributes(storage.variables[path].meanings) for name, path in images.items()}
    # Booleans are what is left of a comparison, and no longer the codes of the product that they are named after.
    codes = {
        name: path
        for name, path in images.items()
        if storage.variables[path].is_numeric or not decoder_by_product(name)
    }
    layers = {name: storage.rows_of(path) for name, path in codes.items()}
    cube = with_flag_layers(replace(cube, other_layers=tuple(images)), layers, stated)
    if len(storage.paths) > 1:
        text = f"The variables {', '.join(cube.band_names or [])} were taken for the bands, in that order."
        left_out = [name for name in images if name not in cube.cloud_flags]
        cube.remarks.note(f"{text} Left out: {', '.join(left_out)}." if left_out else text, topic=Topic.BANDS)
    return cube


def _swath_place(storage: Storage) -> Georeference | None:
    """Ground control points spread over the image, if the file lists its pixels' positions."""
    shape = tuple(storage.sizes[axis] for axis in storage.map_axes)
    latitude = nearest(storage.variables, storage.path, "latitude", "lat")
    longitude = nearest(storage.variables, storage.path, "longitude", "lon")
    if latitude is None or longitude is None:
        return None
    if not tuple(latitude.data.shape) == tuple(longitude.data.shape) == shape:
        return None

    rows, columns = (np.unique(np.linspace(0, size - 1, _POINTS_EACH_WAY).round().astype(int)) for size in shape)
    points = []
    for row in rows.tolist():
        latitudes = np.asarray(latitude.data[row], float)[columns]
        longitudes = np.asarray(longitude.data[row], float)[columns]
        for column, lon, lat in zip(columns.tolist(), longitudes.tolist(), latitudes.tolist(), strict=True):
            if abs(lat) <= 90 and abs(lon) <= 360:  # Anything else is a fill value.
                points.append([row + 0.5, column + 0.5, lon, lat, 0.0])
    if len(points) < 3:
        return None
    return Georeference("EPSG:4326", gcps=_in_one_piece(points))


def _in_one_piece(points: list[list[float]]) -> list[list[float]]:
    """A swath that crosses the antimeridian gets longitudes beyond 180°, so that they do not jump."""
    middle = points[len(points) // 2][2]
    return [[row, column, lon + 360 * round((middle - lon) / 360), lat, z] for row, column, lon, lat, z in points]

"""A cube from a file's variables, with what their attributes say about its values, bands, map, time and clouds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..axes import last_name
from ..cf import GOOD_BAND_NAMES, WAVELENGTH_NAMES, WIDTH_NAMES, as_text, dates_of, grid_place, packing_of
from ..cube import Cube, Packing, Place, RowReader, Stack, from_array
from ..quality import Decoder, clear_where_zero, decoder_by_meanings, decoder_by_name, with_cloud_flags
from ..wavelengths import Wavelengths, named_wavelengths, stated_wavelengths
from .layout import Layout, Stacked
from .variables import Variable, nearest

_TANAGER_FLAGS = ("beta_cloud_mask", "beta_cirrus_mask", "nodata_pixels")
_START_TIMES = ("time_coverage_start", "datetime", "acquisition_date")

_POINTS_EACH_WAY = 16  # Enough for a warp to follow a wide swath's curve, and few enough to store with each map.


def described_cube(layout: Layout, file_attributes: Mapping[str, Any], north_up: bool = True) -> Cube:
    """The cube. With `north_up`, one that has x before y is turned. Without, it keeps the order of its axes."""
    is_stack = len(layout.dates) > 1 and layout.step is None
    has_map_last = layout.map_axes == layout.image_axes[-2:] or layout.step is not None
    turned = north_up and layout.rows_run_east and has_map_last

    values, band_axis = layout.values()
    names = _band_names(layout)
    cube = from_array(values, band_axis, turned, band_names=names, good=_good_bands(layout), step=layout.step)
    cube = cube.with_packing(_packing(layout))
    cube = cube.with_wavelengths(_wavelengths(layout) or named_wavelengths(names or []))
    if len(layout.paths) > 1:
        cube.remarks.note(f"The variables {', '.join(names or [])} were taken for the bands, in that order.")

    place = _place(layout, file_attributes, turned) if has_map_last else Place()
    if is_stack:
        cube.stack = Stack(layout.dates, place)
    else:
        cube.place = place
        cube.date = layout.dates[layout.step or 0] or _start_date(file_attributes)
    return cube if layout.choices.is_mask else _with_flag_variables(cube, layout, turned)


def _packing(layout: Layout) -> Packing:
    each = [
        packing_of(layout.variables[path].attributes, np.dtype(layout.variables[path].data.dtype))
        for path in layout.paths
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


def _band_names(layout: Layout) -> list[str] | None:
    if layout.band_axis is None:
        return [path.rpartition("/")[2] for path in layout.paths]
    labels = layout.coordinate(layout.band_axis)
    if labels is not None and np.dtype(labels.data.dtype).kind in "OSUT":
        return [as_text(label) for label in labels.values()]
    descriptions = layout.first.attributes.get("long_name")  # rioxarray keeps a GeoTIFF's here.
    if descriptions is not None and np.shape(descriptions) == (layout.bands,):
        return [as_text(description) for description in descriptions]
    return None


def _per_band(layout: Layout, names: tuple[str, ...]) -> Variable | None:
    """A number to each band: a list of one of these names, or an attribute that each band's variable has."""
    if len(layout.paths) == 1:
        return layout.along_bands(names, (layout.bands,))
    stated = [np.ravel(layout.variables[path].attribute(names)) for path in layout.paths]
    if any(value.size != 1 or value.dtype.kind not in "iuf" for value in stated):
        return None
    return Variable(np.concatenate(stated), ("",), {})


def _wavelengths(layout: Layout) -> Wavelengths | None:
    centres = _per_band(layout, WAVELENGTH_NAMES)
    if centres is None and layout.band_axis is not None:
        labels = layout.coordinate(layout.band_axis)
        centres = labels if labels is not None and labels.is_numeric else None
    if centres is None:
        return None
    widths = _per_band(layout, WIDTH_NAMES)
    units = centres.attributes.get("units", layout.first.attributes.get("wavelength_units", ""))
    return stated_wavelengths(centres.values(), None if widths is None else widths.values(), as_text(units))


def _good_bands(layout: Layout) -> np.ndarray | None:
    marks = _per_band(layout, GOOD_BAND_NAMES)
    return None if marks is None else marks.values().ravel() == 1


def _place(layout: Layout, file_attributes: Mapping[str, Any], turned: bool) -> Place:
    if not layout.map_axes:
        return Place()
    y_axis, x_axis = reversed(layout.map_axes) if layout.rows_run_east else layout.map_axes
    y, x = (None if found is None else found.values() for found in map(layout.coordinate, (y_axis, x_axis)))

    own = layout.first.attributes
    mapping_name = as_text(own.get("grid_mapping", "spatial_ref")).split(":")[0]
    mapping = nearest(layout.variables, layout.path, mapping_name)
    stated = {**file_attributes, **own} if mapping is None else mapping.attributes
    geographic = layout.first.axes[y_axis].lower().startswith("lat")
    place = grid_place(y, x, stated, geographic)

    if place.transform is None:
        return (None if turned else _swath_place(layout)) or place
    if layout.rows_run_east and not turned:
        left, dx, row_skew, top, column_skew, dy = place.transform
        place.transform = (left, row_skew, dx, top, dy, column_skew)
    return place


def _start_date(file_attributes: Mapping[str, Any]) -> str | None:
    """The day on which a product says that its image was begun."""
    for key in _START_TIMES:
        if key in file_attributes:
            return dates_of(np.array([as_text(file_attributes[key])[: len("2024-12-31")]]), {})[0]
    return None


def _with_flag_variables(cube: Cube, layout: Layout, turned: bool) -> Cube:
    """The cube, masked by those variables beside it that are known to flag clouds."""
    image_shape = tuple(layout.sizes[axis] for axis in layout.image_axes)
    for path, variable in layout.variables.items():
        if path in layout.paths or not variable.is_numeric or tuple(variable.data.shape) != image_shape:
            continue
        decoder = _decoder(path, variable)
        if decoder is not None:
            flags = _rows_of(layout.layer(path), turned)
            cube = with_cloud_flags(cube, path.rpartition("/")[2], flags, decoder)
    return cube


def _decoder(path: str, variable: Variable) -> Decoder | None:
    if last_name(path) in _TANAGER_FLAGS:
        return clear_where_zero
    return decoder_by_name(path.rpartition("/")[2]) or decoder_by_meanings(variable.attributes)


def _rows_of(layer: Any, turned: bool) -> RowReader:
    image = from_array(Stacked([layer]), 0, turned)
    return lambda start, stop: image.read(start, stop)[..., 0]


def _swath_place(layout: Layout) -> Place | None:
    """Ground control points spread over the image, if the file lists its pixels' positions."""
    shape = tuple(layout.sizes[axis] for axis in layout.map_axes)
    latitude = nearest(layout.variables, layout.path, "latitude", "lat")
    longitude = nearest(layout.variables, layout.path, "longitude", "lon")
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
    return Place("EPSG:4326", gcps=_in_one_piece(points))


def _in_one_piece(points: list[list[float]]) -> list[list[float]]:
    """A swath that crosses the antimeridian gets longitudes beyond 180°, so that they do not jump."""
    middle = points[len(points) // 2][2]
    return [[row, column, lon + 360 * round((middle - lon) / 360), lat, z] for row, column, lon, lat, z in points]

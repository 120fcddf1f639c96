"""The CF conventions and their relatives, as NetCDF, HDF5, Zarr and xarray share them."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .cube import Georeference, Packing

# The usual names of variables, in lower case.
CUBE_NAMES = ("reflectance", "reflectance_data", "rfl", "surface_reflectance", "rhos")
WAVELENGTH_NAMES = (
    *("wavelengths", "wavelength", "wavelength_3d", "wl", "wvl", "wavelen", "lambda"),
    *("band_centers", "central_wavelength", "center_wavelength"),
)
WIDTH_NAMES = ("fwhm", "bandwidth", "bandwidths", "full_width_half_max")
GOOD_BAND_NAMES = ("good_wavelengths", "bbl", "good_bands")

_NODATA_KEYS = ("_fillvalue", "missing_value", "data_ignore_value", "nodata", "fill_value")
# What NetCDF leaves where nothing was written, by the type of the values.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_LEAST_DIVISOR = 100  # CF multiplies by its scale factor, and NEON divides by its own. No multiplier is this large.
_OFF_THE_GRID = (
    0.1  # Coordinates are a grid's if none is further than this share of a cell from it, or than its rounding.
)
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0, "m": 1.0, "meter": 1.0, "metre": 1.0}
_LEAST_FALSE_ORIGIN = (
    20_000  # m. A smaller one is in the coordinates' own unit, as CF wants, although few files do that.
)
_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg", "esri_pe_string", "proj4")
_EXPOSURE = re.compile(
    r"^[\s;#{]*((?:exif_)?(?:tint\d?|shutter|gain|exposure|integration)[ _]?(?:time)? ?(?:[(\[]\w+[)\]])?) *[=:] *"
    r"(\d+\.?\d*(?:e[-+]?\d+)?)",
    re.IGNORECASE | re.MULTILINE,
)


def as_text(value: Any) -> str:
    """An attribute as a string, whether it is stored as one, as bytes, or as an array of one entry."""
    if isinstance(value, np.ndarray) and value.size:
        value = value.ravel()[0]
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _lower_keys(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in attributes.items() if value is not None}


def numbers_of(value: Any) -> np.ndarray:
    """An attribute's numbers, which some writers store as text."""
    values = np.ravel(value)
    if values.dtype.kind in "SUO":
        return np.array(" ".join(map(as_text, values)).replace(",", " ").strip("{}[]").split(), float)
    return values


def is_unsigned(attributes: Mapping[str, Any], dtype: np.dtype) -> bool:
    """Whether signed integers stand for unsigned ones, which NetCDF's classic formats lack."""
    return dtype.kind == "i" and as_text(_lower_keys(attributes).get("_unsigned", "")).lower() == "true"


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype) -> Packing:
    """What a variable's attributes say about its stored values."""
    stated: dict[str, Any] = {"_fillvalue": _DEFAULT_FILLS.get(dtype.str[1:], [])} | _lower_keys(attributes)

    def stored_values(key: str) -> list[float]:
        values = numbers_of(stated.get(key, [])).astype(float)
        if is_unsigned(stated, dtype):
            values = np.where(values < 0, values + 256.0**dtype.itemsize, values)
        return values.tolist()

    gain, offset = _gain_and_offset(stated)
    nodata = tuple(value for key in _NODATA_KEYS for value in stored_values(key))
    valid_range = stored_values("valid_range")
    low = [*stored_values("valid_min"), *valid_range[:1], -math.inf][0]
    high = [*stored_values("valid_max"), *valid_range[1:], math.inf][0]

    # Limits are in stored units, unless they are small floats beside packed integers.
    limits_are_floats = np.asarray(stated.get("valid_range", stated.get("valid_max"))).dtype.kind == "f"
    if limits_are_floats and dtype.kind in "iu" and np.size(gain) == 1:
        step = float(np.max(gain))
        largest_unpacked = 1.01 * step * 256.0**dtype.itemsize
        if high <= largest_unpacked:
            low, high = np.sort((np.array([low, high]) - np.max(offset)) / step).round().tolist()
    return Packing(gain, offset, nodata, (low, high), as_text(stated.get("units", "")))


def _gain_and_offset(stated: Mapping[str, Any]) -> tuple[np.ndarray | float, np.ndarray | float]:
    def one_or_several(key: str, default: Any) -> Any:
        if key not in stated:
            return default
        if np.size(stated[key]) == 1:  # By way of its text, a float32 of 0.0001 stays exactly that.
            return float(as_text(np.asarray(stated[key])))
        return np.array(stated[key], float)

    gain = one_or_several("scale_factor", 1.0)
    if np.min(gain) >= _LEAST_DIVISOR:
        gain = 1 / gain
    else:
        gain = gain / (one_or_several("reflectance_scale_factor", 1.0) or 1.0)
    offset = one_or_several("add_offset", 0.0)
    return one_or_several("scales", gain), one_or_several("offsets", offset)  # rioxarray's, one to a band, come first.


def exposure_in(text: str) -> dict[str, float]:
    """A camera's settings, from lines of keys and values. Specim has tint, Resonon shutter and gain, and so on."""
    return {" ".join(key.lower().split()): float(value) for key, value in _EXPOSURE.findall(text)}


def exposure_among(attributes: Mapping[str, Any]) -> dict[str, float]:
    named = {key: value for key, value in attributes.items() if _EXPOSURE.match(f"{key} = 1")}
    return exposure_in("\n".join(f"{key} = {as_text(value)}" for key, value in named.items()))


def dates_of(times: np.ndarray, attributes: Mapping[str, Any]) -> list[str | None]:
    """The values of a time coordinate in ISO 8601, each with its time of day unless that is midnight."""
    times = np.ravel(times)
    units = as_text(attributes.get("units", ""))
    if times.dtype.kind in "iuf" and " since " in units:
        from netCDF4 import num2date

        try:
            times = np.asarray(num2date(times, units, as_text(attributes.get("calendar", "standard"))))
        except ValueError:  # Such as "months since", which has no fixed length.
            return [None] * len(times)
    return [_iso(time) for time in times]


def _iso(time: Any) -> str | None:
    if isinstance(time, np.number):  # A plain number counts steps.
        return None
    try:
        moment = np.datetime64(time.isoformat()[:19] if hasattr(time, "isoformat") else as_text(time), "s")
    except ValueError:
        return None
    return None if np.isnat(moment) else str(moment).removesuffix("T00:00:00")


class Coordinates(NamedTuple):
    """Of the centres of a grid's cells, along one of its axes."""

    values: np.ndarray
    units: str


def grid_place(
    y: Coordinates | None, x: Coordinates | None, mapping: Mapping[str, Any], geographic: bool
) -> Georeference:
    """The place of a grid, from its coordinates and the attributes of its grid mapping.

    `geographic` says that the coordinates are latitude and longitude.
    """
    metres = _METRES.get(x.units.lower().removesuffix("s")) if x else None
    place = Georeference(_crs_of(mapping, metres or 1.0) or ("EPSG:4326" if geographic else None))
    stated = tuple(map(float, as_text(mapping["GeoTransform"]).split())) if "GeoTransform" in mapping else None
    if y is None or x is None or y.values.dtype.kind not in "iuf" or x.values.dtype.kind not in "iuf":
        return replace(place, transform=stated)
    down, across = (
        _line_through(y.values, stated[5] if stated else 0),
        _line_through(x.values, stated[1] if stated else 0),
    )
    if down is None or across is None:
        return place
    (top, dy), (left, dx) = down, across
    inset = 0.0 if _are_corners(y.values, x.values, mapping) else 0.5
    factor = 1.0
    if metres not in (None, 1.0) and place.crs is not None and not geographic:
        from pyproj import CRS

        factor = metres / CRS(place.crs).axis_info[0].unit_conversion_factor
    transform = (left - inset * dx, dx, 0.0, top - inset * dy, 0.0, dy)
    return replace(place, transform=tuple(factor * number for number in transform))


def _crs_of(mapping: Mapping[str, Any], metres: float) -> str | None:
    """`metres` are those in a unit of the coordinates."""
    for key in _CRS_KEYS:
        if mapping.get(key) is not None:
            text = as_text(mapping[key])
            return f"EPSG:{text}" if text.isdigit() else text
    if "grid_mapping_name" not in mapping:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    parameters = {key: np.squeeze(value).tolist() for key, value in mapping.items()}
    parameters = {key: as_text(value) if isinstance(value, bytes) else value for key, value in parameters.items()}
    origins = [key for key in ("false_easting", "false_northing") if key in parameters]
    if all(abs(parameters[key]) < _LEAST_FALSE_ORIGIN for key in origins):
        parameters |= {key: parameters[key] * metres for key in origins}
    try:
        return CRS.from_cf(parameters).to_wkt()
    except (CRSError, KeyError):
        return None


def _line_through(coordinates: np.ndarray, stated_step: float) -> tuple[float, float] | None:
    """The first of evenly spaced coordinates, and their step. A fit through them all averages their rounding away."""
    values = coordinates.astype(float)
    if len(values) == 1:
        return (float(values[0]), stated_step) if stated_step else None
    if not np.isfinite(values).all():
        return None
    numbers = np.arange(len(values))
    first, step = values[0], (values[-1] - values[0]) / numbers[-1]
    if np.abs(values - first - step * numbers).max() > 1e-6 * abs(step):
        step, first = np.polyfit(numbers, values, 1)
    rounding = np.spacing(np.abs(coordinates).max()) if coordinates.dtype.kind == "f" else 0
    is_even = np.abs(values - first - step * numbers).max() <= max(_OFF_THE_GRID * abs(step), rounding)
    return (float(first), float(step)) if step and is_even else None


def _are_corners(y: np.ndarray, x: np.ndarray, mapping: Mapping[str, Any]) -> bool:
    """stackstac labels each cell by its corner, which shows in that they lie on the edges of its `transform`."""
    transform: Any = mapping.get("transform")
    if not hasattr(transform, "to_gdal"):
        return False
    left, dx, _, top, _, dy = transform.to_gdal()
    cells = np.array([(x[0] - left) / dx, (y[0] - top) / dy])
    return bool(np.allclose(cells, cells.round(), rtol=0, atol=0.01))

"""The CF conventions and their relatives, as NetCDF, HDF5 and xarray share them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .cube import Cube, Place

WAVELENGTHS = ("wavelengths", "wavelength", "wl", "wvl", "wavelen", "lambda", "band_centers", "central_wavelength")
WIDTHS = ("fwhm", "bandwidth", "bandwidths")
GOOD = ("good_wavelengths", "bbl", "good_bands")
CUBES = ("reflectance", "reflectance_data", "rfl", "surface_reflectance")
# What NetCDF leaves where nothing was written.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def text(value: Any) -> str:
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def value_facts(attributes: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """Gain, offset, no-data values and units, as fields of a `Cube`."""
    lower = {str(key).lower(): value for key, value in attributes.items()}

    def number(key: str, default: float) -> float:
        return float(text(np.asarray(lower.get(key, default))))

    def stored(key: str) -> np.ndarray:
        values = np.ravel(lower[key] if lower.get(key) is not None else [])
        if values.dtype.kind in "SUO":
            values = np.array(" ".join(map(text, values)).replace(",", " ").split(), float)
        return np.where(values < 0, values + 256.0**dtype.itemsize, values) if is_unsigned(lower, dtype) else values

    gain = (
        number("scale_factor", 1.0) if np.size(lower.get("scale_factor", 1)) == 1 else np.array(lower["scale_factor"])
    )
    # CF multiplies by its scale factor. NEON and ENVI divide by theirs, which no multiplier of reflectance could equal.
    gain = 1 / gain if np.min(gain) >= 100 else gain / (number("reflectance_scale_factor", 1.0) or 1.0)
    offset = number("add_offset", 0.0) if np.size(lower.get("add_offset", 0)) == 1 else np.array(lower["add_offset"])
    if "scales" in lower:  # rioxarray's, one to a band.
        gain = np.array(lower["scales"], float)
    if "offsets" in lower:
        offset = np.array(lower["offsets"], float)
    if "_fillvalue" not in lower:
        lower["_fillvalue"] = _DEFAULT_FILLS.get(dtype.str[1:])
    nodata = [float(v) for key in ("_fillvalue", "missing_value", "data_ignore_value", "nodata") for v in stored(key)]
    low, high = [*stored("valid_min"), *stored("valid_range")[:1]], [*stored("valid_max"), *stored("valid_range")[1:]]
    limits = np.array([low[0] if low else -math.inf, high[0] if high else math.inf], float)
    # Limits are in stored units, unless they are floats beside packed integers.
    if (
        dtype.kind in "iu"
        and np.size(gain) == 1
        and high
        and not limits[1] > 1.01 * np.max(gain) * 256.0**dtype.itemsize
    ):
        packed = np.asarray(lower.get("valid_range", lower.get("valid_max"))).dtype.kind != "f"
        limits = limits if packed else np.sort((limits - np.max(offset)) / np.max(gain)).round()
    facts = {"gain": gain, "offset": offset, "nodata": tuple(nodata), "limits": tuple(limits.tolist())}
    return facts | {"units": text(lower.get("units", ""))}


def is_unsigned(attributes: Mapping[str, Any], dtype: np.dtype) -> bool:
    flags = (text(value).lower() for key, value in attributes.items() if str(key).lower() == "_unsigned")
    return dtype.kind == "i" and "true" in flags


def with_sign(cube: Cube, attributes: Mapping[str, Any]) -> Cube:
    """The cube as unsigned integers, if its attributes say that they are."""
    if is_unsigned(attributes, cube.dtype):
        signed, cube.dtype = cube.read, np.dtype(f"u{cube.dtype.itemsize}")
        cube.read = lambda start, stop: signed(start, stop).astype(cube.dtype)
    return cube


def map_axes(names: Sequence[Any], shape: Sequence[int], band_axis: int) -> list[Any]:
    """The names of the two axes of a map, if the cube is one. Before them may come single steps of time or height."""
    image = [(name, size) for i, (name, size) in enumerate(zip(names, shape, strict=False)) if i != band_axis]
    return [name for name, _ in image[-2:]] if len(image) >= 2 and all(size == 1 for _, size in image[:-2]) else []


def runs_east(name: Any) -> bool:
    return str(name).lower() in ("x", "lon", "longitude", "easting")


def _from_parameters(attributes: Mapping[str, Any]) -> str | None:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    plain = {key: np.squeeze(value).tolist() for key, value in attributes.items()}
    try:
        return CRS.from_cf({key: text(v) if isinstance(v, bytes) else v for key, v in plain.items()}).to_wkt()
    except (CRSError, KeyError):
        return None


def grid_place(y: Any, x: Any, attributes: Mapping[str, Any], geographic: bool) -> Place:
    """From the coordinates of the cells' centres, if they are evenly spaced, and a grid mapping's attributes."""
    crs = next((text(attributes[key]) for key in ("crs_wkt", "spatial_ref", "crs") if key in attributes), None)
    if crs is None and "grid_mapping_name" in attributes:
        crs = _from_parameters(attributes)
    place = Place(crs or ("EPSG:4326" if geographic else None))
    if "GeoTransform" in attributes:
        place.transform = tuple(float(value) for value in text(attributes["GeoTransform"]).split())
    steps = [np.diff(np.asarray(v, float)) for v in (y, x) if v is not None and np.asarray(v).dtype.kind in "iuf"]
    if len(steps) == 2 and all(len(s) and s.mean() and np.allclose(s, s.mean(), rtol=0.02, atol=0) for s in steps):
        dy, dx = (float(s.mean()) for s in steps)
        place.transform = (float(x[0]) - dx / 2, dx, 0.0, float(y[0]) - dy / 2, 0.0, dy)
    return place

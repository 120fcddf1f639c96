"""The CF conventions and their relatives, as NetCDF, HDF5 and xarray share them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .cube import Place

WAVELENGTHS = ("wavelengths", "wavelength", "wl", "wvl", "wavelen", "lambda", "band_centers", "central_wavelength")
WIDTHS = ("fwhm", "bandwidth", "bandwidths")
GOOD = ("good_wavelengths", "bbl", "good_bands")
CUBES = ("reflectance", "reflectance_data", "rfl", "surface_reflectance")


def text(value: Any) -> str:
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def value_facts(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Gain, offset, no-data values and units, as fields of a `Cube`."""
    lower = {str(key).lower(): value for key, value in attributes.items()}

    def number(key: str, default: float) -> float:
        return float(text(np.asarray(lower.get(key, default))))

    gain = number("scale_factor", 1.0)
    # CF multiplies by its scale factor. NEON and ENVI divide by theirs, which no multiplier of reflectance could equal.
    gain = 1 / gain if gain >= 100 else gain / (number("reflectance_scale_factor", 1.0) or 1.0)
    fills = ("_fillvalue", "missing_value", "data_ignore_value", "nodata")
    nodata = tuple(number(key, 0) for key in fills if lower.get(key) is not None)
    return {"gain": gain, "offset": number("add_offset", 0.0), "nodata": nodata, "units": text(lower.get("units", ""))}


def map_axes(names: Sequence[Any], shape: Sequence[int], band_axis: int) -> list[Any]:
    """The names of the two axes of a map, if the cube is one. Before them may come single steps of time or height."""
    image = [(name, size) for i, (name, size) in enumerate(zip(names, shape, strict=False)) if i != band_axis]
    return [name for name, _ in image[-2:]] if len(image) >= 2 and all(size == 1 for _, size in image[:-2]) else []


def runs_east(name: Any) -> bool:
    return str(name).lower() in ("x", "lon", "longitude", "easting")


def grid_place(y: Any, x: Any, attributes: Mapping[str, Any], geographic: bool) -> Place:
    """From the coordinates of the cells' centres, if they are evenly spaced, and a grid mapping's attributes."""
    crs = next((text(attributes[key]) for key in ("crs_wkt", "spatial_ref", "crs") if key in attributes), None)
    place = Place(crs or ("EPSG:4326" if geographic else None))
    if "GeoTransform" in attributes:
        place.transform = tuple(float(value) for value in text(attributes["GeoTransform"]).split())
    steps = [np.diff(np.asarray(v, float)) for v in (y, x) if v is not None and np.asarray(v).dtype.kind in "iuf"]
    if len(steps) == 2 and all(len(s) and s.mean() and np.allclose(s, s.mean(), rtol=0.02, atol=0) for s in steps):
        dy, dx = (float(s.mean()) for s in steps)
        place.transform = (float(x[0]) - dx / 2, dx, 0.0, float(y[0]) - dy / 2, 0.0, dy)
    return place

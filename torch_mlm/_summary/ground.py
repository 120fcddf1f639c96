"""How much ground an image's pixels cover."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from .._io.places import Grid
from .._io.places.projections import spanned_area

# A projection that keeps areas to this, as UTM and national grids do, is taken at its word, as a GIS would take it.
_TRUE_TO_SCALE = 0.01
_AREA_KNOTS = 17  # The area of a cell is measured at so many rows and columns, and interpolated between them.


def pixel_areas(grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives some pixels' areas: in m², or 1 each if the image is on no map."""
    from pyproj import CRS

    if not grid.on_map:
        return lambda pixels: np.ones(len(pixels))
    crs = CRS(grid.place.crs) if grid.place.crs else None
    metres = crs.axis_info[0].unit_conversion_factor if crs and crs.axis_info else 1.0
    nominal = spanned_area(*grid.to_map(*grid.middle_cell())) * metres**2
    if crs and crs.geodetic_crs:
        knots = [np.linspace(0, count, _AREA_KNOTS + 2)[1:-1] for count in reversed(grid.cells)]
        true = _on_ellipsoid(grid, crs, *np.meshgrid(*knots, indexing="ij"))
        distorted = crs.is_geographic or np.abs(true / nominal - 1).max() > _TRUE_TO_SCALE
        if distorted and np.isfinite(true).all():
            spline = RectBivariateSpline(*knots, true, bbox=[0, grid.cells[1], 0, grid.cells[0]])
            return lambda pixels: spline.ev(*grid.centres(pixels)) * grid.cells_showing(pixels)
    return lambda pixels: nominal * grid.cells_showing(pixels)


def _on_ellipsoid(grid: Grid, crs: Any, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The area of cells with these centres, from the two geodesics that cross each."""

    def crossing(wide: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        start = grid.to_map(across - wide / 2, down - high / 2, crs.geodetic_crs)
        end = grid.to_map(across + wide / 2, down + high / 2, crs.geodetic_crs)
        azimuth, _, distance = crs.get_geod().inv(*start, *end)
        return np.radians(azimuth), distance

    azimuth_across, width = crossing(1, 0)
    azimuth_down, height = crossing(0, 1)
    return np.abs(width * height * np.sin(azimuth_across - azimuth_down))

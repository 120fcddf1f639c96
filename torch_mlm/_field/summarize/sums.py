"""Sums of ground over an image and over its zones, taken strip by strip."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline

from ..._io.places import Grid
from ..._io.places.grid import spanned_area
from .mosaic import Mosaic
from .survey import Inventory
from .zones import Zones

# A projection that keeps areas to this, as UTM and national grids do, is taken at its word, as a GIS would take it.
_TRUE_TO_SCALE = 0.01
_AREA_KNOTS = 17  # The area of a cell is measured at so many rows and columns, and interpolated between them.

_VALUES_AT_ONCE = 1 << 20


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


@dataclass
class Sums:
    """Each array has a row for the whole scene, and then one to each zone. Areas are in m² or in pixels."""

    areas: np.ndarray  # (rows, names)
    mapped: np.ndarray
    masked: np.ndarray
    unexplained: np.ndarray  # the part of the mapped area that the spectra do not explain
    pixels: np.ndarray  # how many are mapped
    plots: sparse.csr_array  # (rows, plots): how many pixels of each plot lie there

    def plot_pixels(self, row: int) -> np.ndarray:
        return self.plots[[row]].toarray()[0]

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def sum_image(mosaic: Mosaic, image: int, zones: Zones | None, survey: Inventory) -> Sums:
    plots = survey.covers[image]
    cover_map = mosaic.maps[image]
    grid = cover_map.grid
    areas_of = pixel_areas(grid)

    def of_strip(rows: range) -> Sums:
        pixels = grid.pixels_of(rows)
        fractions = cover_map.fractions(survey.names, pixels)
        mapped = np.isfinite(fractions).all(1)
        counted = mosaic.counted(image, pixels, mapped)
        area = counted * areas_of(pixels)
        shares = sparse.csr_array(np.ones((1, len(pixels))))
        if zones:
            shares = sparse.vstack([shares, zones.shares(image, rows)], format="csr")
        here = plots.where(grid.in_rows(plots.pixel, rows))
        plot_pixels = sparse.csr_array((here.weight, (here.pixel - pixels[0], here.place)), (len(pixels), len(survey)))
        return Sums(
            areas=shares @ (area[:, None] * np.nan_to_num(fractions)),
            mapped=shares @ (area * mapped),
            masked=shares @ (area * ~mapped),
            unexplained=shares @ (area * (mapped & cover_map.unexplained(pixels))),
            pixels=shares @ (counted & mapped).astype(float),
            plots=shares @ plot_pixels,
        )

    first, *others = grid.strips(_VALUES_AT_ONCE // len(cover_map.result.names))
    return sum(map(of_strip, others), of_strip(first))

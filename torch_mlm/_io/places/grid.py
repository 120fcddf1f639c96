"""An image's pixels on the map, and what places cover of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..columns import Table
from ..cube import Cube, Place
from .projections import AffineMap, ControlPoints, Pair, reproject, spanned_area

_STRIP_PIXELS = 1 << 18  # Work on this many at a time takes some tens of MB.
# A projection that keeps areas to this, as UTM and national grids do, is taken at its word, as a GIS would take it.
_TRUE_TO_SCALE = 0.01
_AREA_KNOTS = 17  # The area of a cell is measured at so many rows and columns, and interpolated between them.


class Cover(NamedTuple):
    """What places cover of one image. The arrays have an entry for each pair of a place and a pixel."""

    place: np.ndarray
    pixel: np.ndarray  # counted along the rows
    weight: np.ndarray  # the share of the pixel that the place covers; 1 for a point
    central: np.ndarray  # whether the pixel is the place's own, and not one that its edge only grazes

    @classmethod
    def whole(cls, place: np.ndarray, pixel: np.ndarray) -> "Cover":
        """Each place has all of its pixel, or nothing where that is −1."""
        return cls(place, pixel, np.ones(len(pixel)), np.ones(len(pixel), bool)).where(pixel >= 0)

    @classmethod
    def joined(cls, parts: Sequence["Cover"]) -> "Cover":
        empty = cls.whole(np.zeros(0, np.int64), np.zeros(0, np.int64))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))

    def where(self, kept: np.ndarray) -> "Cover":
        return Cover(*(array[kept] for array in self))


@dataclass(frozen=True, eq=False)
class Grid:
    """The pixels of an image, and the cells of the map that show them.

    A cell is a pixel, except in a swath such as EMIT's, where a lookup table says which pixel each cell shows.
    `across` and `down` are positions among the cells, with fractions: the first cell's centre is at (0.5, 0.5).
    """

    place: Place
    rows: int
    columns: int
    name: str = ""  # of its file or folder, by which a table may refer to it
    date: str | None = None
    pixel_names: list[str] | None = None  # of a list of spectra

    @classmethod
    def of(cls, cube: Cube) -> "Grid":
        name = Path(cube.path).stem if cube.path else ""
        return cls(cube.place, cube.rows, cube.columns, name, getattr(cube, "date", None), cube.pixel_names)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def on_map(self) -> bool:
        return self.place.transform is not None or bool(self.place.gcps)

    @property
    def cells(self) -> tuple[int, int]:
        """The map's rows and columns."""
        lookup = self.place.lookup
        return (self.rows, self.columns) if lookup is None else (lookup.shape[1], lookup.shape[2])

    def same_as(self, other: "Grid") -> bool:
        """Whether the two images have the same pixels, as two dates of one scene have."""
        own, theirs = self.place, other.place
        alike = (own.crs, own.gcps, self.rows, self.columns) == (theirs.crs, theirs.gcps, other.rows, other.columns)
        return alike and np.array_equal(own.transform, theirs.transform) and np.array_equal(own.lookup, theirs.lookup)  # type: ignore[arg-type]

    def strips(self, pixels: int = _STRIP_PIXELS) -> Iterator[range]:
        """Runs of whole rows, of about this many pixels."""
        height = max(1, pixels // self.columns)
        return (range(top, min(top + height, self.rows)) for top in range(0, self.rows, height))

    def pixels_of(self, rows: range) -> np.ndarray:
        return np.arange(rows.start * self.columns, rows.stop * self.columns)

    def in_rows(self, pixels: np.ndarray, rows: range) -> np.ndarray:
        return (pixels >= rows.start * self.columns) & (pixels < rows.stop * self.columns)

    @cached_property
    def _georeference(self) -> AffineMap | ControlPoints:
        if self.place.transform is not None:
            return AffineMap(self.place.transform)
        if self.place.gcps:
            return ControlPoints(self.place.gcps)
        raise ValueError("The image is not on a map, so map coordinates cannot be placed in it. Give rows and columns.")

    def from_map(self, x: np.ndarray, y: np.ndarray, crs: Any = None) -> Pair:
        """(across, down). Without a `crs`, x and y are in the image's own."""
        return self._georeference.from_map(*reproject(x, y, crs, self.place.crs))

    def to_map(self, across: np.ndarray, down: np.ndarray, crs: Any = None) -> Pair:
        return reproject(*self._georeference.to_map(across, down), self.place.crs, crs)

    def to_grid(self, other: "Grid", across: np.ndarray, down: np.ndarray) -> Pair:
        """The same positions among another image's cells."""
        return other.from_map(*self.to_map(across, down), self.place.crs)

    def pixel_at(self, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        """−1 outside the image."""
        height, width = self.cells
        inside = (down >= 0) & (down < height) & (across >= 0) & (across < width)
        row = np.where(inside, down, 0).astype(np.int64)
        column = np.where(inside, across, 0).astype(np.int64)
        if self.place.lookup is not None:
            row, column = self.place.lookup[:, row, column].astype(np.int64) - 1
        return np.where(inside & (row >= 0) & (column >= 0), row * self.columns + column, -1)

    def centres(self, pixels: np.ndarray) -> Pair:
        """(across, down)."""
        cells = pixels if self.place.lookup is None else self._cell_of_pixel[pixels]
        down, across = np.divmod(cells, self.cells[1])
        return across + 0.5, down + 0.5

    def cells_showing(self, pixels: np.ndarray) -> np.ndarray:
        """How many cells show each pixel."""
        return np.ones(len(pixels)) if self.place.lookup is None else self._cell_counts[pixels]

    @cached_property
    def _pixel_of_cell(self) -> np.ndarray:
        down, across = np.indices(self.cells).reshape(2, -1)
        return self.pixel_at(across, down)

    @cached_property
    def _cell_counts(self) -> np.ndarray:
        return np.bincount(self._pixel_of_cell + 1, minlength=self.size + 1)[1:]

    @cached_property
    def _cell_of_pixel(self) -> np.ndarray:
        """The lookup table, turned round. A pixel that no cell shows takes its nearest neighbour's."""
        from scipy.ndimage import distance_transform_edt

        cells = np.full((self.rows, self.columns), -1)
        showing = np.flatnonzero(self._pixel_of_cell >= 0)
        cells.flat[self._pixel_of_cell[showing]] = showing
        nearest = distance_transform_edt(cells < 0, return_distances=False, return_indices=True)
        return cells[tuple(nearest)].ravel()

    def outline(self) -> Pair:
        """(across, down) of points round the map's edge, enough of them to follow its curve in another projection."""
        rising = np.linspace(0, 1, 16, endpoint=False)
        ones = np.ones_like(rising)
        height, width = self.cells
        return width * np.r_[rising, ones, 1 - rising, 0 * ones], height * np.r_[0 * ones, rising, ones, 1 - rising]

    def middle_cell(self) -> Pair:
        """(across, down) of a corner of the cell in the middle of the map, and of the two corners next to it."""
        height, width = self.cells
        return width // 2 + np.array([0.0, 1, 0]), height // 2 + np.array([0.0, 0, 1])

    def window(self, across: np.ndarray, down: np.ndarray) -> tuple[range, range]:
        """The rows and the columns of cells that these positions span."""

        def span(positions: np.ndarray, count: int) -> range:
            finite = positions[np.isfinite(positions)].clip(0, count)
            return range(math.floor(finite.min()), math.ceil(finite.max())) if len(finite) else range(0)

        return span(down, self.cells[0]), span(across, self.cells[1])

    def areas(self, pixels: np.ndarray) -> np.ndarray:
        """On the ground, in m². The image must be on a map."""
        return self._cell_area(*self.centres(pixels)) * self.cells_showing(pixels)

    @cached_property
    def _cell_area(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        from pyproj import CRS
        from scipy.interpolate import RectBivariateSpline

        crs = CRS(self.place.crs) if self.place.crs else None
        metres = crs.axis_info[0].unit_conversion_factor if crs and crs.axis_info else 1.0
        nominal = spanned_area(*self.to_map(*self.middle_cell())) * metres**2
        if crs and crs.geodetic_crs:
            height, width = self.cells
            knots = np.linspace(0.5, width - 0.49, _AREA_KNOTS), np.linspace(0.5, height - 0.49, _AREA_KNOTS)
            true = self._on_ellipsoid(crs, *np.meshgrid(*knots, indexing="ij"))
            distorted = crs.is_geographic or np.abs(true / nominal - 1).max() > _TRUE_TO_SCALE
            if distorted and np.isfinite(true).all():
                return RectBivariateSpline(*knots, true).ev
        return lambda across, down: np.full(len(across), nominal)

    def _on_ellipsoid(self, crs: Any, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        """The area of the cells with these centres, from the geodesics that cross them."""

        def crossing(wide: float, high: float) -> Pair:
            start = self.to_map(across - wide / 2, down - high / 2, crs.geodetic_crs)
            end = self.to_map(across + wide / 2, down + high / 2, crs.geodetic_crs)
            azimuth, _, distance = crs.get_geod().inv(*start, *end)
            return np.radians(azimuth), distance

        azimuth_across, width = crossing(1, 0)
        azimuth_down, height = crossing(0, 1)
        return np.abs(width * height * np.sin(azimuth_across - azimuth_down))


class Places(ABC):
    """Points, polygons or labelled areas, laid over some images."""

    has_own_fields = True  # whether `fields` are a user's columns, and not just the names of a dict or a legend

    def __init__(self, grids: Sequence[Grid], count: int, fields: Table) -> None:
        self.grids = grids
        self.count = count
        self.fields = fields  # what the source says of each place

    def cover(self, image: int, rows: range | None = None) -> Cover:
        """What the places cover of `grids[image]`, or of some of its rows."""
        return self._cover(image, range(self.grids[image].rows) if rows is None else rows)

    @abstractmethod
    def _cover(self, image: int, rows: range) -> Cover: ...

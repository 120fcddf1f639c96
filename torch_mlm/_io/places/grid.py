"""An image's pixels on the map, and the way between projections."""

import math
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..cube import Cube, Georeference

DEGREES = "EPSG:4326"
Pair = tuple[np.ndarray, np.ndarray]

# A projection that keeps areas to this, as UTM and national grids do, is taken at its word, as a GIS would take it.
_TRUE_TO_SCALE = 0.01
_AREA_KNOTS = 17  # The area of a cell is measured at so many rows and columns, and interpolated between them.
_MARGIN = 0.1  # Of an image's size. Its outline bulges by less between two points.
_SEAM = 1e-9  # A box round the whole globe ends so far short of where it begins, so that its two edges stay apart.
_STRIP_PIXELS = 1 << 18  # Work on this many at a time takes some tens of MB.


@lru_cache(maxsize=32)
def _transformer(source: Any, target: Any) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"The projection {source!s:.60} cannot be turned into the image's. Give one such as {DEGREES}."
        ) from None


def reproject(x: np.ndarray, y: np.ndarray, source: Any, target: Any) -> Pair:
    """Coordinates stay as they are if either projection is unknown."""
    if source is None or target is None or source == target:
        return x, y
    if x.size == 1:  # pyproj would take an array of one value for a scalar.
        new_x, new_y = _transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, new_x), np.full(y.shape, new_y)
    return _transformer(source, target).transform(x, y)


@lru_cache(maxsize=32)
def full_turn(crs: Any) -> float | None:
    """360 for a system in degrees, 400 for one in grads, and None for one that counts lengths."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if crs is None:
        return None
    try:
        system = CRS(crs)
    except CRSError:
        raise InputError(f"The projection {crs!s:.60} is unknown. Give one such as {DEGREES}.") from None
    return round(math.tau / system.axis_info[0].unit_conversion_factor, 6) if system.is_geographic else None


def moved(shapes: Any, move: Callable[[np.ndarray, np.ndarray], Pair]) -> Any:
    """Shapely's geometries, with each corner where `move` takes its x and y."""
    import shapely

    return shapely.transform(shapes, lambda corners: np.stack(move(corners[:, 0], corners[:, 1]), 1))


def spanned_area(x: np.ndarray, y: np.ndarray) -> float:
    """Of the parallelogram with a corner at the first of three points, and the other two next to it."""
    with np.errstate(invalid="ignore"):
        return float(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))


class _AffineMap:
    """An image that is placed by GDAL's six numbers."""

    def __init__(self, transform: Sequence[float]) -> None:
        from rasterio import Affine

        self._forward = Affine.from_gdal(*transform)

    def to_map(self, across: np.ndarray, down: np.ndarray) -> Pair:
        return self._apply(self._forward, across, down)

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return self._apply(~self._forward, x, y)

    @staticmethod
    def _apply(affine: Any, x: np.ndarray, y: np.ndarray) -> Pair:
        with np.errstate(invalid="ignore"):  # A place that a projection cannot show is infinite.
            return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


class _ControlPoints:
    """An image that is placed by GDAL's polynomial through its ground control points, as a GIS places it."""

    def __init__(self, points: Sequence[Sequence[float]]) -> None:
        from rasterio.control import GroundControlPoint

        self._points = [GroundControlPoint(*point) for point in points]

    def to_map(self, across: np.ndarray, down: np.ndarray) -> Pair:
        from rasterio.transform import xy

        if not across.size:
            return across, down
        x, y = xy(self._points, down.ravel(), across.ravel(), offset="ul")
        return np.reshape(x, across.shape), np.reshape(y, across.shape)

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        from rasterio.transform import rowcol

        if not x.size:
            return x, y
        down, across = rowcol(self._points, x.ravel(), y.ravel(), op=np.positive)  # Unrounded.
        return np.reshape(across, x.shape), np.reshape(down, x.shape)


@dataclass(frozen=True, eq=False)
class Grid:
    """The pixels of an image, and the cells of the map that show them.

    A cell is a pixel, except in a swath such as EMIT's, where a lookup table says which pixel each cell shows.
    `across` and `down` are positions among the cells, with fractions: the first cell's centre is at (0.5, 0.5).
    """

    place: Georeference
    rows: int
    columns: int
    name: str = ""  # of its file or folder, by which a table may refer to it
    date: str | None = None
    pixel_names: list[str] | None = None  # of a list of spectra

    @classmethod
    def of(cls, cube: Cube) -> "Grid":
        name = Path(cube.path).stem if cube.path else ""
        return cls(cube.place, cube.rows, cube.columns, name, cube.date, cube.pixel_names)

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

    @cached_property
    def key(self) -> Hashable:
        """Equal for images that have the very same pixels, as two dates of one scene have."""
        place = self.place
        lookup = None if place.lookup is None else zlib.crc32(np.ascontiguousarray(place.lookup, np.int32).data)
        transform = None if place.transform is None else tuple(place.transform)
        return self.rows, self.columns, place.crs, transform, tuple(map(tuple, place.gcps or ())), lookup

    def same_as(self, other: "Grid") -> bool:
        return self.key == other.key

    def shows(self, home: "Grid") -> bool:
        """Whether this image is `home`, or the same ground on another date."""
        return self is home or (self.same_as(home) and self.date != home.date)

    def strips(self, pixels: int = _STRIP_PIXELS) -> Iterator[range]:
        """Runs of whole rows, of about this many pixels."""
        height = max(1, pixels // self.columns)
        return (range(top, min(top + height, self.rows)) for top in range(0, self.rows, height))

    def pixels_of(self, rows: range) -> np.ndarray:
        return np.arange(rows.start * self.columns, rows.stop * self.columns)

    def in_rows(self, pixels: np.ndarray, rows: range) -> np.ndarray:
        return (pixels >= rows.start * self.columns) & (pixels < rows.stop * self.columns)

    @cached_property
    def _georeference(self) -> _AffineMap | _ControlPoints:
        if self.place.transform is not None:
            return _AffineMap(self.place.transform)
        if self.place.gcps:
            return _ControlPoints(self.place.gcps)
        raise InputError("The image is not on a map, so map coordinates cannot be placed in it. Give rows and columns.")

    def from_map(self, x: np.ndarray, y: np.ndarray, crs: Any = None) -> Pair:
        """(across, down). Without a `crs`, x and y are in the image's own."""
        x, y = reproject(x, y, crs, self.place.crs)
        if turn := full_turn(self.place.crs):  # Of the ways to write a longitude, the one nearest to the image.
            middle = self.to_map(*self.middle_cell())[0][0]
            with np.errstate(invalid="ignore"):
                x = x - turn * np.round((x - middle) / turn)
        return self._georeference.from_map(x, y)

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

    def surroundings(self, crs: Any) -> list[tuple[float, float, float, float]]:
        """Boxes (left, bottom, right, top) that hold the image, with a margin. A longitude has several spellings."""
        turn = full_turn(crs)
        x, y = self.to_map(*self.outline(), crs)
        shown = np.isfinite(x + y)
        if not shown.any():
            return []
        x, y = x[shown], y[shown]
        if turn:
            x = np.unwrap(np.r_[x, x[0]], period=turn)
            if abs(x[-1] - x[0]) > turn / 2:  # The outline goes round a pole.
                y = np.r_[y, np.copysign(turn / 4, y[0])]
        middle_x, middle_y = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
        half_width, half_height = (0.5 + _MARGIN) * np.ptp(x), (0.5 + _MARGIN) * np.ptp(y)
        if turn:
            half_width = min(half_width, turn / 2 - _SEAM)
        middles = [middle_x + turns * turn for turns in (-1, 0, 1)] if turn else [middle_x]
        return [(at - half_width, middle_y - half_height, at + half_width, middle_y + half_height) for at in middles]


def pixel_areas(grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives some pixels' areas: in m², or 1 each if the image is on no map."""
    if not grid.on_map:
        return lambda pixels: np.ones(len(pixels))
    from pyproj import CRS

    crs = CRS(grid.place.crs) if grid.place.crs else None
    metres = crs.axis_info[0].unit_conversion_factor if crs and crs.axis_info else 1.0
    nominal = spanned_area(*grid.to_map(*grid.middle_cell())) * metres**2
    if crs and crs.geodetic_crs:
        knots = [np.linspace(0, count, _AREA_KNOTS + 2)[1:-1] for count in reversed(grid.cells)]
        true = _on_ellipsoid(grid, crs, *np.meshgrid(*knots, indexing="ij"))
        distorted = crs.is_geographic or np.abs(true / nominal - 1).max() > _TRUE_TO_SCALE
        if distorted and np.isfinite(true).all():
            from scipy.interpolate import RectBivariateSpline

            spline = RectBivariateSpline(*knots, true, bbox=[0, grid.cells[1], 0, grid.cells[0]])
            return lambda pixels: spline.ev(*grid.centres(pixels)) * grid.cells_showing(pixels)
    return lambda pixels: nominal * grid.cells_showing(pixels)


def _on_ellipsoid(grid: Grid, crs: Any, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The area of cells with these centres, from the two geodesics that cross each."""
    in_degrees = 360 / (full_turn(crs.geodetic_crs) or 360)

    def crossing(wide: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        start = grid.to_map(across - wide / 2, down - high / 2, crs.geodetic_crs)
        end = grid.to_map(across + wide / 2, down + high / 2, crs.geodetic_crs)
        azimuth, _, distance = crs.get_geod().inv(*(in_degrees * angles for angles in (*start, *end)))
        return np.radians(azimuth), distance

    azimuth_across, width = crossing(1, 0)
    azimuth_down, height = crossing(0, 1)
    return np.abs(width * height * np.sin(azimuth_across - azimuth_down))

"""Points, lines and polygons, and the vector files that hold them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..columns import Table, from_fields
from .cover import Cover, Places
from .grid import Grid
from .projections import moved, reproject

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".kml", ".fgb")
_SLIVER = 1e-6  # A smaller share of a cell is the rounding of an edge that runs along the cell's side.
_PIECES = 32  # A straight edge bends in another projection, so a shape's outline is cut into at least so many pieces.
_LONGEST_PLAIN = 50  # Over this many cells or fewer, that bend is far less than a cell.


class Shapes(Places):
    """Shapely's geometries, one to a place. Without a `crs` they are in the images' own."""

    def __init__(self, grids: Sequence[Grid], shapes: np.ndarray, crs: Any, fields: Table) -> None:
        import shapely

        super().__init__(grids, len(shapes), fields)
        self.shapes = shapely.make_valid(shapes)  # Outlines that people draw often cross themselves.
        self.crs = crs
        self._last: tuple[int, np.ndarray] | None = None
        if crs is None and not _share_projection(grids):
            raise InputError("The images are in several projections, and the places state none. Give theirs as crs.")

    def dissolved(self, groups: np.ndarray) -> "Shapes":
        """One shape to each group, numbered from 0, so that ground which its members share is in it once."""
        import shapely

        unions = [shapely.union_all(self.shapes[groups == group]) for group in range(groups.max() + 1)]
        return Shapes(self.grids, np.array(unions, object), self.crs, {})

    def _cover(self, image: int, rows: range) -> Cover:
        import shapely

        from ..cubes.gdal import gdal

        grid = self.grids[image]
        shapes = self._among_cells(image)
        height, width = grid.cells
        cell_rows = rows if grid.place.lookup is None else range(height)
        left, top, right, bottom = shapely.bounds(shapes).T
        near = (right >= 0) & (left < width) & (bottom >= cell_rows.start) & (top < cell_rows.stop)
        near &= np.isfinite(left + top + right + bottom)

        pointlike = shapely.get_dimensions(shapes) == 0
        points = np.flatnonzero(near & pointlike)
        positions, owners = shapely.get_coordinates(shapes[points], return_index=True)
        parts = [Cover.whole(points[owners], grid.pixel_at(*positions.T))]
        with gdal():
            for place in np.flatnonzero(near & ~pointlike).tolist():
                parts.append(_cover_of(shapes[place], place, grid, cell_rows))
        cover = Cover.joined(parts)
        return cover.where(grid.in_rows(cover.pixel, rows))

    def _among_cells(self, image: int) -> np.ndarray:
        """The shapes in (across, down). The last image's are kept, since it is asked for strip by strip."""
        import shapely

        if self._last is None or self._last[0] != image:
            to_cells = partial(self.grids[image].from_map, crs=self.crs)
            shapes = moved(self.shapes, to_cells)
            with np.errstate(invalid="ignore"):
                long = shapely.length(shapes) > _LONGEST_PLAIN
            pieces = shapely.segmentize(self.shapes[long], shapely.length(self.shapes[long]) / _PIECES)
            shapes[long] = moved(pieces, to_cells)
            self._last = image, shapes
        return self._last[1]


def _share_projection(grids: Sequence[Grid]) -> bool:
    from pyproj import CRS

    stated = [CRS(crs) for crs in {grid.place.crs for grid in grids} if crs]
    return all(crs.equals(stated[0], ignore_axis_order=True) for crs in stated)


def _cover_of(shape: Any, place: int, grid: Grid, cell_rows: range) -> Cover:
    """A polygon's exact share of each cell. A line has all of each cell that it crosses."""
    import shapely
    from rasterio import Affine, features

    left, top, right, bottom = shape.bounds
    rows, columns = grid.window(np.array([left, right + _SLIVER]), np.array([top, bottom + _SLIVER]))
    rows = range(max(rows.start, cell_rows.start), min(rows.stop, cell_rows.stop))
    if not rows or not columns:
        return Cover.joined([])

    def burn(geometry: Any, all_touched: bool) -> np.ndarray:
        corner = Affine.translation(columns.start, rows.start)
        size = len(rows), len(columns)
        return features.rasterize([geometry], size, transform=corner, all_touched=all_touched, dtype="uint8") > 0

    central = burn(shape, all_touched=not shape.area)
    shares = central.astype(float)
    if shape.area:
        shape = shapely.make_valid(shape).buffer(0)  # Only its polygons, without the loose ends of a repair.
        down, across = burn(shape.boundary, all_touched=True).nonzero()
        shares[down, across] = _shares(shape, across + columns.start, down + rows.start)

    down, across = (shares > _SLIVER).nonzero()
    pixels = grid.pixel_at(across + columns.start, down + rows.start)
    cover = Cover(np.full(len(pixels), place), pixels, shares[down, across], central[down, across]).where(pixels >= 0)
    return cover._replace(weight=cover.weight / grid.cells_showing(cover.pixel))


def _shares(polygon: Any, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """How much of each of these cells a polygon covers. It is cut into rows first, which have few corners each."""
    import shapely

    if not len(down):
        return np.zeros(0)
    rows, row_of_cell = np.unique(down, return_inverse=True)
    left, right = across.min(), across.max() + 1
    polygon = polygon.intersection(shapely.box(left, rows[0], right, rows[-1] + 1)).buffer(0)
    strips = shapely.intersection(polygon, shapely.box(left, rows, right, rows + 1))
    return shapely.area(shapely.intersection(strips[row_of_cell], shapely.box(across, down, across + 1, down + 1)))


def read_vectors(path: Path, grids: Sequence[Grid], crs: Any, layer: str | None = None) -> Shapes:
    """The features of one layer, or of all. `crs` is for a file that states none."""
    import shapely
    from pyogrio import list_layers, raw

    layers = [name for name, geometry_type in list_layers(path) if geometry_type]
    if layer is not None and layer not in layers:
        raise InputError(f"It has no layer {layer!r:.60}. Name one of {', '.join(layers)}.")
    shapes: list[Any] = []
    records: list[dict[str, Any]] = []
    common = None
    for name in [layer] if layer else layers:
        facts, _, geometries, values = raw.read(path, layer=name, datetime_as_string=True)
        own = facts["crs"] or crs
        common = common or own
        shapes += list(reprojected(shapely.from_wkb(geometries), own, common))
        fields = dict(zip(facts["fields"], values, strict=True))
        records += [{title: cells[row] for title, cells in fields.items()} for row in range(len(geometries))]
    if not shapes:
        raise InputError("It holds no points or polygons. Draw some, or give another file.")
    titles = dict.fromkeys(title for record in records for title in record)
    table = from_fields({title: [str(record.get(title)) for record in records] for title in titles})
    return Shapes(grids, np.array(shapes, object), common, table)


def from_frame(frame: Any, grids: Sequence[Grid], crs: Any) -> Shapes:
    """From a GeoDataFrame."""
    fields = {str(title): values for title, values in frame.items() if title != frame.geometry.name}
    return Shapes(grids, np.array(frame.geometry, object), frame.crs or crs, from_fields(fields))


def reprojected(shapes: Any, source: Any, target: Any) -> Any:
    return moved(shapes, partial(reproject, source=source, target=target))

"""Points, lines and polygons, and the vector files that hold them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..columns import Sheet, from_fields
from .cover import Cover, Places
from .grid import Grid, moved, reproject

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".kml", ".fgb")
_SLIVER = 1e-6  # A smaller share of a cell is the rounding of an edge that runs along the cell's side.
_LINE_WIDTH = 1e-4  # In cells. A line is measured as a polygon that is this thin.
_PIECES = 32  # A straight edge bends in another projection, so a shape's outline is cut into at least so many pieces.
_LONGEST_PLAIN = 50  # Over this many cells or fewer, that bend is far less than a cell.


class Geometries(Places):
    """Shapely's geometries, one to a place. Without a `crs` they are in the images' own."""

    def __init__(self, grids: Sequence[Grid], shapes: np.ndarray, crs: Any, fields: Sheet) -> None:
        import shapely

        super().__init__(grids, len(shapes), fields)
        self.shapes = shapely.make_valid(shapes)  # Outlines that people draw often cross themselves.
        self.crs = crs
        self._last: tuple[int, np.ndarray] | None = None
        if crs is None and not _share_projection(grids):
            raise InputError("The images are in several projections, and the places state none. Give theirs as crs.")

    def dissolved(self, groups: np.ndarray) -> "Geometries":
        """One shape to each group, numbered from 0, so that ground which its members share is in it once."""
        import shapely

        unions = [shapely.union_all(self.shapes[groups == group]) for group in range(groups.max() + 1)]
        return Geometries(self.grids, np.array(unions, object), self.crs, {})

    def _cover(self, image: int, rows: range) -> Cover:
        import shapely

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
        parts.append(_cover_of(shapes, np.flatnonzero(near & ~pointlike), grid, cell_rows))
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


def _cover_of(shapes: np.ndarray, places: np.ndarray, grid: Grid, cell_rows: range) -> Cover:
    """A polygon's exact share of each cell. A line has all of each cell that it crosses."""
    if not len(places):
        return Cover.joined([])
    import shapely
    from exactextract import exact_extract
    from exactextract.raster import NumPyRasterSource

    is_line = shapely.area(shapes) == 0
    # No buffer leaves a shape's polygons, without the loose ends of a repair.
    polygons = shapely.buffer(shapely.make_valid(shapes[places]), _LINE_WIDTH * is_line[places])
    places, polygons = places[~shapely.is_empty(polygons)], polygons[~shapely.is_empty(polygons)]
    width = grid.cells[1]
    blank = np.broadcast_to(np.uint8(0), (len(cell_rows), width))
    cells = NumPyRasterSource(blank, 0, cell_rows.start, width, cell_rows.stop)
    features = [{"type": "Feature", "geometry": polygon.__geo_interface__} for polygon in polygons]
    found = exact_extract(cells, features, ["cell_id", "coverage"], output="pandas")

    place = np.repeat(places, found.cell_id.map(len))
    rows_from_foot, across = np.divmod(np.concatenate(found.cell_id), width)
    down = cell_rows.stop - 1 - rows_from_foot
    shares = np.where(is_line[place], 1, np.concatenate(found.coverage).astype(float))
    central = shares == 1
    central[~central] = shapely.contains_xy(shapes[place[~central]], across[~central] + 0.5, down[~central] + 0.5)
    cover = Cover(place, grid.pixel_at(across, down), shares, central)
    cover = cover.where((cover.pixel >= 0) & (shares > _SLIVER))
    return cover._replace(weight=cover.weight / grid.cells_showing(cover.pixel))


def read_vectors(path: Path, grids: Sequence[Grid], crs: Any, layer: str | None = None) -> Geometries:
    """The features of one layer, or of all. `crs` is for a file that states none."""
    import geopandas
    import pandas

    layers = geopandas.list_layers(path).dropna().name.tolist()
    if layer is not None and layer not in layers:
        raise InputError(f"It has no layer {layer!r:.60}. Name one of {', '.join(layers)}.")
    frames = [geopandas.read_file(path, layer=name) for name in ([layer] if layer else layers)]
    if not sum(map(len, frames)):
        raise InputError("It holds no points or polygons. Draw some, or give another file.")
    if common := frames[0].crs or crs:
        frames = [frame.set_crs(frame.crs or crs or common).to_crs(common) for frame in frames]
    return from_frame(pandas.concat(frames), grids, crs)


def from_frame(frame: Any, grids: Sequence[Grid], crs: Any) -> Geometries:
    """From a GeoDataFrame."""
    fields = {str(title): values for title, values in frame.items() if title != frame.geometry.name}
    return Geometries(grids, np.array(frame.geometry, object), frame.crs or crs, from_fields(fields))


def reprojected(shapes: Any, source: Any, target: Any) -> Any:
    return moved(shapes, partial(reproject, source=source, target=target))

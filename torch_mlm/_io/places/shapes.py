"""Points, lines and polygons, and the vector files that hold them."""

from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..columns import Sheet, from_fields
from .cover import Cover, Places
from .grid import Grid, full_turn, moved, reproject

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".kml", ".fgb")
_SLIVER = 1e-6  # A smaller share of a cell is the rounding of an edge that runs along the cell's side.
_LINE_WIDTH = 1e-4  # In cells. A line is measured as a polygon that is this thin.
_PIECES = 64  # A straight edge bends in another projection, so one that is as long as the image is cut into so many.
_JSON_HEAD = 4096  # A GeoJSON file that states its projection does so within so many bytes.


class Geometries(Places):
    """Shapely's geometries, one to a place. Without a `crs` they are in the images' own."""

    def __init__(self, grids: Sequence[Grid], shapes: np.ndarray, crs: Any, fields: Sheet) -> None:
        import shapely

        super().__init__(grids, len(shapes), fields)
        self.shapes = shapely.make_valid(shapes)  # Outlines that people draw often cross themselves.
        self.crs = crs
        self._tree = shapely.STRtree(self.shapes)
        self._last: tuple[Hashable, np.ndarray, np.ndarray] | None = None
        if crs is None and not _share_projection(grids):
            raise InputError("The images are in several projections, and the places state none. Give theirs as crs.")

    def dissolved(self, groups: np.ndarray) -> "Geometries":
        """One shape to each group, numbered from 0, so that ground which its members share is in it once."""
        import shapely

        unions = [shapely.union_all(self.shapes[groups == group]) for group in range(groups.max() + 1)]
        return Geometries(self.grids, np.array(unions, object), self.crs, {})

    def covers(self) -> list[Cover]:
        """The dates of one ground share theirs."""
        last_with_key = {grid.key: image for image, grid in enumerate(self.grids)}
        by_key = {key: self.cover(image) for key, image in last_with_key.items()}
        return [by_key[grid.key] for grid in self.grids]

    @property
    def reach_an_image(self) -> bool:
        return any(len(cover.pixel) for cover in self.covers())

    def _cover(self, image: int, rows: range) -> Cover:
        import shapely

        grid = self.grids[image]
        owners, shapes = self._among_cells(grid)
        height, width = grid.cells
        cell_rows = rows if grid.place.lookup is None else range(height)
        left, top, right, bottom = shapely.bounds(shapes).T
        near = (right >= 0) & (left < width) & (bottom >= cell_rows.start) & (top < cell_rows.stop)
        near &= np.isfinite(left + top + right + bottom)

        pointlike = shapely.get_dimensions(shapes) == 0
        points = np.flatnonzero(near & pointlike)
        positions, of_point = shapely.get_coordinates(shapes[points], return_index=True)
        parts = [Cover.whole(points[of_point], grid.pixel_at(*positions.T))]
        parts.append(_cover_of(shapes, np.flatnonzero(near & ~pointlike), grid, cell_rows))
        cover = Cover.joined(parts)
        return cover._replace(place=owners[cover.place]).where(grid.in_rows(cover.pixel, rows))

    def _among_cells(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The places near an image, and their shapes in (across, down). The last are kept for the next strip.

        They are cut to the image's surroundings first, because a projection tears apart what lies far from its centre.
        """
        import shapely

        if self._last is None or self._last[0] != grid.key:
            places, shapes = [np.zeros(0, np.int64)], [np.zeros(0, object)]
            for bounds in grid.surroundings(self.crs or grid.place.crs):
                box = shapely.box(*bounds)
                places.append(np.sort(self._tree.query(box)))
                near = self.shapes[places[-1]]
                too_large = ~shapely.covers(box, shapely.envelope(near))
                near[too_large] = shapely.intersection(near[too_large], box)
                shapes.append(shapely.segmentize(near, box.length / 4 / _PIECES))
            in_cells = moved(np.concatenate(shapes), partial(grid.from_map, crs=self.crs))
            self._last = grid.key, np.concatenate(places), in_cells
        return self._last[1:]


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
    if crs and path.suffix.lower() in (".geojson", ".json") and not _states_projection(path):
        # GDAL takes such a file to be in degrees. So it may be, with `crs` meant for another file.
        as_told = from_frame(frames[0].set_crs(crs, allow_override=True), grids, crs)
        if as_told.reach_an_image:
            return as_told
    frames = [_in_its_projection(frame, crs) for frame in frames]
    if common := frames[0].crs:
        frames = [frame.set_crs(frame.crs or common).to_crs(common) for frame in frames]
    return from_frame(pandas.concat(frames), grids, crs)


def _states_projection(geojson: Path) -> bool:
    with open(geojson, "rb") as file:
        return b'"crs"' in file.read(_JSON_HEAD)


def _in_its_projection(frame: Any, crs: Any) -> Any:
    """A projection that is a placeholder, or degrees that the coordinates cannot be, are none. Then `crs` holds."""
    turn = full_turn(frame.crs)
    _, south, _, north = frame.total_bounds
    is_stated = (
        frame.crs and not frame.crs.name.startswith("Undefined") and not (turn and max(-south, north) > turn / 2)
    )
    if is_stated:
        return frame
    full_turn(crs)  # It refuses one that is unknown.
    return frame.set_crs(crs, allow_override=True)


def from_frame(frame: Any, grids: Sequence[Grid], crs: Any) -> Geometries:
    """From a GeoDataFrame."""
    frame = _in_its_projection(frame, crs)
    fields = {str(title): values for title, values in frame.items() if title != frame.geometry.name}
    return Geometries(grids, np.array(frame.geometry, object), frame.crs, from_fields(fields))


def reprojected(shapes: Any, source: Any, target: Any) -> Any:
    return moved(shapes, partial(reproject, source=source, target=target))

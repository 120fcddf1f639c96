"""Where the rows of a table lie: by map coordinates, by row and column, or by the names of a list of spectra."""

import re
from collections.abc import Hashable, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from ..._common.errors import InputError, warn
from ..columns import NAME_TITLES, Column, Sheet, first_of, key, length
from .cover import Cover, Places
from .grid import DEGREES, Grid
from .shapes import Geometries

_MAP = ("x", "easting", "east"), ("y", "northing", "north")
_GEOGRAPHIC = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_PIXEL = ("row", "line"), ("column", "col", "sample")
_GEOMETRY = ("wkt", "geometry")
_IMAGE = ("image", "file", "tile", "cube", "scene")
PLACING_TITLES = {title for titles in (*_MAP, *_GEOGRAPHIC, *_PIXEL, _GEOMETRY, _IMAGE) for title in titles}
NEEDS_COORDINATES = "The table needs the columns row and column, x and y, or longitude and latitude. Title them so."


class Listed(Places):
    """Places whose pixels are known already, as one `Cover` to each image."""

    def __init__(self, grids: Sequence[Grid], count: int, fields: Sheet, covers: Sequence[Cover]) -> None:
        super().__init__(grids, count, fields)
        self._covers = covers

    def covers(self) -> list[Cover]:
        return list(self._covers)

    def _cover(self, image: int, rows: range) -> Cover:
        cover = self._covers[image]
        return cover.where(self.grids[image].in_rows(cover.pixel, rows))


def has_coordinates(table: Sheet) -> bool:
    return any(_pair(table, titles) for titles in (_MAP, _GEOGRAPHIC, _PIXEL)) or bool(first_of(table, *_GEOMETRY))


def place_rows(table: Sheet, grids: Sequence[Grid], crs: Any, home: Grid | None) -> Places:
    """`home` is the image that rows and columns count in, if the table names none."""
    pixel = _pair(table, _PIXEL)
    # Coordinates beside a list of spectra say where they were taken, and not where they are in the list.
    are_lists = all(grid.columns == 1 and not grid.on_map for grid in grids)
    if are_lists and (not pixel or pixel[1].values.count(0) < length(table)):
        return _by_name(table, grids)
    # A transect has lines and samples too, and a field trial rows and columns, so map coordinates come first.
    if not pixel or all(grid.on_map for grid in grids):
        candidates = _on_map(table, grids, crs)
        for shapes in candidates[:-1]:
            if shapes.reach_an_image:
                return shapes
        if candidates:
            return candidates[-1]
    if pixel:
        return _by_row_and_column(table, pixel, grids, home)
    return _by_name(table, grids)


def _pair(table: Sheet, titles: tuple[Sequence[str], Sequence[str]]) -> tuple[Column, Column] | None:
    first = first_of(table, *titles[0])
    second = first_of(table, *titles[1])
    return (first, second) if first and second else None


def _on_map(table: Sheet, grids: Sequence[Grid], crs: Any) -> list[Geometries]:
    """Each way in which the table places its rows on the map. Its x and y may be in a projection that it omits."""
    import shapely

    def points(x: Column, y: Column) -> np.ndarray:
        found = shapely.points(x.numbers, y.numbers)
        found[np.isnan(x.numbers + y.numbers)] = None
        return found

    geometry = first_of(table, *_GEOMETRY)
    projected = _pair(table, _MAP)
    geographic = _pair(table, _GEOGRAPHIC)
    found = []
    if geometry:
        shapes = shapely.from_wkt([cell or None for cell in geometry.cells], on_invalid="ignore")
        if not shapely.is_missing(shapes).all():
            found.append(Geometries(grids, shapes, crs, table))
    several_projections = len({grid.place.crs for grid in grids}) > 1
    if projected and not (geographic and several_projections and crs is None):
        found.append(Geometries(grids, points(*projected), crs, table))
    if geographic:
        if crs is not None and not projected:
            found.append(Geometries(grids, points(*geographic), crs, table))
        found.append(Geometries(grids, points(*geographic), DEGREES, table))  # `crs` may be meant for another file.
    return found


def pixel_numbers(rows: np.ndarray, columns: np.ndarray, grid: Grid) -> np.ndarray:
    """−1 outside the image."""
    inside = (rows >= 0) & (rows < grid.rows) & (columns >= 0) & (columns < grid.columns)
    return np.where(inside, np.floor(rows) * grid.columns + np.floor(columns), -1).astype(np.int64)


def _by_row_and_column(table: Sheet, pixel: tuple[Column, Column], grids: Sequence[Grid], home: Grid | None) -> Listed:
    rows, columns = (column.numbers for column in pixel)
    whole: dict[Hashable, Cover] = {}  # The dates of one ground share theirs.
    covers = []
    for grid, here in zip(grids, _rows_of_images(table, grids, home), strict=True):
        if grid.key not in whole:
            whole[grid.key] = Cover.whole(np.arange(len(rows)), pixel_numbers(rows, columns, grid))
        cover = whole[grid.key]
        covers.append(cover if here is True else cover.where(np.broadcast_to(here, len(rows))[cover.place]))
    return Listed(grids, len(rows), table, covers)


def _rows_of_images(table: Sheet, grids: Sequence[Grid], home: Grid | None) -> list[Any]:
    """For each image, which of the table's rows count in it."""
    named = first_of(table, *_IMAGE)
    if named and len(grids) > 1:
        cells = np.array([key(cell) for cell in named.cells])
        stems = np.array([key(PurePath(cell).stem) for cell in named.cells])
        return [(cells == key(grid.name)) | (stems == key(grid.name)) for grid in grids]
    if home is not None:
        return [grid.shows(home) for grid in grids]
    if not all(grid.shows(grids[0]) for grid in grids):
        raise InputError(
            f"There are {len(grids)} images, and rows and columns do not say in which a place lies. Add a column "
            "named image with its file's name, or give map coordinates."
        )
    return [True] * len(grids)


def _by_name(table: Sheet, grids: Sequence[Grid]) -> Listed:
    """The images are lists of spectra, taken one after another."""
    names = [name for grid in grids for name in grid.pixel_names or ()]
    sizes = [grid.size for grid in grids]
    if len(names) != sum(sizes) and length(table) != sum(sizes):
        raise InputError(NEEDS_COORDINATES)
    rows = pair_rows(table, names if len(names) == sum(sizes) else None, sum(sizes))
    covers = [
        Cover.whole(own, np.where(own >= 0, np.arange(len(own)), -1)) for own in np.split(rows, np.cumsum(sizes)[:-1])
    ]
    return Listed(grids, length(table), table, covers)


def _loosely(name: str) -> str:
    """The same for mix-3, Mix_03 and mix3.asd, but not for mix 1.5 and mix 15."""
    name = re.sub(r"\.(asd|sed|sig|txt|csv)$|(?<=\d)\.0$", "", key(name))
    return " ".join(word.lstrip("0") or "0" for word in re.findall(r"\d+\.\d+|\d+|[^\W\d]+|[+<>]", name))


def pair_rows(table: Sheet, names: Sequence[str] | None, count: int) -> np.ndarray:
    """The table's row for each of `count` spectra, or −1. It goes by their `names`, and only failing those by order."""
    labels = [column for title, column in table.items() if title in NAME_TITLES or not column.is_numeric]
    if names and labels:
        # Names are compared loosely, unless that confuses two that differ.
        spellings = [names, *(column.cells for column in labels)]
        confused = any(len(set(map(_loosely, some))) < len(set(map(key, some))) for some in spellings)
        compared = key if confused else _loosely
        wanted = [compared(name) for name in names]
        best = max(labels, key=lambda column: len(set(wanted) & set(map(compared, column.cells))))
        cells = [compared(cell) for cell in best.cells]
        if set(wanted) & set(cells):
            return _rows_by_name(best, cells, wanted)
    if length(table) != count:
        raise InputError(
            f"There are {count} spectra and {length(table)} rows of fractions, and no names that pair them. Give a "
            "row to each, or name both alike."
        )
    if names and labels:
        warn(
            f"No name in the table, such as {labels[0].cells[0]!r:.60}, is that of a spectrum, such as "
            f"{names[0]!r:.60}, so the rows are paired with the spectra by their order. Name both alike to be sure."
        )
    return np.arange(count)


def _rows_by_name(column: Column, cells: list[str], wanted: list[str]) -> np.ndarray:
    rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if cell and cell in rows:
            raise InputError(
                f"The name {column.cells[row]!r:.60} is there twice, on lines {column.lines[rows[cell]]} and "
                f"{column.lines[row]}. Give each row a name of its own."
            )
        rows[cell] = row
    return np.array([rows.get(name, -1) for name in wanted])

"""The images of a mosaic, laid out on one raster of pixels for each projection."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._io.places.grid import Grid
from .._io.places.mosaics import Mosaic

_DECIMALS = 3  # Positions in pixels are rounded to so many, so that the map's rounding does not shift a tile.
_SKEW = 1e-9  # Grids that are turned against each other by more, in radians, cannot share a raster.

Transform = tuple[float, ...]  # GDAL's six numbers, from a pixel's column and row to x and y on the map


class Placement(NamedTuple):
    """An image of so many rows and columns, and the rectangle that it covers in a layout's pixels."""

    name: str
    rows: int
    columns: int
    top: float
    left: float
    height: float
    width: float


class Layout(NamedTuple):
    label: str  # What sets it apart from the run's other layouts, such as its date.
    mosaic: Mosaic
    tiles: list[Placement]  # A later one covers an earlier one, except where it is masked.
    rows: int
    columns: int
    raster: int  # Layouts with the same number lie on the same pixels.
    crs: str | None = None
    transform: Transform | None = None


def layouts_of(mosaics: Sequence[Mosaic], alone: frozenset[Grid] = frozenset()) -> list[Layout]:
    """An image lies alone if it is on no map, or is named in `alone`. It then keeps its own rows and columns."""
    rasters: dict[Hashable, dict[Mosaic, list[Grid]]] = {}
    firsts: list[Grid] = []
    for mosaic in mosaics:
        seen: Counter[Hashable] = Counter()
        for grid in mosaic.grids:
            key: Hashable
            if grid.place.transform is None or grid in alone:
                seen[grid.key] += 1
                key = grid.key, seen[grid.key]
            else:
                key = next((first for first in firsts if _can_share_raster(first, grid)), grid)
                firsts += [grid] if key is grid else []
            rasters.setdefault(key, {}).setdefault(mosaic, []).append(grid)

    layouts = []
    for number, (key, visits) in enumerate(rasters.items()):
        grids = [grid for own in visits.values() for grid in own]
        if isinstance(key, Grid):
            whole, places = _lay_out(grids, mosaics[0])
        else:
            rows, columns = grids[0].rows, grids[0].columns
            whole = Layout("", mosaics[0], [], rows, columns, 0)
            places = {grid: Placement(grid.name, rows, columns, 0, 0, rows, columns) for grid in grids}
        for mosaic, own in visits.items():
            place = "" if len(rasters) == 1 else own[0].name if len(own) == 1 else f"grid {number + 1}"
            label = f"{place} {mosaic.label if len(visits) > 1 else ''}".strip() or mosaic.label * (len(mosaics) > 1)
            tiles = [places[grid] for grid in reversed(own)]
            layouts.append(whole._replace(label=label, mosaic=mosaic, tiles=tiles, raster=number))
    return layouts


def _can_share_raster(first: Grid, second: Grid) -> bool:
    assert first.place.transform and second.place.transform
    if not _same_projection(first.place.crs, second.place.crs):
        return False
    (x_scale, x_skew, _), (y_skew, y_scale, _) = _in_pixels_of(first.place.transform, second.place.transform)
    return x_scale > 0 and y_scale > 0 and max(abs(x_skew), abs(y_skew)) < _SKEW


@lru_cache(maxsize=64)
def _same_projection(first: str | None, second: str | None) -> bool:
    """Two programs may spell one projection differently."""
    if first == second or first is None or second is None:
        return first == second
    from pyproj import CRS

    return CRS.from_user_input(first).equals(second, ignore_axis_order=True)


def _matrix(transform: Transform) -> np.ndarray:
    """It takes (column, row, 1) to (x, y, 1)."""
    left, x_by_column, x_by_row, top, y_by_column, y_by_row = transform
    return np.array([[x_by_column, x_by_row, left], [y_by_column, y_by_row, top], [0, 0, 1]])


def _in_pixels_of(reference: Transform, transform: Transform) -> np.ndarray:
    """(2, 3): it takes an image's (column, row, 1) to the reference's column and row."""
    return np.linalg.solve(_matrix(reference), _matrix(transform))[:2]


def _lay_out(grids: list[Grid], mosaic: Mosaic) -> tuple[Layout, dict[Grid, Placement]]:
    """The smallest raster that holds the images, with the finest of their pixels, and where each lies on it."""
    transforms = [grid.place.transform for grid in grids if grid.place.transform]
    finest = min(transforms, key=lambda transform: abs(np.linalg.det(_matrix(transform))))
    tiles = [_place(grid, _in_pixels_of(finest, own)) for grid, own in zip(grids, transforms, strict=True)]
    top = math.floor(min(tile.top for tile in tiles))
    left = math.floor(min(tile.left for tile in tiles))
    tiles = [tile._replace(top=tile.top - top, left=tile.left - left) for tile in tiles]

    x, y, _ = (_matrix(finest) @ [left, top, 1]).tolist()
    rows = math.ceil(max(tile.top + tile.height for tile in tiles))
    columns = math.ceil(max(tile.left + tile.width for tile in tiles))
    transform = x, finest[1], finest[2], y, finest[4], finest[5]
    return Layout("", mosaic, [], rows, columns, 0, grids[0].place.crs, transform), dict(zip(grids, tiles, strict=True))


def _place(grid: Grid, to_raster: np.ndarray) -> Placement:
    rows, columns = grid.cells
    left, top = (to_raster @ [0, 0, 1]).round(_DECIMALS).tolist()
    right, bottom = (to_raster @ [columns, rows, 1]).round(_DECIMALS).tolist()
    return Placement(grid.name, rows, columns, top, left, bottom - top, right - left)

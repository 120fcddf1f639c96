"""Which of a run's images lie side by side, and which show the same ground at other times."""

import itertools
import math
from collections import defaultdict
from datetime import datetime, timezone
from typing import NamedTuple

import numpy as np

from .._results.manifest import Inferred

# Neighbouring tiles overlap at their edges. Images that share more than this of the smaller one show the same ground.
_SAME_GROUND = 0.5
_DECIMALS = 3  # Positions in pixels are rounded to so many, so that the map's rounding does not shift a tile.
_SKEW = 1e-9  # Grids that are turned against each other by more, in radians, cannot share a mosaic.

Transform = tuple[float, ...]  # GDAL's six numbers, from a pixel's column and row to x and y on the map


class Footprint(NamedTuple):
    """Where and when an image was taken, as far as that is known."""

    name: str
    rows: int
    columns: int
    crs: str | None = None
    transform: Transform | None = None
    moment: datetime | None = None

    @classmethod
    def of(cls, name: str, inferred: Inferred, size: tuple[int, int]) -> "Footprint":
        """From a result's manifest."""
        return cls(name, *size, inferred.crs, inferred.transform, moment_of(inferred.date))


class Placement(NamedTuple):
    """An image of so many rows and columns, and the rectangle that it covers in a mosaic's pixels."""

    name: str
    rows: int
    columns: int
    top: float
    left: float
    height: float
    width: float


class Mosaic(NamedTuple):
    label: str  # What sets it apart from the run's other mosaics, such as its date.
    tiles: list[Placement]
    rows: int
    columns: int
    grid: int  # Mosaics with the same number lie on the same pixels.
    crs: str | None = None
    transform: Transform | None = None
    moment: datetime | None = None


def moment_of(date: str | None) -> datetime | None:
    """A result's date, in UTC."""
    if not date:
        return None
    moment = datetime.fromisoformat(date.replace("Z", "+00:00"))
    return moment.astimezone(timezone.utc).replace(tzinfo=None) if moment.tzinfo else moment


def pixel_area(transform: Transform) -> float:
    return abs(float(np.linalg.det(_matrix(transform))))


def arrange(footprints: list[Footprint]) -> list[Mosaic]:
    """One mosaic for each projection, or where its ground was seen several times, one for each visit."""
    groups = _group_by_grid(footprints)
    mosaics = []
    for grid, group in enumerate(groups):
        whole = _lay_out(group, grid)
        visits = _split_into_visits(whole, group)
        if len(groups) > 1:
            place = group[0].name if len(group) == 1 else f"grid {grid + 1}"
            visits = [visit._replace(label=f"{place} {visit.label}".strip()) for visit in visits]
        mosaics += visits
    return mosaics


def alone(footprint: Footprint, grid: int) -> Mosaic:
    """The mosaic of a single image."""
    name, rows, columns, crs, transform, moment = footprint
    return Mosaic(
        name, [Placement(name, rows, columns, 0, 0, rows, columns)], rows, columns, grid, crs, transform, moment
    )


def _group_by_grid(footprints: list[Footprint]) -> list[list[Footprint]]:
    groups: list[list[Footprint]] = []
    for footprint in footprints:
        group = next((group for group in groups if _can_share_grid(group[0], footprint)), None)
        if group is None:
            groups.append([footprint])
        else:
            group.append(footprint)
    return groups


def _can_share_grid(first: Footprint, second: Footprint) -> bool:
    if first.transform is None and second.transform is None:  # Dated images of one size are taken for one place.
        are_dated = first.moment is not None and second.moment is not None
        return are_dated and (first.rows, first.columns) == (second.rows, second.columns)
    if first.transform is None or second.transform is None or not _same_projection(first.crs, second.crs):
        return False
    (x_scale, x_skew, _), (y_skew, y_scale, _) = _in_pixels_of(first.transform, second.transform)
    return x_scale > 0 and y_scale > 0 and max(abs(x_skew), abs(y_skew)) < _SKEW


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


def _lay_out(group: list[Footprint], grid: int) -> Mosaic:
    """All the images on the smallest grid that holds them, with the finest of their pixels."""
    if group[0].transform is None:
        return alone(group[0], grid)._replace(label="", tiles=[alone(image, grid).tiles[0] for image in group])

    transforms = [image.transform for image in group if image.transform]
    finest = min(transforms, key=pixel_area)
    tiles = [_place(image, _in_pixels_of(finest, own)) for image, own in zip(group, transforms, strict=True)]
    top = math.floor(min(tile.top for tile in tiles))
    left = math.floor(min(tile.left for tile in tiles))
    tiles = [tile._replace(top=tile.top - top, left=tile.left - left) for tile in tiles]

    x, y, _ = (_matrix(finest) @ [left, top, 1]).tolist()
    return Mosaic(
        label="",
        tiles=tiles,
        rows=math.ceil(max(tile.top + tile.height for tile in tiles)),
        columns=math.ceil(max(tile.left + tile.width for tile in tiles)),
        grid=grid,
        crs=group[0].crs,
        transform=(x, finest[1], finest[2], y, finest[4], finest[5]),
    )


def _place(image: Footprint, to_mosaic: np.ndarray) -> Placement:
    left, top = (to_mosaic @ [0, 0, 1]).round(_DECIMALS).tolist()
    right, bottom = (to_mosaic @ [image.columns, image.rows, 1]).round(_DECIMALS).tolist()
    return Placement(image.name, image.rows, image.columns, top, left, bottom - top, right - left)


def _split_into_visits(whole: Mosaic, group: list[Footprint]) -> list[Mosaic]:
    """Tiles that repeat no ground are one visit. Otherwise each day is one, or failing that, each image."""
    if not _repeats_ground(whole.tiles):
        return [whole]
    moments = {image.name: image.moment for image in group if image.moment}
    if len(moments) < len(group):
        return [whole._replace(label=tile.name, tiles=[tile]) for tile in whole.tiles]

    in_time = sorted(whole.tiles, key=lambda tile: moments[tile.name])
    days = defaultdict(list)
    for tile in in_time:
        days[moments[tile.name].date().isoformat()].append(tile)
    visits = {tile.name: [tile] for tile in in_time} if any(map(_repeats_ground, days.values())) else days
    return [whole._replace(label=label, tiles=tiles, moment=moments[tiles[0].name]) for label, tiles in visits.items()]


def _repeats_ground(tiles: list[Placement]) -> bool:
    return any(_overlap(first, second) > _SAME_GROUND for first, second in itertools.combinations(tiles, 2))


def _overlap(first: Placement, second: Placement) -> float:
    """As a share of the smaller one's area."""
    height = min(first.top + first.height, second.top + second.height) - max(first.top, second.top)
    width = min(first.left + first.width, second.left + second.width) - max(first.left, second.left)
    return max(height, 0) * max(width, 0) / min(first.height * first.width, second.height * second.width)

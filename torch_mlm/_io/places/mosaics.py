"""Which images lie side by side, and which show the same ground at other times.

The mosaics on the disk, the report, `summarize`, `change` and the plots all go by this, so their areas agree.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, timezone
from functools import cached_property
from typing import Any

import numpy as np

from ..._common.remarks import some_of
from .grid import DEGREES, Grid

UNDATED = "undated"
# Shares of an image's area that it has in common with another.
_TOUCHING = 1e-6  # Neighbours may share this much by rounding alone.
_SAME_GROUND = 0.5  # Neighbours overlap at their edges. Images that share more show the same ground.
_HIDDEN = 0.9  # Next to nothing is left of it.
_LONGEST_PASS = timedelta(minutes=30)  # Images that follow each other more closely are of one flight or overpass.
_DEGREES_AN_HOUR = 15


@dataclass(eq=False)
class Mosaic:
    """Images that make one picture of the ground. Where they overlap, the first that maps the ground has it."""

    label: str  # its day, or whatever else tells it from other pictures of that ground; empty if it has several days
    grids: list[Grid]

    @property
    def moment(self) -> datetime | None:
        """When it was begun."""
        return min(filter(None, (moment_of(grid.date) for grid in self.grids)), default=None)

    def by_day(self) -> list["Mosaic"]:
        return [self] if self.label else [Mosaic(day, grids) for day, grids in _by_day(self.grids).items()]

    @cached_property
    def overlaps(self) -> dict[Grid, dict[Grid, float]]:
        """For each image that has such, the others that show some of its ground, and how much of it."""
        placed = [grid for grid in self.grids if grid.on_map]
        return {grid: others for grid, others in _overlaps(placed) if others}

    @cached_property
    def _depths(self) -> dict[Grid, int]:
        return {grid: depth for depth, grid in enumerate(self.grids)}

    def counted(
        self, grid: Grid, pixels: np.ndarray, mapped: np.ndarray, is_mapped: Callable[[Grid, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Which of an image's pixels count, given which of them are `mapped`, and a way to ask that of another's.

        Ground that no image maps belongs to the first that holds it.
        """
        counted = np.ones(len(pixels), bool)
        for other in self.overlaps.get(grid, ()):
            theirs = other.pixel_at(*grid.to_grid(other, *grid.centres(pixels)))
            held = theirs >= 0
            if not held.any():
                continue
            they_map = held.copy()
            they_map[held] = is_mapped(other, theirs[held])
            counted &= ~(they_map & ~mapped)
            if self._depths[other] < self._depths[grid]:
                counted &= ~(held & (they_map == mapped))
        return counted


def mosaics_of(grids: Sequence[Grid]) -> list[Mosaic]:
    """One, unless some ground was seen again. Then there is one to each visit, in order."""
    days = _by_day(grids)
    if not _revisit(list(days.values())):
        days = {next(iter(days)) if len(days) == 1 else "": list(grids)}
    visits = [visit for day, own in days.items() for visit in _visits_within(day, own)]
    counts = Counter(label for label, _ in visits)
    return [
        mosaic_of(label if counts[label] == 1 else f"{label} {number}", own)
        for number, (label, own) in enumerate(visits, 1)
    ]


def mosaic_of(label: str, grids: Sequence[Grid]) -> Mosaic:
    """Finer pixels come first, then later ones, and then the north-west, whatever the order of the files."""
    if len(grids) == 1 or not all(grid.on_map for grid in grids):
        return Mosaic(label, list(grids))
    outlines = dict(zip(grids, _outlines(grids), strict=True))

    def rank(grid: Grid) -> tuple[object, ...]:
        pixel_area = float(f"{outlines[grid].area / np.prod(grid.cells):.2g}")
        west, _, _, north = outlines[grid].bounds
        return pixel_area, datetime.max - (moment_of(grid.date) or datetime.min), -north, west, grid.name

    return Mosaic(label, sorted(grids, key=rank))


def warnings_of_repeats(mosaics: Sequence[Mosaic]) -> list[str]:
    """Of images that add nothing, such as a file's copy."""
    pairs = [
        (grid, other)
        for mosaic in mosaics
        for grid, others in mosaic.overlaps.items()
        for other, share in others.items()
        if share > _HIDDEN and mosaic._depths[other] < mosaic._depths[grid]
    ]
    if not pairs:
        return []
    named = some_of(f"{grid.name or 'an image'} lies under {other.name or 'another'}" for grid, other in pairs)
    return [
        f"Some images show the same ground and state no different dates: {named}. That ground is counted once. If "
        "they are of different days, put those in the files' names."
    ]


def moment_of(date: str | None) -> datetime | None:
    """An image's date, in UTC."""
    if not date:
        return None
    moment = datetime.fromisoformat(date.replace("Z", "+00:00"))
    return moment.astimezone(timezone.utc).replace(tzinfo=None) if moment.tzinfo else moment


def outline(grid: Grid, crs: Any) -> Any:
    """The polygon of an image on the map."""
    import shapely

    corners = np.stack(grid.to_map(*grid.outline(), crs), 1)
    return shapely.make_valid(shapely.Polygon(corners)) if np.isfinite(corners).all() else shapely.Polygon()


def _by_day(grids: Sequence[Grid]) -> dict[str, list[Grid]]:
    """In order. A day is the sun's at that place, because satellites cross Australia at midnight in UTC."""
    longitudes: dict[Hashable, float] = {}
    days = defaultdict(list)
    for grid in grids:
        moment = moment_of(grid.date)
        if moment and moment.time() != time() and grid.on_map and grid.place.crs:
            if grid.key not in longitudes:
                own = _middle(grid)[0]
                first = next(iter(longitudes.values()), own)
                longitudes[grid.key] = first + (own - first + 180) % 360 - 180  # Neighbours share their side of 180°.
            moment += timedelta(hours=longitudes[grid.key] / _DEGREES_AN_HOUR)
        days[moment.date().isoformat() if moment else UNDATED].append(grid)
    return {day: days[day] for day in sorted(days, key=lambda day: (day != UNDATED, day))}


def _middle(grid: Grid) -> tuple[float, float]:
    """Its longitude and latitude, or zeros where a local system does not tell."""
    try:
        longitude, latitude = (float(values[0]) for values in grid.to_map(*grid.middle_cell(), DEGREES))
    except ValueError:
        return 0.0, 0.0
    return (longitude, latitude) if np.isfinite(longitude + latitude) else (0.0, 0.0)


def _visits_within(day: str, grids: list[Grid]) -> list[tuple[str, list[Grid]]]:
    """The passes of one day, if they repeat its ground. Images with the very same pixels and no dates are a series."""
    moments = {grid: moment for grid in grids if (moment := moment_of(grid.date))}
    is_one_ground = len(grids) > 1 and grids[0].on_map and all(grid.same_as(grids[0]) for grid in grids)
    if len(moments) < len(grids) or not day:
        return [(grid.name or "result", [grid]) for grid in grids] if is_one_ground else [(day, grids)]

    longest_gap = timedelta() if is_one_ground else _LONGEST_PASS
    passes: list[list[Grid]] = []
    for grid in sorted(grids, key=moments.__getitem__):
        if not passes or moments[grid] - moments[passes[-1][-1]] > longest_gap:
            passes.append([])
        passes[-1].append(grid)
    return [(own[0].date or day, own) for own in passes] if _revisit(passes) else [(day, grids)]


def _revisit(groups: list[list[Grid]]) -> bool:
    """Whether an image shows the ground of one in another group. Without a map, images of one size are one place."""
    if len(groups) == 1:
        return False
    group_of: dict[Hashable, int] = {}
    for number, group in enumerate(groups):
        if any(group_of.setdefault(grid.key, number) != number for grid in group):
            return True
    placed = [grid for group in groups for grid in group if grid.on_map]
    return any(
        share > _SAME_GROUND and group_of[grid.key] != group_of[other.key]
        for grid, others in _overlaps(placed)
        for other, share in others.items()
    )


def _overlaps(grids: Sequence[Grid]) -> Iterator[tuple[Grid, dict[Grid, float]]]:
    """Image by image: the others that show some of its ground, and what share of it."""
    if len(grids) < 2:
        return
    import shapely

    outlines = _outlines(grids)
    tree = shapely.STRtree(outlines)
    for grid, own in zip(grids, outlines, strict=True):
        near = tree.query(own)
        shares = shapely.area(shapely.intersection(outlines[near], own)) / (own.area or 1)
        found = zip((grids[number] for number in near), shares.tolist(), strict=True)
        yield grid, {other: share for other, share in found if other is not grid and share > _TOUCHING}


def _outlines(grids: Sequence[Grid]) -> np.ndarray:
    """In the images' projection, or if they have several, in one that shows the whole globe without a cut."""
    crs = grids[0].place.crs
    if crs and any(grid.place.crs != crs for grid in grids):
        longitude, latitude = _middle(grids[0])
        crs = f"+proj=laea +lon_0={longitude:.0f} +lat_0={latitude:.0f} +datum=WGS84"
    return np.array([outline(grid, crs) for grid in grids], object)

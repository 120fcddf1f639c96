"""Results put together by date, so that ground which several images show is counted once."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..._io.places import Grid
from ..maps import CoverMap

UNDATED = "undated"
_TOUCHING = 1e-6  # Neighbouring tiles may share this much of their area by rounding alone.


def outline(grid: Grid, crs: Any) -> Any:
    """The polygon of an image on the map."""
    import shapely

    corners = np.stack(grid.to_map(*grid.outline(), crs), 1)
    return shapely.make_valid(shapely.Polygon(corners)) if np.isfinite(corners).all() else shapely.Polygon()


class Mosaic:
    def __init__(self, maps: Sequence[CoverMap]) -> None:
        self.maps = maps
        self.grids = [cover_map.grid for cover_map in maps]
        self.on_map = all(grid.on_map for grid in self.grids)
        if not self.on_map and any(grid.on_map for grid in self.grids):
            raise InputError("Some results are on a map and some are not, so their areas do not add. Give one kind.")
        self._overlaps = self._find_overlaps()
        self.dates = [grid.date[:10] if grid.date else UNDATED for grid in self.grids]
        self.is_series_by_name = self._repeats_ground()
        if self.is_series_by_name:
            self.dates = self._own_names()

    @property
    def revisits(self) -> bool:
        """Whether some ground is seen on several dates."""
        return any(self.dates[image] != self.dates[other] for image, other in self._overlaps)

    @property
    def has_overlap(self) -> bool:
        """Whether some ground is seen twice on one date."""
        return any(self.dates[image] == self.dates[other] for image, other in self._overlaps)

    def _find_overlaps(self) -> list[tuple[int, int]]:
        """The pairs of images that share ground, in both orders."""
        import shapely

        if not self.on_map or len(self.grids) < 2:
            return []
        outlines = np.array([outline(grid, self.grids[0].place.crs) for grid in self.grids])
        first, second = shapely.STRtree(outlines).query(outlines, predicate="intersects")
        shared = shapely.area(shapely.intersection(outlines[first], outlines[second]))
        overlapping = (first != second) & (shared > _TOUCHING * shapely.area(outlines[first]))
        return list(zip(first[overlapping].tolist(), second[overlapping].tolist(), strict=True))

    def _repeats_ground(self) -> bool:
        """Whether two images have the very same pixels, and days that do not tell them apart."""
        pairs = [(self.grids[a], self.grids[b]) for a, b in self._overlaps if self.dates[a] == self.dates[b]]
        return any(one.same_as(other) and (one.date is None or one.date != other.date) for one, other in pairs)

    def _own_names(self) -> list[str]:
        names = [grid.date or grid.name for grid in self.grids]
        counts = Counter(names)
        return [
            name if name and counts[name] == 1 else f"{name or 'result'} {number}"
            for number, name in enumerate(names, 1)
        ]

    def counted(self, image: int, pixels: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """Which of these pixels count, given which are `mapped` and not masked.

        Ground belongs to the first image of its date that maps it, or if none does, to the first that holds it.
        """
        grid = self.grids[image]
        counted = np.ones(len(pixels), bool)
        for other in (b for a, b in self._overlaps if a == image and self.dates[b] == self.dates[image]):
            theirs = self.grids[other].pixel_at(*grid.to_grid(self.grids[other], *grid.centres(pixels)))
            held = theirs >= 0
            they_map = held.copy()
            they_map[held] = np.isfinite(self.maps[other].fractions(self.maps[other].classes, theirs[held])).all(1)
            counted &= ~(they_map & ~mapped)
            if other < image:
                counted &= ~(held & (they_map == mapped))
        return counted

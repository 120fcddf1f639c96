"""The areas that a table has rows for: the whole scene, and the zones that a user has named."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._common.errors import InputError, flag, warn
from .._io.places import Grid, read_places
from .._io.places.grid import moved, pixel_areas
from .._io.places.shapes import Geometries, reprojected
from .._io.places.sources import names_of


class Zones:
    """Places of one name are one zone. Zones may overlap. Without a `source` there are none."""

    def __init__(self, source: Any, grids: Sequence[Grid], column: str | None, crs: Any) -> None:
        self.names: list[str] = []
        self._images = {grid: image for image, grid in enumerate(grids)}
        self._areas: dict[Hashable, Callable[[np.ndarray], np.ndarray]] = {}
        if source is None:
            return
        self._places = read_places(source, grids, "zone", crs)
        labels = names_of(self._places, column, "zone", flag("zone_names"))
        if not labels:
            raise InputError("zones holds no zone. Draw polygons, or label some pixels above 0.")
        numbers = {name: number for number, name in enumerate(dict.fromkeys(labels))}
        self.names = list(numbers)
        self._zone_of = np.array([numbers[label] for label in labels])
        if isinstance(self._places, Geometries) and len(self.names) < len(labels):
            self._places = self._places.dissolved(self._zone_of)
            self._zone_of = np.arange(len(self.names))

    def shares(self, grid: Grid, rows: range) -> sparse.csr_array:
        """(1 + zones, pixels of these rows): how much of each pixel lies in the scene, and in each zone."""
        pixels = len(rows) * grid.columns
        scene = sparse.csr_array(np.ones((1, pixels)))
        if not self.names:
            return scene
        cover = self._places.cover(self._images[grid], rows)
        entries = self._zone_of[cover.place], cover.pixel - rows.start * grid.columns
        zones = sparse.csr_array((cover.weight, entries), (len(self.names), pixels)).minimum(1)
        return sparse.vstack([scene, zones], format="csr")

    def areas(self, grid: Grid, pixels: np.ndarray) -> np.ndarray:
        """In m², or 1 each if the image is on no map."""
        if grid.key not in self._areas:
            self._areas[grid.key] = pixel_areas(grid)
        return self._areas[grid.key](pixels)

    def check(self, ground: np.ndarray) -> None:
        """`ground` (zones,) is how much of the images each holds."""
        outside = [name for name, area in zip(self.names, ground, strict=True) if not area]
        if outside and len(outside) == len(self.names):
            raise InputError("Every zone lies outside the image. Check their coordinates and projection.")
        if outside:
            warn(f"{len(outside):,} of {len(self.names):,} zones, such as {outside[0]!r:.60}, lie outside the image.")

    def outlines(self, crs: Any) -> list[Any]:
        """Each zone as one of shapely's geometries."""
        import shapely

        if not self.names:
            return []
        places = self._places
        if isinstance(places, Geometries):
            shapes = reprojected(places.shapes, places.crs, crs)
            return list(
                np.where(np.isfinite(shapely.bounds(shapes)).all(1), shapes, None)
            )  # Some cannot be shown there.
        pieces: list[list[Any]] = [[] for _ in self.names]
        for image in {grid.key: image for image, grid in reversed(list(enumerate(places.grids)))}.values():
            grid = places.grids[image]
            for rows in grid.strips():
                cover = places.cover(image, rows)
                cover = cover.where(cover.central)
                zones = self._zone_of[cover.place]
                for zone in np.unique(zones):
                    pieces[zone] += _polygons(grid, cover.pixel[zones == zone], crs)
        return [shapely.union_all(shapely.make_valid(np.array(own, object))) for own in pieces]


def _polygons(grid: Grid, pixels: np.ndarray, crs: Any) -> list[Any]:
    """The outlines of some pixels on the map."""
    import shapely
    from rasterio import features

    from .._io.cubes.gdal import gdal

    across, down = (positions.astype(int) for positions in grid.centres(pixels))
    left, top = across.min(), down.min()
    inside = np.zeros((down.max() - top + 1, across.max() - left + 1), np.uint8)
    inside[down - top, across - left] = 1
    with gdal():
        traced = [shapely.geometry.shape(shape) for shape, _ in features.shapes(inside, inside > 0)]
    return list(moved(traced, lambda across, down: grid.to_map(across + left, down + top, crs)))

"""The named areas that a summary has a table for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._common.errors import InputError, flag
from ..._io.places import Grid, read_places
from ..._io.places.grid import moved
from ..._io.places.shapes import Geometries, reprojected
from ..._io.places.sources import names_of


class Zones:
    """Places of one name are one zone. Zones may overlap."""

    def __init__(self, source: Any, grids: Sequence[Grid], column: str | None, crs: Any) -> None:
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

    def shares(self, image: int, rows: range) -> sparse.csr_array:
        """(zones, pixels of these rows): how much of each pixel lies in each zone."""
        columns = self._places.grids[image].columns
        cover = self._places.cover(image, rows)
        entries = self._zone_of[cover.place], cover.pixel - rows.start * columns
        return sparse.csr_array((cover.weight, entries), (len(self.names), len(rows) * columns)).minimum(1)

    def outlines(self, crs: Any) -> list[Any]:
        """Each zone as one of shapely's geometries."""
        import shapely

        places = self._places
        if isinstance(places, Geometries):
            return list(reprojected(places.shapes, places.crs, crs))
        pieces: list[list[Any]] = [[] for _ in self.names]
        for image, grid in enumerate(places.grids):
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

    from ..._io.cubes.gdal import gdal

    across, down = (positions.astype(int) for positions in grid.centres(pixels))
    left, top = across.min(), down.min()
    inside = np.zeros((down.max() - top + 1, across.max() - left + 1), np.uint8)
    inside[down - top, across - left] = 1
    with gdal():
        traced = [shapely.geometry.shape(shape) for shape, _ in features.shapes(inside, inside > 0)]
    return list(moved(traced, lambda across, down: grid.to_map(across + left, down + top, crs)))

"""Images that are on no grid but list each pixel's latitude and longitude, as PACE's do."""

import numpy as np

from ..cube import Place
from .layout import Layout
from .variables import nearest

_POINTS_EACH_WAY = 16  # Enough for a warp to follow a wide swath's curve, and few enough to store with each map.


def swath_place(layout: Layout) -> Place | None:
    """Ground control points spread over the image, if the file lists its pixels' positions."""
    shape = tuple(layout.sizes[axis] for axis in layout.map_axes)
    latitude = nearest(layout.variables, layout.path, "latitude", "lat")
    longitude = nearest(layout.variables, layout.path, "longitude", "lon")
    if latitude is None or longitude is None:
        return None
    if not tuple(latitude.data.shape) == tuple(longitude.data.shape) == shape:
        return None

    rows, columns = (np.unique(np.linspace(0, size - 1, _POINTS_EACH_WAY).round().astype(int)) for size in shape)
    points = []
    for row in rows.tolist():
        latitudes = np.asarray(latitude.data[row], float)[columns]
        longitudes = np.asarray(longitude.data[row], float)[columns]
        for column, lon, lat in zip(columns.tolist(), longitudes.tolist(), latitudes.tolist(), strict=True):
            if abs(lat) <= 90 and abs(lon) <= 360:  # Anything else is a fill value.
                points.append([row + 0.5, column + 0.5, lon, lat, 0.0])
    if len(points) < 3:
        return None
    return Place("EPSG:4326", gcps=_in_one_piece(points))


def _in_one_piece(points: list[list[float]]) -> list[list[float]]:
    """A swath that crosses the antimeridian gets longitudes beyond 180°, so that they do not jump."""
    middle = points[len(points) // 2][2]
    return [[row, column, lon + 360 * round((middle - lon) / 360), lat, z] for row, column, lon, lat, z in points]

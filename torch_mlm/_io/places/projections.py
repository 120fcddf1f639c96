"""Between projections, and between an image's cells and its map."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._common.errors import InputError

DEGREES = "EPSG:4326"
Pair = tuple[np.ndarray, np.ndarray]


@lru_cache(maxsize=32)
def _transformer(source: Any, target: Any) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"The projection {source!s:.60} cannot be turned into the image's. Give one such as {DEGREES}."
        ) from None


def reproject(x: np.ndarray, y: np.ndarray, source: Any, target: Any) -> Pair:
    """Coordinates stay as they are if either projection is unknown."""
    if source is None or target is None or source == target:
        return x, y
    if x.size == 1:  # pyproj would take an array of one value for a scalar.
        new_x, new_y = _transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, new_x), np.full(y.shape, new_y)
    return _transformer(source, target).transform(x, y)


def moved(shapes: Any, move: Callable[[np.ndarray, np.ndarray], Pair]) -> Any:
    """Shapely's geometries, with each corner where `move` takes its x and y."""
    import shapely

    return shapely.transform(shapes, lambda corners: np.stack(move(corners[:, 0], corners[:, 1]), 1))


def spanned_area(x: np.ndarray, y: np.ndarray) -> float:
    """Of the parallelogram with a corner at the first of three points, and the other two next to it."""
    with np.errstate(invalid="ignore"):
        return float(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))


class AffineMap:
    """An image that is placed by GDAL's six numbers."""

    def __init__(self, transform: Sequence[float]) -> None:
        from rasterio import Affine

        self._forward = Affine.from_gdal(*transform)

    def to_map(self, across: np.ndarray, down: np.ndarray) -> Pair:
        return self._apply(self._forward, across, down)

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        return self._apply(~self._forward, x, y)

    @staticmethod
    def _apply(affine: Any, x: np.ndarray, y: np.ndarray) -> Pair:
        with np.errstate(invalid="ignore"):  # A place that a projection cannot show is infinite.
            return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


class ControlPoints:
    """An image that is placed by GDAL's polynomial through its ground control points, as a GIS places it."""

    def __init__(self, points: Sequence[Sequence[float]]) -> None:
        from rasterio.control import GroundControlPoint

        self._points = [GroundControlPoint(*point) for point in points]

    def to_map(self, across: np.ndarray, down: np.ndarray) -> Pair:
        from rasterio.transform import xy

        if not across.size:
            return across, down
        x, y = xy(self._points, down.ravel(), across.ravel(), offset="ul")
        return np.reshape(x, across.shape), np.reshape(y, across.shape)

    def from_map(self, x: np.ndarray, y: np.ndarray) -> Pair:
        from rasterio.transform import rowcol

        if not x.size:
            return x, y
        down, across = rowcol(self._points, x.ravel(), y.ravel(), op=np.positive)  # Unrounded.
        return np.reshape(across, x.shape), np.reshape(down, x.shape)

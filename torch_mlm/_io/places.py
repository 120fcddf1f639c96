"""From coordinates on a map to an image's pixels."""

from typing import Any

import numpy as np

from .columns import Column, first_of
from .cube import Place

COORDINATES = {
    "pixel": (("row", "line"), ("column", "col", "sample")),
    "map": (("x", "easting", "east"), ("y", "northing", "north")),
    "degrees": (("longitude", "lon", "long", "lng"), ("latitude", "lat")),
}


def to_grid(place: Place, x: np.ndarray, y: np.ndarray, crs: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Columns and rows of the map's grid, with fractions. Without a `crs`, x and y are in the image's own."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError
    from rasterio import Affine, control, transform

    if place.transform is None and not place.gcps:
        raise ValueError("The image is not on a map, so map coordinates cannot be placed in it. Give rows and columns.")
    if crs is not None and place.crs is not None:
        try:
            x, y = Transformer.from_crs(crs, place.crs, always_xy=True).transform(x.tolist(), y.tolist())
        except ProjError:
            raise ValueError(
                f"The projection {crs!s:.60} cannot be turned into the image's. Give one such as EPSG:4326."
            ) from None
    points = [control.GroundControlPoint(*point) for point in place.gcps or ()]
    grid = ~(Affine.from_gdal(*place.transform) if place.transform else transform.from_gcps(points))
    x, y = np.asarray(x, float), np.asarray(y, float)
    with np.errstate(invalid="ignore"):
        return grid.a * x + grid.b * y + grid.c, grid.d * x + grid.e * y + grid.f


def pixel_numbers(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], lookup: Any = None) -> np.ndarray:
    """Each place's pixel, counted along the rows, or −1 outside the image. With a `lookup`, the places are in its
    grid."""
    height, width = shape if lookup is None else lookup.shape[1:]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    rows, columns = (np.where(inside, values, 0).astype(np.int64) for values in (rows, columns))
    if lookup is not None:
        rows, columns = lookup[:, rows, columns].astype(np.int64) - 1
    return np.where(inside & (rows >= 0) & (columns >= 0), rows * shape[1] + columns, -1)


def locate(table: dict[str, Column], place: Place, shape: tuple[int, int], crs: Any = None) -> np.ndarray | None:
    """The `pixel_numbers` of a table's rows, if it has coordinates."""
    for kind, titles in COORDINATES.items():
        first, second = (first_of(table, *names) for names in titles)
        if first is None or second is None:
            continue
        if kind == "pixel":
            return pixel_numbers(first.numbers, second.numbers, shape)
        across, down = to_grid(
            place, first.numbers, second.numbers, crs or ("EPSG:4326" if kind == "degrees" else None)
        )
        return pixel_numbers(down, across, shape, place.lookup)
    return None

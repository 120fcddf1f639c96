"""Side inputs, which go with a cube's pixels: masks, and white and dark references."""

from typing import NamedTuple

import numpy as np

from .._common.errors import InputError
from .cube import Cube
from .places.grid import Grid
from .places.rasters import lay


class Laid(NamedTuple):
    """A side input's values on the pixels of a cube's image."""

    values: np.ndarray  # (rows, columns, ...)
    reached: np.ndarray  # (rows, columns), False where the side input does not cover the image


def grid_of(cube: Cube) -> Grid:
    """The grid of the cube's image. A stack's is that of each of its steps."""
    place = cube.place if cube.stack is None else cube.stack.place
    rows = cube.shape[-3] if len(cube.shape) > 2 else cube.rows
    return Grid(place, rows, cube.columns)


def goes_by_map(side: Grid, target: Grid) -> bool:
    """Whether both are on a map, but not on the same cells of it."""
    if not (side.on_map and target.on_map) or side.same_as(target):
        return False
    # Coordinates without a projection may be mere pixel numbers. Beside real ones, the same size says more.
    is_same_size = (side.rows, side.columns) == (target.rows, target.columns)
    if is_same_size and (side.place.crs is None) != (target.place.crs is None):
        rows, columns = target.window(*side.to_grid(target, *side.outline()))
        return bool(rows and columns)
    return True


def lay_by_map(values: np.ndarray, side: Grid, target: Grid, what: str) -> Laid:
    """Each of the target's pixels gets the value that lies under its centre."""
    laid = Laid(*lay(values, side, target))
    if not laid.reached.any():
        raise InputError(f"By its own map, {what} lies wholly outside the cube. Check its projection, or give another.")
    return laid

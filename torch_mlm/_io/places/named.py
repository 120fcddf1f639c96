"""Places given in Python as a dict from names to pixels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..columns import from_fields
from ..source import as_numpy
from .cover import Cover
from .grid import Grid
from .tables import Listed, pixel_numbers


class Named(Listed):
    has_own_fields = False


def from_dict(source: Mapping[Any, Any], grids: Sequence[Grid], noun: str) -> Named:
    """Each is [(row, column), ...] or a mask, in the first image."""
    home = grids[0]
    parts = []
    for place, (name, given) in enumerate(source.items()):
        pixels = _pixels_of(given, home, f"The {noun} {name!r:.60}")
        parts.append(Cover.whole(np.full(len(pixels), place), pixels))
    covers = [Cover.joined(parts if grid.shows(home) else []) for grid in grids]
    return Named(grids, len(source), from_fields({"name": [str(name) for name in source]}), covers)


def _pixels_of(given: Any, grid: Grid, subject: str) -> np.ndarray:
    places = as_numpy(given, subject)
    is_mask = places.dtype == bool and places.size == grid.size
    if not places.size or (is_mask and not places.any()):
        raise InputError(f"{subject} has no pixels. Give it some.")
    if is_mask and grid.columns in (1, places.shape[-1]):
        return np.flatnonzero(places)
    if places.dtype.kind not in "iuf" or places.ndim > 2 or places.shape[-1:] != (2,):
        raise InputError(f"{subject} must be [(row, column), ...], or a mask of {grid.rows} × {grid.columns} pixels.")
    places = places.reshape(-1, 2)
    pixels = pixel_numbers(places[:, 0], places[:, 1], grid)
    if (pixels < 0).any():
        raise InputError(
            f"{subject} has {tuple(places[pixels.argmin()].tolist())}, outside the image of {grid.rows} × "
            f"{grid.columns} pixels. Count rows and columns from 0."
        )
    return np.unique(pixels)

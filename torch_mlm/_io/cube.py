"""A cube as every reader presents it: rows × columns × bands, read by rows, with what the file says about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import flag

MOST_BANDS = 4096
MOST_IN_ROW = 1 << 27
MOST_VALUES = 1 << 38


class Choices(NamedTuple):
    """What the user has said about a file's layout."""

    variable: str | None = None
    band_axis: int | None = None


@dataclass
class Place:
    """Where an image is on Earth."""

    crs: str | None = None
    transform: tuple[float, ...] | None = None  # in GDAL's order
    # EMIT's table (2, rows, columns): the row and column, counted from 1, that each cell of the map shows.
    lookup: np.ndarray | None = None
    gcps: list[list[float]] | None = None  # ground control points in place of a transform: row, column, x, y, z


@dataclass
class Cube:
    """Reflectance is stored × gain + offset."""

    shape: tuple[int, ...]  # as the user sees it, bands last
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]  # rows start:stop, as (rows, columns, bands) in any memory order
    format: str = "array"
    path: Path | None = None
    wavelengths: np.ndarray | None = None  # nm
    widths: np.ndarray | None = None  # full widths at half maximum, nm
    good: np.ndarray | None = None  # the file's bad-band list, True where usable
    gain: np.ndarray | float | None = None
    offset: np.ndarray | float = 0.0
    nodata: tuple[float, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)  # stored values beyond these are no data
    units: str = ""
    band_names: list[str] | None = None
    sensor: str | None = None  # a key of `sensors.SENSORS`
    calibrated: bool = False  # whether the values are known to be reflectance from 0 to 1
    files: tuple[Path, ...] = ()  # that it reads, beside `path`
    close: Callable[[], Any] = tuple
    warnings: list[str] = field(default_factory=list)
    place: Place = field(default_factory=Place)
    notes: list[str] = field(default_factory=list)
    pixel_names: list[str] | None = None  # of the spectra in a table
    resident: bool = False  # whether it is in memory already
    held: Callable[[int, int], np.ndarray] | None = None  # the file's own mask of those rows, True where there are data

    def __post_init__(self) -> None:
        if not self.shape or 0 in self.shape:
            raise ValueError(f"The cube is empty: its shape is {self.shape}. Pass pixels as (..., bands).")
        if self.dtype.kind not in "iuf":
            raise ValueError(f"The cube holds {self.dtype.name} values, not real numbers. Pass reflectance.")
        if self.bands > MOST_BANDS:
            raise ValueError(
                f"The cube has {self.bands:,} bands, and the limit is {MOST_BANDS:,}. If the last axis of {self.shape} "
                f"is not the bands, set {flag('band_axis')}."
            )
        if self.columns * self.bands > MOST_IN_ROW or math.prod(self.shape) > MOST_VALUES:
            raise ValueError(
                f"A cube of shape {self.shape} is over the limits of {MOST_IN_ROW:,} values in a row and "
                f"{MOST_VALUES:,} in all. Check its header, or cut it into several files."
            )
        for name in ("wavelengths", "widths", "good"):
            values = getattr(self, name)
            if values is not None and np.shape(values) != (self.bands,):
                raise ValueError(
                    f"The cube has {self.bands} bands, but its list of {name.replace('good', 'bad bands')} has "
                    f"{np.size(values)} entries. Correct the list."
                )

    @property
    def bands(self) -> int:
        return self.shape[-1]

    @property
    def columns(self) -> int:
        """A flat list of pixels is one column."""
        return self.shape[-2] if len(self.shape) > 2 else 1

    @property
    def rows(self) -> int:
        return math.prod(self.shape[:-1]) // self.columns


def from_array(array: Any, axis: int = -1, transposed: bool = False, **facts: Any) -> Cube:
    """Over anything that slices like an array. `transposed` swaps the image's last two axes."""
    if not -array.ndim <= axis < max(array.ndim, 1):
        raise ValueError(f"band_axis is {axis}, but the cube has shape {array.shape}. Count the axes from 0.")
    axis %= max(array.ndim, 1)
    image = [i for i in range(array.ndim) if i != axis]
    order = image[:-2] + image[-2:][:: -1 if transposed else 1] + [axis] * (array.ndim > 0)
    shape = tuple(int(array.shape[i]) for i in order)
    facts["resident"] = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)

    def read(start: int, stop: int) -> np.ndarray:
        if array.ndim == 1:
            return np.asarray(array[:]).reshape(1, 1, -1)
        size = math.prod(shape[1:-2])  # Image rows to one step of the first axis.
        cut = [slice(None)] * array.ndim
        cut[order[0]] = slice(start // size, -(-stop // size))
        block = np.asarray(array[tuple(cut)]).transpose(order)
        return block.reshape(-1, shape[-2] if array.ndim > 2 else 1, shape[-1])[start % size :][: stop - start]

    return Cube(shape, np.dtype(array.dtype), read, **facts)

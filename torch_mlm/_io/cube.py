"""A cube as every reader presents it: rows × columns × bands, read by rows, with what the file says about it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.remarks import Remarks
from .quantity import Quantity
from .reading import Choices
from .source import File
from .wavelengths import Wavelengths

MOST_BANDS = 4096
MOST_IN_ROW = 1 << 27
MOST_VALUES = 1 << 38
NO_LIMITS = (-math.inf, math.inf)

RowReader = Callable[[int, int], np.ndarray]  # It takes a first row and the row after the last.
Decoder = Callable[[np.ndarray], np.ndarray]  # From whole-numbered codes to True where the ground is seen.


@dataclass
class Georeference:
    """Where an image is on Earth."""

    crs: str | None = None
    transform: tuple[float, ...] | None = None  # in GDAL's order
    # EMIT's table (2, rows, columns): the row and column, counted from 1, that each cell of the map shows.
    lookup: np.ndarray | None = None
    gcps: list[list[float]] | None = None  # ground control points in place of a transform: row, column, x, y, z

    @property
    def projection_name(self) -> str:
        """A WKT's first quoted text is its name."""
        crs = self.crs or "no projection"
        return crs.split('"')[1] if '"' in crs else crs


class Packing(NamedTuple):
    """What a file says about its stored values. The fields are those of a `Cube`."""

    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    nodata: tuple[float, ...] = ()
    limits: tuple[float, float] = NO_LIMITS
    units: str = ""

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.gain != 1) or np.any(self.offset))


class Responses(NamedTuple):
    """How much each band weighs each wavelength. Both arrays are (bands, points)."""

    wavelengths: np.ndarray  # nm
    weights: np.ndarray


class Stack(NamedTuple):
    """The steps of time in a cube that holds several images of one ground."""

    dates: list[str | None]
    place: Georeference  # of each step. The cube as a whole has none, since its rows run on from one step to the next.


def _nothing() -> None:
    """What it takes to close a cube that holds no file open."""


@dataclass
class Cube:
    """An image or a list of spectra. Its reflectance is the stored value × `gain` + `offset`."""

    shape: tuple[int, ...]  # as the user sees it, with the bands last
    dtype: np.dtype
    read: RowReader  # the stored values of those rows, as (rows, columns, bands) in any memory order

    # Where it comes from.
    format: str = "array"
    path: Path | None = None
    files: tuple[Path, ...] = ()  # that it reads beside `path`
    resident: bool = False  # whether it is in memory already
    close: Callable[[], Any] = _nothing

    # Its bands.
    wavelengths: np.ndarray | None = None  # nm
    widths: np.ndarray | None = None  # full widths at half maximum, nm
    responses: Responses | None = None  # as the sensor's makers measured them
    band_names: list[str] | None = None
    good: np.ndarray | None = None  # False for bands that are marked as bad
    layers: np.ndarray | None = None  # True for those that are no reflectance, such as flags, angles or mere noise
    other_layers: tuple[str, ...] = ()  # the names of images that lie beside it in its file
    sensor: str | None = None  # a key of `sensors.SENSORS`, or "landsat" if it is not known which
    has_assumed_order: bool = False  # whether its bands were named by their places

    # Its values.
    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    nodata: tuple[float, ...] = ()
    limits: tuple[float, float] = NO_LIMITS  # stored values beyond these are no data
    units: str = ""
    titles: tuple[str, ...] = ()  # what else the file calls them: a variable's names, or a description
    quantity: Quantity | None = None  # where the reader has had to tell that already
    exposure: dict[str, float] = field(default_factory=dict)  # a camera's times and gains, by their keys in the file
    was_offset: tuple[bool, ...] = ()  # for each date, whether Sentinel-2's processing has added its offset
    decoders: dict[int, Decoder] = field(default_factory=dict)  # for the bands whose codes the file explains
    is_reflectance: bool = False  # whether the gain and the offset are known to give reflectance from 0 to 1

    # Its pixels.
    place: Georeference = field(default_factory=Georeference)
    axes: tuple[str, ...] = ()  # the names of the axes before the bands, if the file has any
    given_axes: tuple[str, ...] = ()  # the same in the order that they had in the user's hands
    pixel_names: list[str] | None = None  # of the spectra in a table
    unmasked: RowReader | None = None  # the file's own mask of those rows, True where the ground is seen
    cloud_flags: tuple[str, ...] = ()  # the names of the quality flags that went into that mask

    # Its time, in ISO 8601.
    date: str | None = None
    stack: Stack | None = None
    step: int | None = None  # which step of a stack this cube is

    # What the user should be told about how it was read.
    remarks: Remarks = field(default_factory=Remarks)

    def __post_init__(self) -> None:
        if not self.shape or 0 in self.shape:
            raise InputError(f"The cube is empty: its shape is {self.shape}. Pass pixels as (..., bands).")
        if self.dtype.kind not in "iuf":
            raise InputError(f"The cube holds {self.dtype.name} values, not real numbers. Pass reflectance.")
        if self.bands > MOST_BANDS:
            raise InputError(
                f"The cube has {self.bands:,} bands, and the limit is {MOST_BANDS:,}. If the last axis of {self.shape} "
                f"is not the bands, set {flag('band_axis')}."
            )
        if self.columns * self.bands > MOST_IN_ROW or math.prod(self.shape) > MOST_VALUES:
            raise InputError(
                f"A cube of shape {self.shape} is over the limits of {MOST_IN_ROW:,} values in a row and "
                f"{MOST_VALUES:,} in all. Check its header, or cut it into several files."
            )
        for name, values in {"wavelengths": self.wavelengths, "widths": self.widths, "bad bands": self.good}.items():
            if values is not None and np.shape(values) != (self.bands,):
                raise InputError(
                    f"The cube has {self.bands} bands, but its list of {name} has {np.size(values)} entries. "
                    "Correct the list."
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
        """The rows of all the images of a stack are counted as one run."""
        return math.prod(self.shape[:-1]) // self.columns

    @property
    def is_layer(self) -> np.ndarray:
        return np.zeros(self.bands, bool) if self.layers is None else self.layers

    @property
    def good_bands(self) -> np.ndarray:
        return ~self.is_layer if self.good is None else self.good & ~self.is_layer

    def unreadable(self) -> "Cube":
        """What it states, without anything that holds its values in memory."""
        return replace(self, read=lambda start, stop: np.empty(0), unmasked=None, close=_nothing, place=Georeference())

    def with_wavelengths(self, found: Wavelengths | None) -> "Cube":
        if found is None:
            return self
        widths = self.widths if found.widths is None else found.widths
        return replace(self, wavelengths=found.centres, widths=widths, responses=None)

    def with_packing(self, packing: Packing) -> "Cube":
        return replace(self, **packing._asdict())

    def with_mask(self, unmasked: RowReader) -> "Cube":
        """The cube with this mask as well as the one that it has."""
        earlier = self.unmasked
        if earlier is None:
            return replace(self, unmasked=unmasked)
        return replace(self, unmasked=lambda start, stop: earlier(start, stop) & unmasked(start, stop))


def from_array(array: Any, axis: int = -1, **fields: Any) -> Cube:
    """A cube over anything that slices like an array, of which each read takes only its own rows.

    `axis` is that of the bands, and `fields` are the `Cube`'s.
    """
    if array.ndim == 0:
        raise InputError("The cube is empty: its shape is (). Pass pixels as (..., bands).")
    if not -array.ndim <= axis < array.ndim:
        raise InputError(f"band_axis is {axis}, but the cube has shape {array.shape}. Count the axes from 0.")
    axis %= array.ndim
    image_axes = [i for i in range(array.ndim) if i != axis]
    order = [*image_axes, axis]
    shape = tuple(int(array.shape[i]) for i in order)
    row_axes = image_axes[:-1] or image_axes
    columns = shape[-2] if array.ndim > 2 else 1

    def block(box: tuple[slice, ...]) -> np.ndarray:
        cuts = dict(zip(row_axes, box, strict=False))
        values = np.asarray(array[tuple(cuts.get(i, slice(None)) for i in range(array.ndim))])
        return values.transpose(order).reshape(-1, columns, shape[-1])

    def read(start: int, stop: int) -> np.ndarray:
        blocks = [block(box) for box in _boxes(shape[: len(row_axes)], start, stop)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    resident = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    return Cube(shape, np.dtype(array.dtype), read, resident=resident, **fields)


def _boxes(sizes: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Slices of axes of these sizes that together cover their entries from `start` to `stop`, counted flat."""
    if len(sizes) <= 1 or start == stop:
        yield (slice(start, stop),)
        return
    inner = math.prod(sizes[1:])
    while start < stop:
        outer, within = divmod(start, inner)
        whole_steps = 0 if within else (stop - start) // inner
        if whole_steps:
            yield (slice(outer, outer + whole_steps),)
            start += whole_steps * inner
        else:
            end = min(inner, within + stop - start)
            for box in _boxes(sizes[1:], within, end):
                yield (slice(outer, outer + 1), *box)
            start += end - within


def read_known(image: Cube, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The stored values of these rows, and True for each of them that is data by all that its file says."""
    values = image.read(start, stop)
    known = ~np.isnan(values) & (values >= image.limits[0]) & (values <= image.limits[1])
    with np.errstate(over="ignore"):
        for fill in image.nodata:
            known &= values != fill
    if image.unmasked is not None:
        known &= image.unmasked(start, stop)[..., None]
    return values, known


class CubeFormat(NamedTuple):
    """A kind of file or folder that holds a cube."""

    claims: Callable[[File], bool]
    read: Callable[[File, Choices], Cube]
    takes: tuple[str, ...] = ()  # the `Choices` that it leaves open
    products: Callable[[Path], Iterable[str]] | None = None  # the names of a folder's satellite products

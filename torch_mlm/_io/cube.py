"""A cube as every reader presents it: rows × columns × bands, read by rows, with what the file says about it."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MOST_BANDS = 4096
MOST_IN_ROW = 1 << 27
MOST_VALUES = 1 << 38
_BAND_NAMES = re.compile(r"band|wave|wl$|wvl|channel|spectr|lambda", re.IGNORECASE)


def flag(name: str) -> str:
    """How messages name a setting."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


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
    units: str = ""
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


def find_band_axis(array: Any, chosen: int | None, bands: int | None = None, names: Sequence[str] = ()) -> int:
    """The axis that the user chose, the file names, or has `bands` entries; else the one that looks spectral."""
    shape = tuple(array.shape)
    named = [i for i, name in enumerate(names) if _BAND_NAMES.search(name)]
    fitting = [i for i, size in enumerate(shape) if size == bands]
    if chosen is not None or len(shape) < 2 or 0 in shape or np.dtype(array.dtype).kind not in "iuf":
        return -1 if chosen is None else chosen
    for candidates in (named, fitting):
        if len(candidates) == 1:
            return candidates[0]
    candidates = fitting or [i for i, size in enumerate(shape) if 1 < size <= MOST_BANDS] or [len(shape) - 1]
    if len(candidates) == 1:
        return candidates[0]
    if len(shape) == 3 and shape[0] == shape[1] != shape[2]:  # A square image.
        return 2
    if len(shape) == 3 and shape[1] == shape[2] != shape[0] and 0 in candidates:
        return 0
    # Pixels span only a few spectra, so far fewer components describe the spectral axis than either other.
    middle = tuple(slice(max(size // 2 - 48, 0), size // 2 + 48) for size in shape)
    block = np.nan_to_num(np.asarray(array[middle], float), posinf=0, neginf=0)
    ranked = sorted((_irregularity(block, i), i) for i in candidates)
    if ranked[0][0] < 0.5 * ranked[1][0] and ranked[0][1] in (0, len(shape) - 1):
        return ranked[0][1]
    if len(shape) == 2 and max(shape) > 4 * min(shape) and max(shape) > 500:
        return int(np.argmin(shape))
    if len(shape) > 2 and candidates[-1] == len(shape) - 1 and _last_is_likeliest(ranked, shape):
        return -1
    raise ValueError(f"It is unclear which axis of the shape {shape} holds the bands. Set {flag('band_axis')}.")


def _last_is_likeliest(ranked: list[tuple[float, int]], shape: tuple[int, ...]) -> bool:
    """Bands last is the convention, and stands if it is the longest axis and no other looks more spectral."""
    return shape[-1] == max(shape) and ranked[0][1] == len(shape) - 1


def _irregularity(block: np.ndarray, axis: int) -> float:
    """The share of the variation between entries of this axis that their four leading components leave."""
    table = np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis])
    table = table[:: len(table) // 4000 + 1]
    table = table - table.mean(0)
    variances = np.linalg.eigvalsh(table.T @ table)[::-1]
    return float(variances[min(4, len(variances) // 3 + 1) :].sum() / max(variances.sum(), 1e-300)) + 1e-9


def choose_variable(shapes: dict[str, tuple[int, ...]], chosen: str | None, usual: Sequence[str] = ()) -> str:
    """The array that the user chose, or that has a usual name, or the only one that could be a cube."""
    listing = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:12]) or "no numeric array"
    if chosen is not None:
        found = [name for name in shapes if chosen.strip("/") == name] or [
            name for name in shapes if name.endswith("/" + chosen)
        ]
        if len(found) != 1:
            raise ValueError(f"The file has no single variable {chosen!r}. It holds {listing}.")
        return found[0]
    for rank in (3, 2):
        found = [name for name, shape in shapes.items() if len(shape) >= rank and sorted(shape)[-rank] > 1]
        named = [name for name in found if name.rpartition("/")[2].lower() in usual]
        if len(named or found) == 1:
            return (named or found)[0]
        if found:
            break
    raise ValueError(f"It is unclear which variable is the cube: the file holds {listing}. Set {flag('variable')}.")


def to_nanometres(wavelengths: Any, widths: Any = None, units: str = "") -> dict[str, Any]:
    """A `Cube`'s wavelengths and widths. Sizes tell µm from nm more reliably than the stated units do."""
    if wavelengths is None:
        return {}
    centres = np.asarray(wavelengths, float).ravel()
    if not (centres.size and np.isfinite(centres).all() and centres.min() > 0) or is_index(centres):
        return {}
    if re.search(r"wavenumber|cm\^?-1|1/cm", units, re.IGNORECASE):
        return {"wavelengths": 1e7 / centres}
    if re.search("index|hz", units, re.IGNORECASE):
        return {}
    factor = 1e9 if centres.max() < 1e-3 else 1e3 if np.median(centres) < 100 else 1.0
    found = {"wavelengths": np.round(centres * factor, 6)}
    if widths is not None and np.all((sizes := np.asarray(widths, float).ravel()) > 0):
        found["widths"] = np.round(
            sizes * (factor if np.median(sizes) * factor < np.median(centres) * factor else 1), 6
        )
    return found


def is_index(values: np.ndarray) -> bool:
    """Whether these are band numbers, perhaps with gaps, and no wavelengths."""
    return bool((values == values.round()).all() and values.min() < 100 and (np.diff(values) > 0).all())


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises on a damaged file into one line."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise type(error)(f"{path} cannot be opened: {error.strerror or error}.") from error
    except Exception as error:
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        ours = frame is not None and frame.tb_frame.f_globals.get("__name__", "").startswith("torch_mlm")
        if ours and type(error) is ValueError and str(error).endswith("."):
            raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise ValueError(f"{path} cannot be read ({cause}). It may be truncated or damaged: copy it again.") from error

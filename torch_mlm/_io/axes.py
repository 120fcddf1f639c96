"""Which array of a file is the cube, and which of its axes holds the bands."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common.errors import InputError, flag
from .cube import MOST_BANDS

_BAND_AXIS = re.compile(r"band|wave|wl$|wvl|channel|spectr|lambda", re.IGNORECASE)
_EAST_AXES = ("x", "xc", "xdim", "lon", "long", "longitude", "east", "easting")
_NORTH_AXES = ("y", "yc", "ydim", "lat", "latitude", "north", "northing")
_TIME_AXES = ("time", "t", "date", "datetime", "day", "solar_day", "month", "year")

_CLEARLY = 0.5  # An axis is clearly the spectral one if its irregularity is under this share of any other's.
_EXAMINED_SIDE = 96  # entries along each axis of the block that is examined in a file
_EXAMINED_SPECTRA = 4000
_GLIMPSED_SIDE = 24  # the same for an array in memory, where the test runs unasked and must be cheap
_LEADING_COMPONENTS = 4
_NARROWEST_CHIP = 8  # A last axis shorter than this is a few bands, and no image's width.
_MOST_LISTED = 12  # variables in a message


def runs_east(axis_name: str) -> bool:
    return axis_name.lower() in _EAST_AXES


def runs_north(axis_name: str) -> bool:
    return axis_name.lower() in _NORTH_AXES


def is_time_axis(axis_name: str) -> bool:
    return axis_name.lower() in _TIME_AXES


def is_map_or_time_axis(axis_name: str) -> bool:
    return axis_name.lower() in _EAST_AXES + _NORTH_AXES + _TIME_AXES


def find_band_axis(array: Any, chosen: int | None, bands: int | None = None, names: Sequence[str] = ()) -> int:
    """The axis that the user chose, that the file names, or that has `bands` entries; else the one that looks spectral.

    `names` are the axes' names, where the file has any.
    """
    shape = tuple(array.shape)
    if chosen is not None:
        return chosen
    if len(shape) < 2 or 0 in shape or np.dtype(array.dtype).kind not in "iuf":
        return -1
    named = [axis for axis, name in enumerate(names) if _BAND_AXIS.search(name)]
    fitting = [axis for axis, size in enumerate(shape) if size == bands]
    left_over = [axis for axis, name in enumerate(names) if not is_map_or_time_axis(name)]
    possible = fitting or [axis for axis, size in enumerate(shape) if 1 < size <= MOST_BANDS] or [len(shape) - 1]
    for candidates in (named, fitting, left_over, possible):
        if len(candidates) == 1:
            return candidates[0]
    if len(shape) == 3:  # Where two sides are equal, they are a square image's.
        if shape[0] == shape[1] != shape[2]:
            return 2
        if shape[1] == shape[2] != shape[0] and 0 in possible:
            return 0
    return _most_spectral_axis(array, possible)


def _most_spectral_axis(array: Any, candidates: list[int]) -> int:
    shape = tuple(array.shape)
    last = len(shape) - 1
    reach = _EXAMINED_SIDE // 2
    middle = tuple(slice(max(size // 2 - reach, 0), size // 2 + reach) for size in shape)
    block = np.nan_to_num(np.asarray(array[middle], float), posinf=0, neginf=0)
    irregularity = {axis: _irregularity(block, axis) for axis in candidates}
    best, runner_up, *_ = sorted(candidates, key=irregularity.__getitem__)

    usual_places = (0, 1, last) if len(shape) == 4 else (0, last)  # A batch of images has its bands second.
    if best in usual_places and irregularity[best] < _CLEARLY * irregularity[runner_up]:
        return best
    is_long_table = len(shape) == 2 and max(shape) > max(4 * min(shape), 500)
    if is_long_table:
        return int(np.argmin(shape))
    # Bands last is the convention. It stands if that axis is the longest, and no other looks more spectral.
    if len(shape) > 2 and best == last and shape[last] == max(shape):
        return last
    raise InputError(f"It is unclear which axis of the shape {shape} holds the bands. Set {flag('band_axis')}.")


def _irregularity(block: np.ndarray, axis: int) -> float:
    """The share of the variation along this axis that a few principal components leave unexplained.

    Pixels are mixtures of a few spectra, so this is far smaller for the spectral axis than for any other.
    """
    table = np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis])
    table = table[:: len(table) // _EXAMINED_SPECTRA + 1]
    table = table - table.mean(0)
    variances = np.linalg.eigvalsh(table.T @ table)[::-1]
    leading = min(_LEADING_COMPONENTS, len(variances) // 3 + 1)
    unexplained = variances[leading:].sum() / max(variances.sum(), np.finfo(float).tiny)
    return float(unexplained) + 1e-9  # Two axes that are both explained to rounding must tie.


def _glimpse(array: Any) -> np.ndarray:
    """A few entries from all over the array, as finite floats."""
    thinned = array[tuple(slice(None, None, size // _GLIMPSED_SIDE + 1) for size in array.shape)]
    return np.nan_to_num(np.asarray(thinned, float)).clip(-1e9, 1e9)


def _more_spectral(block: np.ndarray, axis: int, other: int) -> bool:
    """Whether `axis` is clearly more regular than `other`, and the mean also changes more along it."""

    def spread_of_means(along: int) -> float:
        return float(np.moveaxis(block, along, 0).reshape(block.shape[along], -1).mean(1).var())

    if spread_of_means(axis) <= spread_of_means(other):
        return False
    return _irregularity(block, axis) < _CLEARLY * _irregularity(block, other)


def looks_bands_first(array: np.ndarray) -> bool:
    """Whether an image's values say that it is (bands, rows, columns)."""
    return array.ndim == 3 and min(array.shape) >= 3 and _more_spectral(_glimpse(array), 0, 2)


def looks_like_batch(array: Any) -> bool | None:
    """Whether an array is a batch of images (N, C, H, W), with its bands second. None if that cannot be told."""
    if array.ndim != 4 or np.dtype(array.dtype).kind not in "iuf" or 0 in array.shape:
        return False
    _, channels, height, width = array.shape
    if channels < 3 or min(height, width) < _NARROWEST_CHIP or channels == height != width:
        return False
    block = _glimpse(array[:2])
    if _more_spectral(block, 1, 3):
        return True
    has_square_chips = height == width != channels
    return None if has_square_chips and not _more_spectral(block, 3, 1) else False


def last_name(path: str) -> str:
    """A variable's name without the groups that hold it, in lower case."""
    return path.rpartition("/")[2].lower()


def choose_variable(shapes: Mapping[str, tuple[int, ...]], chosen: str | None, usual: Sequence[str] = ()) -> str:
    """The array that the user chose, or that has a `usual` name, or the only one that could be a cube."""
    listing = ", ".join([f"{name} {shape}" for name, shape in shapes.items()][:_MOST_LISTED]) or "no numeric array"
    if chosen is not None:
        if chosen.strip("/") in shapes:
            return chosen.strip("/")
        found = [name for name in shapes if name.endswith("/" + chosen)]
        if len(found) != 1:
            raise InputError(f"The file has no single variable {chosen!r}. It holds {listing}.")
        return found[0]

    def with_long_axes(count: int) -> list[str]:
        return [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= count]

    candidates = with_long_axes(3) or with_long_axes(2)
    candidates = [name for name in candidates if last_name(name) in usual] or candidates
    if len(candidates) != 1:
        raise InputError(f"It is unclear which variable is the cube: the file holds {listing}. Set {flag('variable')}.")
    return candidates[0]

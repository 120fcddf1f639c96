"""Which array of a file is the cube, and which of its axes holds the bands."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cube import MOST_BANDS
from .errors import flag

_BAND_NAMES = re.compile(r"band|wave|wl$|wvl|channel|spectr|lambda", re.IGNORECASE)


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


def looks_bands_first(array: np.ndarray) -> bool:
    """Whether the first axis of three is both the more regular, and the one along which the mean changes more."""
    if array.ndim != 3 or min(array.shape) < 3:
        return False
    block = np.nan_to_num(array[tuple(slice(None, None, size // 24 + 1) for size in array.shape)].astype(float))
    block = block.clip(-1e9, 1e9)
    return block.mean((1, 2)).var() > block.mean((0, 1)).var() and (
        _irregularity(block, 0) < 0.5 * _irregularity(block, 2)
    )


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

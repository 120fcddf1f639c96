"""Choices among a cube's bands, as users write them and as messages show them."""

import re
from typing import Any

import numpy as np

from .._common.errors import InputError, flag
from .cube import Cube
from .source import as_numpy

_UNIT = re.compile("nm|[uµμ]m")
_RANGE = re.compile(r"(?P<low>\d+(?:\.\d*)?)(?:[-–:](?P<high>\d+(?:\.\d*)?))?")


def choose_bands(ranges: Any, cube: Cube) -> np.ndarray:
    """True for each band that is named: by booleans, by "400-1300,1500-1750nm", or by numbers from 1, "1-100,120"."""
    if ranges is None:
        return np.ones(cube.bands, bool)
    if isinstance(ranges, str):
        return _from_text(ranges, cube)
    chosen = as_numpy(ranges, "bands")
    if chosen.dtype != bool or chosen.shape != (cube.bands,):
        raise InputError(f'bands must be {cube.bands} booleans, or ranges such as "400-1300nm" or "1-100".')
    return chosen


def _from_text(ranges: str, cube: Cube) -> np.ndarray:
    unit = _UNIT.search(ranges)
    if unit is None:
        positions = np.arange(1, cube.bands + 1)
    elif cube.wavelengths is None:
        raise InputError(f"The cube lists no wavelengths. Give band numbers, or set {flag('wavelengths')}.")
    else:
        positions = cube.wavelengths if unit[0] == "nm" else cube.wavelengths / 1000

    chosen = np.zeros(cube.bands, bool)
    for part in re.split("[,;]", "".join(_UNIT.sub("", ranges).split())):
        ends = _ends(part)
        if ends is None or (unit is None and not 1 <= ends[0] <= ends[1] <= cube.bands):
            raise InputError(
                f'{part!r:.60} is no range of bands. Write numbers from 1 to {cube.bands}, as in "1-50,60-90", or '
                'wavelengths with their unit, as in "400-1300,1500-1750nm".'
            )
        chosen |= (positions >= ends[0]) & (positions <= ends[1])
    return chosen


def _ends(text: str) -> tuple[float, float] | None:
    """The two ends of a rising range, which are the same for a single number."""
    match = _RANGE.fullmatch(text)
    if match is None:
        return None
    low = float(match["low"])
    high = float(match["high"] or low)
    return (low, high) if low <= high else None


def runs_of(chosen: np.ndarray) -> list[range]:
    """Each stretch of neighbouring entries that are True."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], chosen, [0]])))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def describe_bands(chosen: np.ndarray) -> str:
    """The chosen bands by their numbers, the way that `choose_bands` reads them."""
    return ",".join(str(run.stop) if len(run) == 1 else f"{run.start + 1}-{run.stop}" for run in runs_of(chosen))

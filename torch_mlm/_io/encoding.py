"""How a cube's stored values become reflectance, and which bands hold any, as some probed pixels tell."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .bands import describe_bands
from .cube import Cube
from .errors import flag
from .scale import bright_level, infer_scale, refuse_radiance
from .sensors import LANDSAT_GAIN, LANDSAT_OFFSET

_PROBED = 4096  # Pixels from which the scale and the dead bands are inferred.
_LEVELLED = 512  # About so many of them give the level of the values.
_STACKED = 16  # With up to so many bands, a cube may be a stack of a satellite's.
_LEAST_OFFSET = 900  # Sentinel-2 adds 1,000 to its values, and Landsat 7,273.
_STACK = (
    f" Sentinel-2 since 2022 needs {flag('offset')} of -0.1, and Landsat Collection 2 needs {flag('sensor')}, such as "
    "landsat8. An offset of 0 says that there is none."
)


@dataclass
class Encoding:
    """How a cube's values become reflectance."""

    gain: np.ndarray  # (bands,)
    offset: np.ndarray
    used: np.ndarray
    scale_from: str  # "file", "user" or "inferred"
    notes: list[str]
    warnings: list[str]
    fills: np.ndarray  # stored values that mask a pixel if any used band has one


def probe_rounds(cube: Cube) -> Iterator[list[range]]:
    """Strips of rows, first a few spread over the image, then ever more between them, until all are seen."""
    height = -(-_PROBED // 16 // cube.columns)
    count = -(-cube.rows // height)
    step = next(s for s in range(int(count * 0.618), 2 * count) if math.gcd(s, count) == 1)
    for first in range(0, count, 16):
        strips = sorted((count // 2 + i * step) % count for i in range(first, min(first + 16, count)))
        yield [range(i * height, min((i + 1) * height, cube.rows)) for i in strips]


def _fills(cube: Cube) -> np.ndarray:
    """The no-data values as the cube's type holds them. Zero is a reflectance too, and marks only all-zero pixels."""
    with np.errstate(over="ignore"):
        fills = np.array([v for v in cube.nodata if v != 0 and v == v], cube.dtype if cube.dtype.kind == "f" else float)
    return fills.astype(float)


def probe(cube: Cube, mask: np.ndarray | None, rows: range) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and stored values of some pixels in these rows that hold anything, NaN where they are fill."""
    block = cube.read(rows.start, rows.stop).reshape(-1, cube.bands)
    peaks = np.fmax.reduce(block, 1)
    index = np.flatnonzero(wanted_pixels(cube, mask, rows.start, rows.stop) & (peaks == peaks) & block.any(1))
    index = index[:: len(index) // min(_PROBED // 8, (1 << 17) // cube.bands) + 1]
    values = block[index].astype(float)
    values[np.isin(values, _fills(cube)) | (np.abs(values) > 1e30) | np.isin(values, (-9999, -32768, 65535))] = np.nan
    values[(values < cube.limits[0]) | (values > cube.limits[1])] = np.nan
    holding = ((values > 0) | (values < 0)).any(1)
    return index[holding] + rows.start * cube.columns, values[holding]


def wanted_pixels(cube: Cube, mask: np.ndarray | None, start: int, stop: int) -> np.ndarray:
    wanted = np.ones((stop - start) * cube.columns, bool) if mask is None else mask[start:stop].ravel()
    return wanted if cube.held is None else wanted & cube.held(start, stop).ravel()


def infer_encoding(
    cube: Cube, stored: np.ndarray, scale: float | None, shift: float | None, chosen: np.ndarray
) -> Encoding:
    """From the probed pixels' stored values."""
    good, notes = chosen & (True if cube.good is None else cube.good), list(cube.notes)
    if cube.good is not None and not cube.good.all():
        notes.append(f"The file marks {int((~cube.good).sum())} bands as bad: {describe_bands(~cube.good)}.")
    positive = stored > 0
    if positive.any() and not (lit := (positive & good).any(1)).all():
        stored = stored[lit]
    if len(stored) == 0 and good.any():
        raise ValueError("No pixel is usable: each is masked, NaN, no-data or all zero. Check the cube and the mask.")
    low, high = np.fmin.reduce(stored, 0, initial=np.inf), np.fmax.reduce(stored, 0, initial=-np.inf)
    filled = (low == high) & ((low <= 0) | (low == 32767)) & (len(stored) >= 16) & (low < high.max(initial=0)).any()
    dead = good & ((np.isnan(stored).sum(0) >= 0.9 * len(stored)) | (filled & (cube.bands > 4)))
    if dead.any():
        notes.append(f"{int(dead.sum())} bands hold no data and were dropped: {describe_bands(dead)}.")
    used = good & ~dead
    if not used.any():
        raise ValueError(f"No band is left to use: each is bad, empty or outside {flag('bands')}.")
    for name, values in (("gains", np.asarray(cube.gain)), ("offsets", np.asarray(cube.offset))):
        if np.size(values) not in (1, cube.bands):
            raise ValueError(f"The cube has {cube.bands} bands, but lists {np.size(values)} {name}. Correct the list.")
    values, warnings = stored[:: len(stored) // _LEVELLED | 1, used], list(cube.warnings)
    gain, offset, source = _scale(cube, values, used, scale, shift, warnings)
    reflectance = values * gain[used] + offset[used]
    level = bright_level(reflectance)
    if not (1e-3 if source != "inferred" else 1e-6) < level <= 1.6:
        whose = {"user": "On the scale that you gave, the", "file": "On the scale that the file gave, the"}.get(
            source, "The"
        )
        raise ValueError(
            f"{whose} cube's values reach {level:.4g}, which cannot be reflectance. Set {flag('scale')} to the stored "
            f"value of a white surface.{_STACK * (cube.bands <= _STACKED)}"
        )
    if level < 0.005:
        warnings.append(f"The cube's values reach only {level:.2g}, too small for reflectance. Check {flag('scale')}.")
    if (negative := float((reflectance < 0).mean())) > 0.25:
        warnings.append(
            f"{negative:.0%} of the cube's values are negative, which reflectance is not. If it was centred, "
            "differenced "
            f"or transformed, unmix the original. If it is offset, set {flag('offset')}."
        )
    floor = np.sort(values[values > 0])[: values.size // 200 + 1]
    if shift is None and not offset.any() and not cube.calibrated and cube.bands <= _STACKED and len(values) >= 16:
        if floor.size and floor[-1] >= _LEAST_OFFSET and np.nanmin(values) >= 0:
            warnings.append(f"Hardly a value is below {floor[-1]:,.0f}, so the stack looks offset.{_STACK}")
    # Beside an offset a stored 0 is no black, but a gap. So it is in a product, whose bands may lack different ground.
    gap = (
        cube.files
        and 0 in cube.nodata
        or offset.any()
        and (0 in cube.nodata or (source == "user" and cube.dtype.kind == "u" and offset.max() < 0))
    )
    return Encoding(gain, offset, used, source, notes, warnings, np.append(_fills(cube), [0.0] * bool(gap)))


def _scale(
    cube: Cube, values: np.ndarray, used: np.ndarray, scale: float | None, shift: float | None, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, str]:
    """The gain, the offset, and who gave them."""
    ones = np.ones(cube.bands)
    gain, offset = ones * (1.0 if cube.gain is None else cube.gain), ones * cube.offset
    if scale is not None:
        if offset.any() and shift is None:
            warnings.append(
                f"The scale replaces the file's offset of {offset.mean():g} too. To keep it, set {flag('offset')}."
            )
        return ones / scale, ones * (shift or 0), "user"
    stated, source = cube.calibrated or (gain != 1).any() or offset.any(), "file"
    if (
        re.fullmatch(r"\s*(%|percent\w*)\s*", cube.units, re.IGNORECASE)
        and bright_level(values * gain[used] + offset[used]) > 1.5
    ):
        gain, offset, stated = gain / 100, offset / 100, True
    elif not stated and (cube.sensor or "").startswith("landsat") and np.nanmedian(values) > 6000:
        gain, offset, source, stated = ones * LANDSAT_GAIN, ones * LANDSAT_OFFSET, "user", True
    if not cube.calibrated:
        refuse_radiance(
            values * gain[used] + offset[used], None if cube.wavelengths is None else cube.wavelengths[used], cube.units
        )
    if not stated:
        advice = f"If they are reflectance on another scale, set {flag('scale')}. For raw counts, set {flag('white')}."
        advice += _STACK * (cube.bands <= _STACKED)
        gain, source = ones / infer_scale(values, "The cube's values", advice), "inferred"
    return gain, offset if shift is None else ones * shift, source

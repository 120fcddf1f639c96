"""How a cube's stored values become reflectance, and which bands hold any, as its probed pixels tell."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.remarks import Remarks
from .bands import describe_bands
from .cube import Cube
from .offsets import offset_advice, offset_warnings
from .probe import stated_fills
from .scale import BRIGHTEST_FRACTION, bright_level, infer_scale, refuse_radiance
from .sensors import LANDSAT_GAIN, LANDSAT_OFFSET
from .strays import band_order_warnings, bright_band_warnings, dead_bands, find_constant_fill, stray_bands

_LEVELLED_PIXELS = 512  # About so many of the probed pixels give the level of the values.
# Reflectance must reach between these levels. A scale that was stated is doubted sooner than one that was inferred.
_DARKEST_IF_STATED = 1e-3
_DARKEST_IF_INFERRED = 1e-6
_BRIGHTEST = 1.6
_DOUBTFULLY_DARK = 0.005
_DOUBTFULLY_NEGATIVE = 0.25  # the share of the values
_LEAST_LANDSAT_MEDIAN = 6000  # Collection 2 stores black as 7,273, and Collection 1 stored it as 0.
_PERCENT = re.compile(r"\s*(%|percent\w*)\s*", re.IGNORECASE)


@dataclass
class Encoding:
    """How a cube's values become reflectance: stored × `gain` + `offset`, in the bands that are `used`."""

    gain: np.ndarray  # (bands,), as are the next two
    offset: np.ndarray
    used: np.ndarray
    scale_from: str  # "file", "user" or "inferred"
    remarks: Remarks
    fills: np.ndarray  # A pixel is masked if any used band stores one of these,
    blanks: tuple[float, ...]  # or if all of them store the same one of these.

    def reflectance(self, stored: np.ndarray) -> np.ndarray:
        """From (pixels, bands) to (pixels, used bands)."""
        return stored[:, self.used] * self.gain[self.used] + self.offset[self.used]

    def is_blank(self, stored: np.ndarray) -> np.ndarray:
        own = stored[:, self.used]
        return np.isin(own[:, 0], self.blanks) & (own == own[:, :1]).all(1)


class _Scale(NamedTuple):
    gain: np.ndarray
    offset: np.ndarray
    source: str


def infer_encoding(
    cube: Cube, stored: np.ndarray, scale: float | None, offset: float | None, chosen: np.ndarray | None
) -> Encoding:
    """From the probed pixels' stored values, and from the scale, offset and bands that the user may have set."""
    _check_lists(cube)
    remarks = Remarks(cube.remarks)
    if not cube.good_bands.all():
        bad = ~cube.good_bands
        remarks.note(f"The file marks {bad.sum()} bands as bad: {describe_bands(bad)}.")
    used = cube.good_bands if chosen is None else cube.good_bands & chosen
    stored = _lit(stored, used)

    dead = used & dead_bands(stored)
    if dead.any():
        remarks.note(f"{dead.sum()} bands hold no data and were dropped: {describe_bands(dead)}.")
    used = used & ~dead
    if not used.any():
        raise InputError(f"No band is left to use: each is bad, empty or outside {flag('bands')}.")

    blanks = [0.0]
    fill = find_constant_fill(stored[:, used])
    if fill is not None:
        remarks.warn(fill.warning)
        blanks += [fill.value] if fill.is_certain else []
        stored = stored[~fill.pixels]
    stored = stored[:: len(stored) // _LEVELLED_PIXELS | 1]
    if chosen is None:
        for band, warning in stray_bands(stored, used).items():
            used[band] = False
            remarks.warn(warning)

    found = _stated_scale(cube, stored, used, offset) if scale is None else _users_scale(cube, scale, offset)
    fills = _fills(cube, found)
    encoding = Encoding(found.gain, found.offset, used, found.source, remarks, fills, tuple(blanks))
    reflectance = encoding.reflectance(stored)
    _check_level(cube, reflectance, found.source)
    if scale is not None and offset is None and np.any(cube.offset):
        remarks.warn(
            f"The scale replaces the file's offset of {np.mean(cube.offset):g} too. To keep it, set {flag('offset')}."
        )
    remarks.warn(*_level_warnings(reflectance))
    remarks.warn(*offset_warnings(cube, stored[:, used], found.gain[used], found.offset[used], offset))
    remarks.warn(*band_order_warnings(cube, stored))
    remarks.warn(*bright_band_warnings(reflectance, used) if chosen is None else [])
    return encoding


def _check_lists(cube: Cube) -> None:
    for name, values in {"gains": cube.gain, "offsets": cube.offset}.items():
        if np.size(values) not in (1, cube.bands):
            raise InputError(f"The cube has {cube.bands} bands, but lists {np.size(values)} {name}. Correct the list.")


def _lit(stored: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The pixels with some light in the used bands. If there is none in any band, all are kept, to be refused later."""
    positive = stored > 0
    if not positive.any() or not used.any():
        return stored
    lit = (positive & used).any(1)
    if not lit.any():
        raise InputError("No pixel is usable: each is masked, NaN, no-data or all zero. Check the cube and the mask.")
    return stored if lit.all() else stored[lit]


def _users_scale(cube: Cube, scale: float, offset: float | None) -> _Scale:
    """It replaces both the file's gain and its offset."""
    return _Scale(np.full(cube.bands, 1 / scale), np.full(cube.bands, offset or 0.0, float), "user")


def _stated_scale(cube: Cube, stored: np.ndarray, used: np.ndarray, users_offset: float | None) -> _Scale:
    """The scale that the file or the sensor gives, or else the one that the values have."""
    ones = np.ones(cube.bands)
    found = _Scale(ones * cube.gain, ones * cube.offset, "file")

    def unpacked() -> np.ndarray:
        return (stored * found.gain + found.offset)[:, used]

    is_stated = cube.is_reflectance or (found.gain != 1).any() or found.offset.any()
    is_landsat = (cube.sensor or "").startswith("landsat")
    if _PERCENT.fullmatch(cube.units) and bright_level(unpacked()) > BRIGHTEST_FRACTION:
        found = _Scale(found.gain / 100, found.offset / 100, "file")
    elif not is_stated and is_landsat and np.nanmedian(unpacked()) > _LEAST_LANDSAT_MEDIAN:
        found = _Scale(ones * LANDSAT_GAIN, ones * LANDSAT_OFFSET, "user")
    elif not is_stated:
        found = found._replace(source="inferred")

    if not cube.is_reflectance:
        refuse_radiance(unpacked(), None if cube.wavelengths is None else cube.wavelengths[used], cube.units)
    if found.source == "inferred":
        advice = f"If they are reflectance on another scale, set {flag('scale')}. For raw counts, set {flag('white')}."
        found = found._replace(gain=ones / infer_scale(unpacked(), "The cube's values", advice + offset_advice(cube)))
    return found if users_offset is None else found._replace(offset=ones * users_offset)


def _fills(cube: Cube, scale: _Scale) -> np.ndarray:
    """The stated no-data values. A stored 0 is among them only where it cannot be a black band of a real pixel."""
    has_band_files = bool(cube.files)  # Each of them may lack different ground.
    is_stated = 0 in cube.nodata and (has_band_files or scale.offset.any())
    is_far_below_black = scale.source == "user" and cube.dtype.kind == "u" and scale.offset.max() < 0
    return np.append(stated_fills(cube), 0.0) if is_stated or is_far_below_black else stated_fills(cube)


def _check_level(cube: Cube, reflectance: np.ndarray, source: str) -> None:
    level = bright_level(reflectance)
    darkest = _DARKEST_IF_INFERRED if source == "inferred" else _DARKEST_IF_STATED
    if darkest < level <= _BRIGHTEST:
        return
    openings = {"user": "On the scale that you gave, the", "file": "On the scale that the file gave, the"}
    raise InputError(
        f"{openings.get(source, 'The')} cube's values reach {level:.4g}, which cannot be reflectance. Set "
        f"{flag('scale')} to the stored value of a white surface.{offset_advice(cube)}"
    )


def _level_warnings(reflectance: np.ndarray) -> list[str]:
    warnings = []
    level = bright_level(reflectance)
    if level < _DOUBTFULLY_DARK:
        warnings.append(f"The cube's values reach only {level:.2g}, too small for reflectance. Check {flag('scale')}.")
    negative = float((reflectance < 0).mean())
    if negative > _DOUBTFULLY_NEGATIVE:
        warnings.append(
            f"{negative:.0%} of the cube's values are negative, which reflectance is not. If it was centred, "
            f"differenced or transformed, unmix the original. If it is offset, set {flag('offset')}."
        )
    return warnings

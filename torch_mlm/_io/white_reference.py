"""A camera's raw counts as reflectance, by white and dark references."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.files import is_path
from .._common.remarks import Topic
from .bands import describe_bands
from .cube import Cube, Packing, RowReader, read_known
from .cubes import open_cube
from .reading import Choices
from .side import goes_by_map, grid_of, lay_by_map

_VALUES_AT_ONCE = 1 << 21
_SAME_BAND = 0.5  # nm
# A sensor's counts end just below a power of two. Any other largest value must be common before it counts as a ceiling.
_NEAR_POWER_OF_TWO = 0.995
_LEAST_CEILING = 250
_PLATEAU_SHARE = 0.1
_SATURATED_SHARE = 0.01  # A band is dropped if more of its white values than this are at the ceiling.


class _Frames:
    """A white or dark reference, as counts for any rows of the cube. They are NaN where it has none."""

    def __init__(self, source: Any, cube: Cube, kind: str, handles: ExitStack) -> None:
        is_bare_array = is_path(source) and str(source).endswith(".npy")
        self.image = open_cube(source, Choices(band_axis=-1 if is_bare_array else None))
        handles.callback(self.image.close)
        self.name = f"the {kind} reference"
        self.cube = cube
        self.pairing = _band_pairing(self.image, cube, self.name)
        self.ceiling = np.inf  # Counts at or above this are saturated.

    def strips(self) -> Iterator[np.ndarray]:
        """Its own rows and bands, a few rows at a time."""
        height = max(1, _VALUES_AT_ONCE // (self.image.columns * self.image.bands))
        for start in range(0, self.image.rows, height):
            yield self._own_rows(start, min(start + height, self.image.rows))

    def _own_rows(self, start: int, stop: int) -> np.ndarray:
        values, known = read_known(self.image, start, stop)
        return np.where(known & (values < self.ceiling), values, np.nan).astype("f4")

    def on_cubes_bands(self, counts: np.ndarray) -> np.ndarray:
        return counts if self.pairing is None else self.pairing.apply(counts)

    def reader(self) -> tuple[RowReader, str]:
        """A reader of its counts for the cube's rows, and a phrase that says how they are applied."""
        image, cube = self.image, self.cube
        if image.shape[:-1] == cube.shape[:-1] and len(cube.shape) > 2:
            return self._pixel_by_pixel(), "pixel by pixel"
        if image.shape[:-1] == cube.shape[-3:-1] and len(cube.shape) > 3:  # One frame serves each date.
            frame = self.on_cubes_bands(self._own_rows(0, image.rows))
            return lambda start, stop: frame[np.arange(start, stop) % len(frame)], "pixel by pixel"
        is_one_line = image.shape[:-1] == (cube.columns,) and cube.columns > 1
        counts = self._own_rows(0, image.rows)[:, 0] if is_one_line else self._mean_of_rows()
        if len(counts) not in (1, cube.columns):
            raise InputError(
                f"{self.name.capitalize()} has {len(counts)} columns and the cube {cube.columns}. Give one as wide "
                "as the cube, or its mean spectrum."
            )
        counts = self.on_cubes_bands(counts)
        return lambda start, stop: counts, "by column" if len(counts) > 1 else "as one spectrum"

    def _pixel_by_pixel(self) -> RowReader:
        own, target = grid_of(self.image), grid_of(self.cube)
        if self.cube.rows != target.rows or not goes_by_map(own, target):
            return lambda start, stop: self.on_cubes_bands(self._own_rows(start, stop))
        laid = lay_by_map(self._own_rows(0, self.image.rows), own, target, self.name)
        laid.values[~laid.reached] = np.nan
        return lambda start, stop: self.on_cubes_bands(laid.values[start:stop])

    def _mean_of_rows(self) -> np.ndarray:
        total = np.zeros((self.image.columns, self.image.bands))
        count = np.zeros_like(total)
        for strip in self.strips():
            total += np.nansum(strip, 0, float)
            count += np.isfinite(strip).sum(0)
        return (total / np.where(count > 0, count, np.nan)).astype("f4")


class _Interpolation:
    """Linear interpolation from one list of wavelengths, in any order, to another. It does not extrapolate."""

    def __init__(self, own: np.ndarray, wanted: np.ndarray) -> None:
        order = own.argsort()
        nearest = np.abs(wanted[:, None] - own).argmin(1)
        snapped = np.where(np.abs(own[nearest] - wanted) <= _SAME_BAND, own[nearest], wanted)
        position = np.interp(snapped, own[order], np.arange(len(own)), left=np.nan, right=np.nan)
        self.below = order[np.floor(np.nan_to_num(position)).astype(int)]
        self.above = order[np.ceil(np.nan_to_num(position)).astype(int)]
        self.share = (position % 1).astype("f4")

    def apply(self, values: np.ndarray) -> np.ndarray:
        return (1 - self.share) * values[..., self.below] + self.share * values[..., self.above]


def _band_pairing(image: Cube, cube: Cube, name: str) -> _Interpolation | None:
    """How the reference's bands give the cube's, or None where they are paired in order."""
    if image.wavelengths is not None and cube.wavelengths is not None:
        if image.bands == cube.bands and np.allclose(image.wavelengths, cube.wavelengths, rtol=0, atol=_SAME_BAND):
            return None
        return _Interpolation(image.wavelengths, cube.wavelengths)
    if image.bands != cube.bands:
        raise InputError(
            f"{name.capitalize()} has {image.bands} bands and the cube {cube.bands}. Take both with the same settings."
        )
    if image.wavelengths is not None and image.wavelengths[0] > image.wavelengths[-1]:
        raise InputError(
            f"The wavelengths of {name} fall, and the cube lists none, so the order of their bands is unclear. Set "
            f"{flag('wavelengths')}."
        )
    return None


def _find_saturation(white: _Frames) -> np.ndarray:
    """Set the reference's ceiling if it has one, and return True for each of the cube's bands that often reaches it."""
    peak = max(float(np.nanmax(strip, initial=0)) for strip in white.strips())
    at_peak = sum((strip == peak).sum((0, 1)) for strip in white.strips())
    shares = np.asarray(at_peak) / (white.image.rows * white.image.columns)
    is_full_scale = peak >= _LEAST_CEILING and _NEAR_POWER_OF_TWO <= peak / 2 ** np.ceil(np.log2(peak)) < 1
    is_plateau = shares.mean() >= _PLATEAU_SHARE and (shares > 0).sum() > 2
    if shares.min() == 1 or not (is_full_scale or is_plateau):  # One value throughout is a scale, and no measurement.
        return np.zeros(white.cube.bands, bool)
    white.ceiling = peak
    return white.on_cubes_bands(shares) > _SATURATED_SHARE


class WhiteAndDark(NamedTuple):
    """The counts of white and of dark for a cube's rows. Each may be one row or one spectrum, which serves all."""

    white: RowReader
    dark: RowReader
    ceiling: float  # Counts that reach this are saturated.
    exposure: float  # the cube's, as a multiple of the white reference's
    period: int  # the rows after which both repeat

    def applied_to(self, cube: Cube) -> Cube:
        """The cube as (counts − dark) / (white − dark). That is NaN where the white is no brighter than the dark."""

        def read(start: int, stop: int) -> np.ndarray:
            counts = cube.read(start, stop)
            floor = self.dark(start, stop)
            span = (self.white(start, stop) - floor) * np.float32(self.exposure)
            values = (counts.astype("f4") - floor) / np.where(span > 0, span, np.float32("nan"))
            values[np.isin(counts, [fill for fill in cube.nodata if fill != 0])] = np.nan
            values[counts == self.ceiling] = np.nan
            values[~counts.any(2)] = np.nan
            return values

        return replace(
            cube.with_packing(Packing()), dtype=np.dtype("f4"), read=read, is_reflectance=True, resident=False
        )


def with_references(cube: Cube, white: Any, dark: Any) -> Cube:
    cube, references = open_references(cube, white, dark)
    return references.applied_to(cube)


def open_references(cube: Cube, white: Any, dark: Any) -> tuple[Cube, WhiteAndDark]:
    """The cube comes back without the bands in which the white is saturated, and closes the references with itself."""
    if white is None:
        raise InputError(f"A dark reference alone gives no reflectance. Set {flag('white')} too.")
    with ExitStack() as handles:
        handles.callback(cube.close)
        opened = [_Frames(white, cube, "white", handles)]
        saturated = _find_saturation(opened[0])
        read_white, how = opened[0].reader()
        read_dark: RowReader = _no_dark
        if dark is not None:
            opened.append(_Frames(dark, cube, "dark", handles))
            read_dark, _ = opened[1].reader()
        span = read_white(0, 1) - read_dark(0, 1)
        if (span <= 0).sum() > (span > 0).sum():
            raise InputError("The white reference is no brighter than the dark one. Check that they are not swapped.")

        cube.remarks.note(f"The counts were turned into reflectance by the white reference, {how}.", topic=Topic.SCALE)
        exposure = _relative_exposure(cube, opened[0].image)
        is_whole = any(reference.image.shape[:-1] == cube.shape[:-1] for reference in opened)
        period = cube.rows if is_whole else grid_of(cube).rows
        references = WhiteAndDark(read_white, read_dark, opened[0].ceiling, exposure, period)
        files = (*cube.files, *(reference.image.path for reference in opened if reference.image.path))
        cube = _without_saturated(cube, saturated, references.ceiling)
        return replace(cube, files=files, close=handles.pop_all().close), references


def _relative_exposure(cube: Cube, white: Cube) -> float:
    """Counts grow in proportion to the time. A gain may be in decibels or in steps, so two cannot be compared."""
    shared = {key: (own, white.exposure[key]) for key, own in cube.exposure.items() if key in white.exposure}
    ratios = {own / theirs for key, (own, theirs) in shared.items() if "gain" not in key and own > 0 < theirs}
    gains_differ = any(own != theirs for key, (own, theirs) in shared.items() if "gain" in key)
    listing = ", ".join(f"{key} {own:g} and {theirs:g}" for key, (own, theirs) in shared.items() if own != theirs)
    if gains_differ or len(ratios) > 1:
        raise InputError(
            f"The cube and the white reference differ in their exposure by more than one factor of time: {listing}. "
            "Take both with the same settings."
        )
    if listing:
        cube.remarks.note(
            f"The cube and the white reference differ in their exposure, {listing}. That was allowed for.",
            topic=Topic.SCALE,
        )
    return ratios.pop() if ratios else 1.0


def _no_dark(start: int, stop: int) -> np.ndarray:
    return np.zeros(1, "f4")


def _without_saturated(cube: Cube, saturated: np.ndarray, ceiling: float) -> Cube:
    if not saturated.any():
        return cube
    advice = "Take it again with a shorter exposure."
    if not (cube.good_bands & ~saturated).any():
        raise InputError(f"The white reference is saturated at {ceiling:g} in every band. {advice}")
    cube.remarks.warn(
        f"The white reference is saturated at {ceiling:g} in {saturated.sum()} bands, which were dropped: "
        f"{describe_bands(saturated)}. {advice}"
    )
    return replace(cube, good=cube.good_bands & ~saturated)

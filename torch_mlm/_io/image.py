"""A cube as a user's settings say to read it: opened, probed, and cut into tiles."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError, reading
from .._common.files import as_path, is_path
from .._common.ranks import Ranks
from .._common.remarks import Topic
from .._common.sample import Sample
from .band_names import distinct_keys
from .bands import choose_bands, describe_bands
from .cube import Cube, Packing, read_known
from .cubes import open_cube
from .encoding import first_look, settle
from .mask import Mask, read_mask
from .offsets import acquisitions_of
from .pixels import Tile, TileReader
from .probe import probe, probe_rows
from .quality import with_own_flags
from .quantity import Quantity, needs_formula, quantity_in, quantity_in_file_name, refusal_of, to_reflectance
from .reading import Reading
from .sensors import in_order, truer_order, with_known_bands
from .source import OneDate, as_numpy
from .table import read_rows
from .text import decode
from .wavelengths import Wavelengths, stated_wavelengths
from .white_reference import with_references

_UNNAMED = "the cube"  # The label of one that is no file.
_SAME_BAND = 0.5  # nm
_CLOUD_BRIGHTER = 1.3  # Cloud is at least so many times as bright as the brightest ground beside it.


class Input:
    """One cube of a run. `inspect`, or `examine` and then `settle_together`, must come before `read`.

    The inputs of a run share the dict `opened`, which holds only the cube that was last read. So hundreds of files
    cost the memory of one.
    """

    def __init__(self, source: Any, settings: Reading, opened: dict["Input", Cube]) -> None:
        self.source = source
        self.label = _label(source)
        self._settings = settings
        self._opened = opened
        self._band_order: list[str] | None = None  # where its values have shown another than the usual one

    @property
    def cube(self) -> Cube:
        if self not in self._opened:
            self.close()
            cube = open_as(self.source, self._settings)
            self._opened[self] = cube if self._band_order is None else in_order(cube, self._band_order)
        return self._opened[self]

    def close(self) -> None:
        """Let go of whichever cube is open. It opens again when it is next read."""
        while self._opened:
            _, cube = self._opened.popitem()
            cube.close()

    def inspect(self, ranks: Ranks) -> None:
        """Learn all that it takes to read a cube that is alone."""
        self.examine(ranks)
        settle_together([self])

    def examine(self, ranks: Ranks) -> None:
        """Learn the layout, the mask and the usable bands, which are kept when the cube is closed."""
        ranks.each(lambda: self.cube.shape)  # If one rank cannot open it, all of them raise the error.
        cube, settings = self.cube, self._settings
        mask = None if settings.mask is None else read_mask(settings.mask, cube)
        self.mask = None if mask is None else mask.usable
        chosen = None if settings.bands is None else choose_bands(settings.bands, cube)
        with self._named_in_errors():
            probed = probe(cube, self.mask, ranks)
            if mask is not None and mask.cloud_name is not None:
                _check_keeps_ground(cube, mask, probed.pixels)
            if settings.wavelengths is None and (order := truer_order(cube, probed.pixels)):
                self._band_order = order
                cube = self._opened[self] = in_order(cube, order)
            self.look = first_look(cube, probed.pixels, settings.scale, settings.offset, chosen)
        self.encoding = self.look.encoding
        self.encoding.remarks += [] if mask is None else mask.remarks

        self.shape = cube.shape
        self.rows = cube.rows
        self.columns = cube.columns
        self.date = cube.date
        self.dates = cube.stack.dates if cube.stack and len(cube.shape) == 4 else None
        self.wavelengths = cube.wavelengths
        self.band_keys = distinct_keys(cube.band_names)
        self.dtype = torch.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize >= 8 else torch.float32

        blank = self.encoding.is_blank(probed.pixels)
        if blank.any() and not blank.all():
            probed = Sample(probed.index[~blank], probed.pixels[~blank])
        self.probed: Sample | None = probed  # with their stored values
        if (gain := self.look.sentinel_gain) is not None:
            self.look.acquisitions = acquisitions_of(cube, self.label, self.mask, probed, gain)

    def named(self, error: ValueError) -> ValueError:
        is_named = self.label == _UNNAMED or self.label in str(error)
        return error if is_named else InputError(f"{self.label}: {error}")

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.named(error) from None

    def read(self, rows: range) -> Tile:
        return TileReader(self.cube, self.mask, self.encoding, self.dtype).read(rows.start, rows.stop)

    def reflectance(self, stored: Sample) -> np.ndarray:
        """(pixels, used bands), of some that were probed."""
        return self.encoding.reflectance(stored.pixels, stored.index // self.columns)

    def tiles(self, rows: range, pixels: int) -> Iterator[range]:
        """Runs of whole rows, of about this many pixels."""
        return cut(rows, max(1, pixels // self.columns))


def cut(whole: range, size: int) -> Iterator[range]:
    """Runs of this size, of which the last may be shorter."""
    return (range(start, min(start + size, whole.stop)) for start in range(whole.start, whole.stop, size))


def _label(source: Any) -> str:
    """How messages name a source."""
    if isinstance(source, OneDate):
        return f"{_label(source.source)} ({source.name})"
    return str(source) if is_path(source) else _UNNAMED


def open_as(source: Any, settings: Reading) -> Cube:
    """The cube with its bands told apart, its own flags applied, and its values as some multiple of reflectance."""
    cube = open_cube(source, settings.choices)
    try:
        if cube.good is not None and (bad := ~cube.good).any():
            cube.remarks.note(f"The file marks {bad.sum()} bands as bad: {describe_bands(bad)}.")
        given = None if settings.wavelengths is None else _given_wavelengths(settings.wavelengths)
        with reading(cube.path) if cube.path else nullcontext():
            known = with_own_flags(with_known_bands(cube, settings.sensor, given), has_mask=settings.mask is not None)
            if settings.white is None and settings.dark is None:
                return _as_reflectance(known, is_vouched_for=settings.scale is not None)
        return with_references(known, settings.white, settings.dark)
    except BaseException:
        cube.close()
        raise


def _as_reflectance(cube: Cube, is_vouched_for: bool) -> Cube:
    """By what the file says that its values are. A user who gives their scale vouches that they are reflectance."""
    of_bands = {quantity_in([name]) for name in np.array(cube.band_names or [""] * cube.bands)[cube.good_bands][:2]}
    said = [cube.quantity, quantity_in(cube.titles, cube.units), of_bands.pop() if len(of_bands) == 1 else None]
    quantity = next(filter(None, said), quantity_in_file_name(cube.path.stem) if cube.path else None)
    if quantity in (None, Quantity.REFLECTANCE):
        return cube
    assert quantity is not None
    if is_vouched_for:
        if quantity is not Quantity.RADIANCE:
            cube.remarks.warn(
                f"The cube says that it holds {quantity.value}, but was given a scale of reflectance.",
                topic=Topic.SCALE,
            )
        return cube
    if not needs_formula(quantity):
        raise refusal_of(quantity, "scale")

    def read(start: int, stop: int) -> np.ndarray:
        stored, known = read_known(cube, start, stop)
        values = np.where(known & stored.any(2, keepdims=True), stored * cube.gain + cube.offset, np.nan)
        return to_reflectance(values, quantity).astype("f4")

    cube.remarks.note(f"The cube holds {quantity.value}, which was turned into reflectance.", topic=Topic.SCALE)
    return replace(cube.with_packing(Packing()), dtype=np.dtype("f4"), read=read, is_reflectance=True, resident=False)


def _given_wavelengths(source: Any) -> Wavelengths:
    if is_path(source):
        path = as_path(source)
        with reading(path):
            cells = [number for row in read_rows(decode(path)) for number in row.numbers]
        source = [number for number in cells if number is not None and not math.isnan(number)]
    found = stated_wavelengths(as_numpy(source, "wavelengths"))
    if found is None:
        raise InputError("wavelengths must be positive numbers in nm or µm, one to a band.")
    return found


def _check_keeps_ground(cube: Cube, mask: Mask, kept: np.ndarray) -> None:
    """Many a mask that is named after the clouds is set beside them. Their brightness shows which pixels they are."""
    others = probe_rows(cube, ~mask.usable, range(cube.rows), is_quick=False)
    own, theirs = (np.nansum(pixels[:, cube.good_bands], 1) for pixels in (kept, others))
    if len(theirs) and np.median(own) > _CLOUD_BRIGHTER * np.quantile(theirs, 0.9) > 0:
        raise InputError(
            f"The mask {mask.cloud_name} keeps the bright pixels and leaves out the dark ones, so it seems to keep the "
            "clouds. Booleans are True where the ground is used, and numbers that are named after clouds are 0 there. "
            "Turn it round, or if it is right, name it clear."
        )


def settle_together(items: Sequence[Input]) -> None:
    """Give examined cubes their scales and offsets."""
    errors = settle([item.look for item in items])
    for item in items:
        if item.look in errors:
            raise item.named(errors[item.look])


def share_bands(items: list[Input]) -> np.ndarray:
    """Check that the cubes go together, and have each use only the bands that all can. Returns those bands.

    The satellites of Sentinel-2 go together, although their wavelengths differ a little. Each cube keeps its own.
    """
    for other in items[1:]:
        difference = _difference(items[0], other)
        if difference:
            raise InputError(
                f"{difference}, so they cannot share endmembers. Resample them to the same bands, or unmix them apart."
            )
    used = np.all([item.encoding.used for item in items], 0)
    for item in items:
        item.encoding.used = used
    return used


def have_same_wavelengths(first: Input, other: Input) -> bool:
    """Whether spectra on the bands of one of two cubes that go together serve for the other as they are."""
    if first.wavelengths is None or other.wavelengths is None:
        return True
    return bool(np.abs(first.wavelengths - other.wavelengths).max() <= _SAME_BAND)


def _difference(first: Input, other: Input) -> str | None:
    """What keeps two cubes from going together, as the start of a sentence."""
    if first.shape[-1] != other.shape[-1]:
        return f"{first.label} has {first.shape[-1]} bands and {other.label} {other.shape[-1]}"
    if first.band_keys and other.band_keys:
        if first.band_keys == other.band_keys and first.look.is_sentinel_2 and other.look.is_sentinel_2:
            return None
        if first.band_keys != other.band_keys and set(first.band_keys) == set(other.band_keys):
            return f"{first.label} and {other.label} have their bands in different orders"
    if first.wavelengths is None or other.wavelengths is None or have_same_wavelengths(first, other):
        return None
    gap = np.abs(first.wavelengths - other.wavelengths).max()
    return f"The wavelengths of {first.label} and {other.label} differ by up to {gap:.1f} nm"

"""A cube as a user's settings say to read it: opened, probed, and cut into tiles."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError, reading
from .._common.files import as_path, is_path
from .._common.ranks import Ranks
from .._common.remarks import Remarks
from .._common.sample import Sample
from .band_names import distinct_keys
from .bands import choose_bands
from .cube import Cube
from .cubes import open_cube
from .encoding import infer_encoding
from .mask import read_mask
from .offsets import dark_floor, may_hide_offset, mixed_offset_warnings
from .pixels import Tile, TileReader
from .probe import probe
from .quality import without_other_layers
from .reading import Reading
from .sensors import SENTINEL_GAIN, is_sentinel_2, with_sensor
from .source import OneDate, as_numpy
from .table import read_rows
from .text import decode
from .wavelengths import Wavelengths, stated_wavelengths
from .white_reference import with_references

_SAME_BAND = 0.5  # nm


class Input:
    """One cube of a run. `inspect` must come before `read`.

    The inputs of a run share the dict `opened`, which holds only the cube that was last read. So hundreds of files
    cost the memory of one.
    """

    def __init__(self, source: Any, settings: Reading, opened: dict["Input", Cube]) -> None:
        self.source = source
        self.label = _label(source)
        self._settings = settings
        self._opened = opened

    @property
    def cube(self) -> Cube:
        if self not in self._opened:
            self.close()
            self._opened[self] = open_as(self.source, self._settings)
        return self._opened[self]

    def close(self) -> None:
        """Let go of whichever cube is open. It opens again when it is next read."""
        while self._opened:
            _, cube = self._opened.popitem()
            cube.close()

    def inspect(self, ranks: Ranks) -> None:
        """Learn the layout, the mask, the scale and the usable bands, which are kept when the cube is closed."""
        ranks.each(lambda: self.cube.shape)  # If one rank cannot open it, all of them raise the error.
        cube = self.cube
        settings = self._settings
        self.shape = cube.shape
        self.rows = cube.rows
        self.columns = cube.columns
        self.date = cube.date
        self.dates = cube.stack.dates if cube.stack and len(cube.shape) == 4 else None
        self.wavelengths = cube.wavelengths
        self.band_keys = distinct_keys(cube.band_names)
        self.is_sentinel_2 = is_sentinel_2(cube)
        self.dtype = torch.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize >= 8 else torch.float32

        mask = None if settings.mask is None else read_mask(settings.mask, cube)
        self.mask = None if mask is None else mask.usable
        chosen = None if settings.bands is None else choose_bands(settings.bands, cube)
        with self._named_in_errors():
            probed = probe(cube, self.mask, ranks)
            self.encoding = infer_encoding(cube, probed.pixels, settings.scale, settings.offset, chosen)
        if mask is not None:
            self.encoding.remarks += mask.remarks

        blank = self.encoding.is_blank(probed.pixels)
        if blank.any() and not blank.all():
            probed = Sample(probed.index[~blank], probed.pixels[~blank])
        self.probed: Sample | None = probed  # with their stored values
        self.dark_floors = self._dark_floors(probed)
        self.encoding.remarks.warn(*mixed_offset_warnings(self.dark_floors))

    @contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if self.label == "the cube" or self.label in str(error):
                raise
            raise InputError(f"{self.label}: {error}") from None

    def _dark_floors(self, probed: Sample) -> dict[str, float]:
        """The darkest level of each step of time, by its name, if the cube may hide Sentinel-2's offset."""
        cube, encoding = self.cube, self.encoding
        could_be_sentinel_2 = self.is_sentinel_2 or np.allclose(encoding.gain, SENTINEL_GAIN)
        if not could_be_sentinel_2 or not may_hide_offset(cube, encoding.offset, self._settings.offset):
            return {}
        names = [self.date or self.label]
        if len(cube.shape) > 3:
            names = [f"image {step + 1}" for step in range(cube.shape[0])]
        if cube.stack is not None and len(cube.stack.dates) == len(names):
            names = [date or name for date, name in zip(cube.stack.dates, names, strict=True)]
        steps = probed.index // (cube.rows * cube.columns // len(names))
        stored = encoding.reflectance(probed.pixels) / SENTINEL_GAIN
        floors = {names[step]: dark_floor(stored[steps == step]) for step in np.unique(steps)}
        return {name: floor for name, floor in floors.items() if floor is not None}

    def read(self, rows: range) -> Tile:
        return TileReader(self.cube, self.mask, self.encoding, self.dtype).read(rows.start, rows.stop)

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
    return str(source) if is_path(source) else "the cube"


def open_as(source: Any, settings: Reading) -> Cube:
    """The cube with the sensor, the wavelengths and the references that the settings give it."""
    cube = open_cube(source, settings.choices)
    try:
        cube = with_sensor(without_other_layers(cube), settings.sensor)
        if settings.wavelengths is not None:
            cube = cube.with_wavelengths(_given_wavelengths(settings.wavelengths))
        return with_references(cube, settings.white, settings.dark)
    except BaseException:
        cube.close()
        raise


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
    warnings = mixed_offset_warnings(_dark_floors_of_all(items)) if len(items) > 1 else []
    for item in items:
        item.encoding.used = used
        item.encoding.remarks.warn(*warnings)
        item.encoding.remarks = Remarks(dict.fromkeys(item.encoding.remarks))
    return used


def _dark_floors_of_all(items: list[Input]) -> dict[str, float]:
    """Each image goes by its date or its label if that is its own, and otherwise by its number among the cubes."""
    names = [name for item in items for name in item.dark_floors]
    return {
        name if names.count(name) == 1 else f"cube {number}, {name}": floor
        for number, item in enumerate(items, 1)
        for name, floor in item.dark_floors.items()
    }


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
        if first.band_keys == other.band_keys and first.is_sentinel_2 and other.is_sentinel_2:
            return None
        if first.band_keys != other.band_keys and set(first.band_keys) == set(other.band_keys):
            return f"{first.label} and {other.label} have their bands in different orders"
    if first.wavelengths is None or other.wavelengths is None or have_same_wavelengths(first, other):
        return None
    gap = np.abs(first.wavelengths - other.wavelengths).max()
    return f"The wavelengths of {first.label} and {other.label} differ by up to {gap:.1f} nm"

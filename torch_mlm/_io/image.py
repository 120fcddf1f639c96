"""A cube as a user's settings say to read it: opened, probed, and cut into tiles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._math.sample import Sample
from .._paths import as_path, is_path
from .._ranks import Ranks
from .bands import choose_bands, to_nanometres
from .cube import Choices, Cube
from .cubes import open_cube
from .encoding import infer_encoding, probe, probe_rounds
from .errors import reading
from .mask import load_mask
from .panels import with_panels
from .pixels import Pixels, Tile
from .sensors import with_sensor
from .source import as_numpy
from .table import read_rows
from .text import decode


class Reading(NamedTuple):
    """The settings of `unmix` that say how a cube is read."""

    scale: float | None = None
    offset: float | None = None
    sensor: str | None = None
    white: Any = None
    dark: Any = None
    mask: Any = None
    bands: Any = None
    wavelengths: Any = None
    variable: str | None = None
    band_axis: int | None = None


class Input:
    """One cube. Only the one last read is open, so that hundreds of files cost the memory of one."""

    def __init__(self, source: Any, settings: Reading, opened: dict["Input", Cube]) -> None:
        self.source, self._settings, self._opened = source, settings, opened
        self.label = str(source) if is_path(source) else "the cube"

    @property
    def cube(self) -> Cube:
        if self not in self._opened:
            self.close()
            settings = self._settings
            self._opened[self] = cube = open_cube(self.source, Choices(settings.variable, settings.band_axis))
            try:
                cube = with_panels(with_sensor(cube, settings.sensor), settings.white, settings.dark)
                if settings.wavelengths is not None:
                    cube = replace(cube, wavelengths=_wavelengths(settings.wavelengths))
            except BaseException:
                self.close()
                raise
            self._opened[self] = cube
        return self._opened[self]

    def close(self) -> None:
        """Let go of whichever cube is open. It opens again when it is next read."""
        while self._opened:
            self._opened.popitem()[1].close()

    def inspect(self, ranks: Ranks) -> None:
        """Learn the layout, the scale and the usable bands. Each rank probes the rows that are its own."""
        ranks.each(lambda: self.cube.shape)
        cube, settings = self.cube, self._settings
        self.shape, self.rows, self.columns, self.wavelengths = cube.shape, cube.rows, cube.columns, cube.wavelengths
        self.dtype = torch.float64 if cube.dtype.kind == "f" and cube.dtype.itemsize >= 8 else torch.float32
        self._mask, chosen = load_mask(settings.mask, cube), choose_bands(settings.bands, cube)
        mine, found = ranks.share(cube.rows), []
        for strips in probe_rounds(cube):
            own = [range(max(rows.start, mine.start), min(rows.stop, mine.stop)) for rows in strips]
            parts = ranks.each(lambda own=own: [probe(cube, self._mask, rows) for rows in own if rows])  # type: ignore[misc]
            found += [piece for part in parts for piece in part]
            if sum(len(index) for index, _ in found) >= min(2000, (1 << 19) // cube.bands):
                break
        index, stored = (np.concatenate(column) for column in zip(*found, strict=True))
        order = index.argsort() if (np.diff(index) < 0).any() else slice(None)
        self.probed: Sample | None = Sample(index[order], stored[order])
        try:
            self.encoding = infer_encoding(cube, self.probed.pixels, settings.scale, settings.offset, chosen)
        except ValueError as error:
            raise ValueError(f"{self.label}: {error}" if is_path(self.source) else str(error)) from None

    def read(self, rows: range) -> Tile:
        return Pixels(self.cube, self._mask, self.encoding, self.dtype).read(rows.start, rows.stop)

    def tiles(self, rows: range, pixels: int) -> Iterator[range]:
        """Runs of whole rows, of about this many pixels."""
        return cut(rows, max(1, pixels // self.columns))


def cut(whole: range, size: int) -> Iterator[range]:
    """Runs of this size, of which the last may be shorter."""
    return (range(start, min(start + size, whole.stop)) for start in range(whole.start, whole.stop, size))


def _wavelengths(source: Any) -> np.ndarray:
    if is_path(source):
        with reading(path := as_path(source)):
            source = [n for row in read_rows(decode(path)) for n in row.numbers if n is not None and n == n]
    found = to_nanometres(as_numpy(source, "wavelengths")).get("wavelengths")
    if found is None:
        raise ValueError("wavelengths must be positive numbers in nm or µm, one to a band.")
    return found


def share_bands(items: list[Input]) -> np.ndarray:
    """Check that the cubes have the same bands, and have each use only those that all can."""
    for other in items[1:]:
        _same_bands(items[0], other)
    used = np.all([item.encoding.used for item in items], 0)
    for item in items:
        item.encoding.used = used
    return used


def _same_bands(first: Input, other: Input) -> None:
    if first.shape[-1] != other.shape[-1]:
        difference = f"{first.label} has {first.shape[-1]} bands and {other.label} {other.shape[-1]}"
    elif first.wavelengths is None or other.wavelengths is None:
        return
    elif (gap := np.abs(first.wavelengths - other.wavelengths).max()) > 0.5:
        difference = f"The wavelengths of {first.label} and {other.label} differ by up to {gap:.1f} nm"
    else:
        return
    raise ValueError(
        f"{difference}, so they cannot share endmembers. Resample them to the same bands, or unmix them apart."
    )

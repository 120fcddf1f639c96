"""The cubes of a run: opened, probed, and cut into this rank's tiles."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._io.cube import Choices, Cube, flag, reading, to_nanometres
from .._io.open import as_numpy, is_path, open_cube
from .._io.pixels import Pixels, Tile, choose_bands, infer_encoding, load_mask, probe, probe_rounds
from .._io.table import decode, read_rows
from .._math.sample import Sample
from .._ranks import Ranks
from .._settings import READING, Settings


class Input:
    """One cube. Only the one last read is open, so that hundreds of files cost the memory of one."""

    def __init__(self, source: Any, settings: Settings, opened: dict["Input", Cube]) -> None:
        self.source, self._settings, self._opened = source, settings, opened
        self.label = str(source) if is_path(source) else "the cube"

    @property
    def cube(self) -> Cube:
        if self not in self._opened:
            self._opened.clear()
            cube = open_cube(self.source, Choices(self._settings.variable, self._settings.band_axis))
            if self._settings.wavelengths is not None:
                cube = replace(cube, wavelengths=_wavelengths(self._settings.wavelengths))
            self._opened[self] = cube
        return self._opened[self]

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
            if sum(len(index) for index, _ in found) >= 2000:
                break
        index, stored = (np.concatenate(column) for column in zip(*found, strict=True))
        order = index.argsort() if (np.diff(index) < 0).any() else slice(None)
        self.probed: Sample | None = Sample(index[order], stored[order])
        try:
            self.encoding = infer_encoding(cube, self.probed.pixels, settings.scale, chosen)
        except ValueError as error:
            raise ValueError(f"{self.label}: {error}" if is_path(self.source) else str(error)) from None
        if settings.smoothness and (len(self.shape) < 3 or set(self.shape[:-3]) - {1}):
            raise ValueError(
                f"smoothness needs an image (rows, columns, bands), but {self.label} has shape {self.shape}. Reshape "
                "it, or leave smoothness out."
            )

    def read(self, rows: range, count: bool = False) -> Tile:
        return Pixels(self.cube, self._mask, self.encoding, self.dtype).read(rows.start, rows.stop, count)

    def tiles(self, rows: range, pixels: int) -> Iterator[range]:
        """Runs of whole rows, of about this many pixels."""
        return cut(rows, max(1, pixels // self.columns))


def cut(whole: range, size: int) -> Iterator[range]:
    """Runs of this size, of which the last may be shorter."""
    return (range(start, min(start + size, whole.stop)) for start in range(whole.start, whole.stop, size))


def _wavelengths(source: Any) -> np.ndarray:
    if is_path(source):
        with reading(path := Path(source).expanduser()):
            source = [n for row in read_rows(decode(path)) for n in row.numbers if n is not None and n == n]
    found = to_nanometres(as_numpy(source, "wavelengths")).get("wavelengths")
    if found is None:
        raise ValueError("wavelengths must be positive numbers in nm or µm, one to a band.")
    return found


class Inputs:
    """The cubes that can be read. Among several, one that cannot is set aside with its error."""

    def __init__(self, sources: list[Any], settings: Settings, ranks: Ranks, many: bool) -> None:
        opened: dict[Input, Cube] = {}
        self.all, self.many = [Input(source, settings, opened) for source in sources], many
        self.failed: dict[Input, Exception] = {}
        for item in self.all:
            self.attempt(item, lambda item=item: item.inspect(ranks))  # type: ignore[misc]
            if many:  # Several cubes are sampled, and their probes would pile up.
                item.probed = None
        first, *others = self.good
        for other in others:
            _same_bands(first, other)
        self.used = np.all([item.encoding.used for item in self.good], 0)
        self.dtype = torch.float64 if all(item.dtype == torch.float64 for item in self.good) else torch.float32
        self.restrict(self.used)

    @property
    def good(self) -> list[Input]:
        if len(self.failed) == len(self.all):
            raise ValueError("No cube could be read. " + " ".join(map(str, list(self.failed.values())[:3])))
        return [item for item in self.all if item not in self.failed]

    def attempt(self, item: Input, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except (ValueError, FileNotFoundError, IsADirectoryError, PermissionError) as error:
            if not self.many:
                raise
            self.failed[item] = error
            return None

    def restrict(self, bands: np.ndarray) -> None:
        self.used = self.used & bands
        if not self.used.any():
            raise ValueError(f"The cubes and spectra have no usable band in common. Check them, and {flag('bands')}.")
        for item in self.good:
            item.encoding.used, item.dtype = self.used, self.dtype

    def folders(self) -> dict[Input, str]:
        """A distinct name for each cube's result."""
        names: dict[Input, str] = {}
        for number, item in enumerate(self.all, 1):
            name = re.sub(r"[^\w.-]", "_", Path(item.source).stem).strip(".") if is_path(item.source) else ""
            while not name or name.lower() in ("unfinished", "run.json", *map(str.lower, names.values())):
                name = f"{name or 'cube'}_{number}"
            names[item] = name
        return names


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


def read_whole(source: Any, **reading: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """A cube's reflectance (..., bands) in float32, with zeros in unused bands and masked pixels, and its mask."""
    if unknown := sorted(set(reading) - set(READING)):
        raise TypeError(f"{unknown[0]} is no setting for reading a cube. Those are {', '.join(READING)}.")
    (item,) = Inputs([source], Settings(**reading), Ranks(False), many=False).good
    cube, valid = np.zeros((item.rows * item.columns, item.shape[-1]), "f4"), np.zeros(item.rows * item.columns, bool)
    for rows in item.tiles(range(item.rows), 1 << 14):
        tile = item.read(rows)
        index = rows.start * item.columns + np.flatnonzero(tile.valid)
        cube[np.ix_(index, item.encoding.used)], valid[index] = tile.X.numpy(), True
    return torch.from_numpy(cube).view(item.shape), torch.from_numpy(valid).view(item.shape[:-1])

"""The cubes of a run, which share their bands, and samples of their pixels."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._common.band_noise import wild_bands
from .._common.errors import InputError, flag
from .._common.files import is_path
from .._common.progress import Progress
from .._common.ranks import Ranks
from .._common.sample import Sample, draw
from .._io.bands import describe_bands
from .._io.cube import Cube
from .._io.encoding import settle
from .._io.image import Input, share_bands
from .._io.libraries.load import Library, load_library
from .._io.reading import Reading
from .._io.scale import HIGHEST, LOWEST
from .._io.source import OneDate
from .._results.calibration import as_calibration
from .settings import Settings
from .sources import method_of

_COPIES_OF_A_TILE = 25  # The budget holds a tile many times over: as stored, as reflectance, and in temporaries.
_LARGEST_TILE = 16 << 20  # bytes. On a CPU, larger ones are no faster.
_LARGEST_TILE_ON_A_GPU = 1 << 30
_GLIMPSED_PIXELS = 2000
_TAKEN_NAMES = ("unfinished", "run.json", "report.html", "maps.zarr")

_MOST_NAMED = 6


class Inputs:
    """The cubes that can be read. Among `many`, one that cannot is set aside with its error."""

    def __init__(self, sources: list[Any], settings: Settings, ranks: Ranks, many: bool) -> None:
        opened: dict[Input, Cube] = {}
        reading = settings.part(Reading)
        self.all = [Input(source, reading, opened) for source in sources]
        self.failed: dict[Input, Exception] = {}
        self.many = many
        self.ranks = ranks
        self.budget = settings.budget
        self._settings = settings
        self._glimpses: dict[Input, Sample] = {}  # Some pixels of each cube, as it stores them.
        self._libraries: dict[Input, Library] = {}

    def __enter__(self) -> "Inputs":
        """Open each cube, and learn its layout, its scale and its usable bands."""
        try:
            for item in self.all:
                with self.trying(item, also=OSError):
                    self._examine(item)
            errors = settle([item.look for item in self.good], self._known_spectra())
            for item in self.good:
                with self.trying(item):
                    if item.look in errors:
                        raise item.named(errors[item.look])
            self.used = share_bands(self.good)
            is_double = all(item.dtype == torch.float64 for item in self.good)
            self.dtype = torch.float64 if is_double else torch.float32
            self.restrict(self.used)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.all[0].close()  # Only one is ever open, and any of them closes it.

    def _examine(self, item: Input) -> None:
        item.examine(self.ranks)
        assert item.probed is not None
        step = math.ceil(len(item.probed.index) * len(self.all) / _GLIMPSED_PIXELS)
        self._glimpses[item] = Sample(item.probed.index[::step], item.probed.pixels[::step].copy())
        if self.many:  # Several cubes are sampled, and their probes would pile up.
            item.probed = None

    @property
    def library(self) -> Library | None:
        """The setting `endmembers`, on the first cube's bands."""
        settings, first = self._settings, self.first
        if settings.endmembers is not None and first not in self._libraries:
            # A list of classes is also of the regions' spectra, and so is applied when those have joined.
            classes = settings.classes if settings.regions is None or isinstance(settings.classes, str) else None
            self._libraries[first] = load_library(
                settings.endmembers, first.cube, settings.responses, "endmembers", settings.library_scale, classes
            )
        return self._libraries.get(first)

    def _known_spectra(self) -> np.ndarray | None:
        """Spectra that make up the whole scene, and so can test a scale or an offset that the cubes leave open."""
        settings = self._settings
        is_open = any(item.encoding.scale_from == "inferred" or item.look.may_hide_offset for item in self.good)
        if not is_open or settings.method == "features" or settings.regions is not None:
            return None
        with suppress(InputError):  # The first cube may yet be set aside. If not, the error comes again.
            if settings.unmixer is not None:
                fitted = method_of(settings.unmixer, settings.own_model)
                bands = fitted.bands
                is_alike = (
                    bands.wavelengths is None
                    or self.first.wavelengths is None
                    or np.array_equal(bands.wavelengths, self.first.wavelengths)
                )
                return np.where(bands.used, bands.widen(fitted.endmembers), np.nan) if is_alike else None
            if settings.calibration is not None:
                return load_library(as_calibration(settings.calibration), self.first.cube, settings.responses).values
            if (library := self.library) and (settings.n_endmembers or 0) <= len(library.names):
                return library.values
        return None

    def glimpse(self) -> np.ndarray:
        """(pixels, used bands): the reflectance of a few pixels of every cube, which costs no further reading."""
        X = np.concatenate([item.reflectance(self._glimpses[item]) for item in self.in_fixed_order])
        return X[np.isfinite(X).all(1)]

    def require_images(self) -> None:
        for item in self.good:
            with self.trying(item):
                if len(item.shape) < 3 or set(item.shape[:-3]) - {1}:
                    raise InputError(
                        f"smoothness needs an image (rows, columns, bands), but {item.label} has shape {item.shape}. "
                        "Reshape it, or leave smoothness out."
                    )

    @property
    def good(self) -> list[Input]:
        if len(self.failed) == len(self.all):
            first_errors = list(self.failed.values())[:3]
            raise InputError("No cube could be read. " + " ".join(map(str, first_errors)))
        return [item for item in self.all if item not in self.failed]

    @property
    def in_fixed_order(self) -> list[Input]:
        """The good cubes, from the darkest. What is learned from them in this order is the same in any other."""
        return sorted(self.good, key=lambda item: float(np.nansum(self._glimpses[item].pixels, dtype=float)))

    @property
    def first(self) -> Input:
        return self.good[0]

    @property
    def pixels(self) -> int:
        """How many the good cubes have, masked ones too."""
        return sum(item.rows * item.columns for item in self.good)

    @contextmanager
    def trying(self, item: Input, also: type[Exception] = ValueError) -> Iterator[None]:
        """Among many cubes, a ValueError in the block sets this one aside.

        By default an OSError does not: a file that goes missing may come back, so the run stops, to be resumed.
        """
        try:
            yield
        except (ValueError, also) as error:
            if not self.many:
                raise
            self.failed[item] = error

    def failures(self) -> dict[str, str]:
        """The errors by the cubes' numbers, to tell another rank or a later run."""
        return {str(self.all.index(item)): str(error) for item, error in self.failed.items()}

    def set_aside(self, failures: dict[str, str]) -> None:
        for number, message in failures.items():
            self.failed.setdefault(self.all[int(number)], InputError(message))

    def restrict(self, bands: np.ndarray) -> None:
        """From now on, read only these of the used bands."""
        self.used = self.used & bands
        if not self.used.any():
            raise InputError(f"The cubes and spectra have no usable band in common. Check them, and {flag('bands')}.")
        for item in self.good:
            item.encoding.used = self.used
            item.dtype = self.dtype

    def tile_pixels(self, working_bytes: int = 0, on_gpu: bool = False) -> int:
        """How many pixels to read at once, if the work takes so many further bytes for each."""
        room = min(self.budget // _COPIES_OF_A_TILE, _LARGEST_TILE_ON_A_GPU if on_gpu else _LARGEST_TILE)
        return max(1, room // (len(self.used) * self.dtype.itemsize + working_bytes))

    def own_rows(self, item: Input) -> range:
        """This rank's."""
        return self.ranks.share(item.rows)

    @cached_property
    def folders(self) -> dict[Input, str]:
        """Where in `out` each cube's result goes. Those of several cubes are named after their files."""
        if not self.many:
            return {self.all[0]: ""}
        names: dict[Input, str] = {}
        taken = set(_TAKEN_NAMES)
        for number, item in enumerate(self.all, 1):
            name = re.sub(r"[^\w.-]", "_", _own_name(item.source)).strip(".")
            while not name or name.lower() in taken:
                name = f"{name or 'cube'}_{number}"
            names[item] = name
            taken.add(name.lower())
        return names

    def each_rank(self, item: Input, work: Callable[[], Any]) -> list[Any]:
        """What `work` gives on each rank, or nothing if it fails on any and the cube is set aside."""
        with self.trying(item):
            return self.ranks.each(work)
        return []


def _own_name(source: Any) -> str:
    if isinstance(source, OneDate):
        return source.name
    return Path(source).stem if is_path(source) else ""


def draw_sample(inputs: Inputs, cubes: list[Input], size: int, seed: int, distinct: bool = False) -> Sample:
    """At most `size` pixels of the cubes, the same on every rank. It takes one pass over the data."""
    sample = Sample(np.zeros(0, np.int64), np.zeros((0, 0)))
    own_pixels = sum(len(inputs.own_rows(item)) * item.columns for item in inputs.good)
    progress = Progress("Sampling", own_pixels, quiet=inputs.ranks.rank > 0)

    def tiles(item: Input, first_pixel: int) -> Iterator[Sample]:
        for rows in item.tiles(inputs.own_rows(item), inputs.tile_pixels()):
            tile = item.read(rows)
            yield Sample(first_pixel + rows.start * item.columns + np.flatnonzero(tile.valid), tile.X.numpy())
            progress.advance(len(tile.valid))

    with progress:
        pixels_before = 0
        for item in cubes:
            by_rank = inputs.each_rank(item, partial(draw, tiles(item, pixels_before), seed, size, distinct))
            if by_rank:
                parts = [part for part in (sample, *by_rank) if len(part.index)]
                sample = parts[0] if len(parts) == 1 else draw(parts, seed, size, distinct)
                pixels_before += item.rows * item.columns
    if inputs.good and len(sample.index) == 0:
        raise InputError("No pixel is usable: each is masked, or holds NaN or no-data in some band. Check the cube.")
    return sample


def probed_sample(inputs: Inputs, size: int) -> Sample | None:
    """At most `size` of the pixels that were read to learn a single cube's scale, if any of them are usable."""
    item = inputs.first
    if item.probed is None:
        return None
    step = len(item.probed.index) // size + 1
    index = item.probed.index[::step]
    X = item.reflectance(Sample(index, item.probed.pixels[::step]))
    valid = (X.min(1) >= LOWEST) & (X.max(1) <= HIGHEST) & X.any(1)
    if not valid.any():
        return None
    return Sample(index[valid], X[valid].astype(f"f{inputs.dtype.itemsize}"))


def drop_wild_bands(inputs: Inputs) -> list[str]:
    """Stop reading them. Returns a note, if there are such."""
    wild = np.zeros_like(inputs.used)
    wild[inputs.used] = wild_bands(torch.from_numpy(inputs.glimpse())).numpy()
    if not wild.any():
        return []
    named = describe_bands(wild)
    wavelengths = inputs.first.wavelengths
    if wavelengths is not None and wild.sum() <= _MOST_NAMED:
        named += f" ({', '.join(f'{nm:,.0f}' for nm in wavelengths[wild])} nm)"
    inputs.restrict(~wild)
    return [f"These bands are wild, with errors about as large as the signal: {named}. They were left out."]

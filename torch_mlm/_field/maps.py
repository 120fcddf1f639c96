"""Results as maps of ground cover, and their fractions at measured plots. A saved one is never loaded whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError, warn
from .._common.files import as_path, is_path
from .._io.columns import key
from .._io.places import Grid, Plots, read_plots
from .._io.places.training import TrainingPlots
from .._io.regions import region_pixels
from .._results import store
from .._results.data import ResultData, data_of
from .._results.store import read_result

_SHADE_NAMES = ("shade", "shadow", "photometric shade")
# A shade spectrum is zero, or a flat 1% where a tool cannot take zeros. Water may be as dark, but is not flat.
_SHADE_BRIGHTEST = 0.0101
_SHADE_UNEVENNESS = 1e-4
_LEAST_LIT = 1e-3  # In a pixel with less than this beside its shade, the other fractions are rounding.


class CoverMap:
    """One result. Shade is no cover, so its share is taken out of every pixel and the rest are scaled to sum to 1."""

    def __init__(self, result: ResultData, name: str) -> None:
        self.result = result
        inferred = result.inferred
        self.grid = Grid(result.place, result.rows, result.columns, name, inferred.date, inferred.pixel_names)
        self.is_shade = _is_shade(result)

    @property
    def classes(self) -> list[str]:
        """The classes, or without any the materials, that are not shade."""
        return [name for name in self.result.class_names if (self.members([name])[0] & ~self.is_shade).any()]

    @property
    def shade(self) -> list[str]:
        return [name for name, is_shade in zip(self.result.names, self.is_shade, strict=True) if is_shade]

    @property
    def training(self) -> TrainingPlots | None:
        content = self.result.inferred.training_plots
        return TrainingPlots.from_dict(content) if content else None

    @property
    def regions(self) -> Any:
        """The `regions` that its spectra came from, if there were any and they can still be had."""
        given = self.result.manifest.settings.get("regions")
        if isinstance(given, str) and Path(given).is_absolute():
            return given if Path(given.partition("#")[0]).exists() or Path(given).exists() else None
        return self.result.arrays.get("given_regions")

    def members(self, names: Sequence[str]) -> np.ndarray:
        """(names, endmembers): which make up each class or material."""
        classes = self.result.classes or self.result.names
        return np.array([np.array(classes if name in classes else self.result.names) == name for name in names])

    def fractions(self, names: Sequence[str], pixels: np.ndarray) -> np.ndarray:
        """(pixels, names), NaN where a pixel is masked."""
        abundances = self._read("abundances", pixels)
        return abundances @ self.members(names).T / self._lit(names, abundances)[:, None]

    def intervals(self, name: str, pixels: np.ndarray) -> np.ndarray | None:
        """(pixels, 2), if the result has intervals for this class or material."""
        result = self.result
        (endmembers,) = self.members([name])[0].nonzero()
        if "class_abundances_interval" in result.maps and name in result.class_names:
            bounds = self._read("class_abundances_interval", pixels)[:, result.class_names.index(name)]
        elif "abundances_interval" in result.maps and len(endmembers) == 1:
            bounds = self._read("abundances_interval", pixels)[:, endmembers[0]]
        else:
            return None
        return bounds / self._lit([name], self._read("abundances", pixels))[:, None]

    def unexplained(self, pixels: np.ndarray) -> np.ndarray:
        """(pixels,) bool. A result of the first format marks none."""
        if "unexplained" not in self.result.maps:
            return np.zeros(len(pixels), bool)
        return self._read("unexplained", pixels) > 0

    def shade_notes(self, names: Sequence[str]) -> list[str]:
        if not self.shade or self._keeps_shade(names):
            return []
        return [f"The share of {', '.join(self.shade)} was taken out of each pixel, and the rest were normalised."]

    def _keeps_shade(self, names: Sequence[str]) -> bool:
        """Whether shade is itself among these names, as when it was measured."""
        return any(self.is_shade[members].all() for members in self.members(names))

    def _lit(self, names: Sequence[str], abundances: np.ndarray) -> np.ndarray:
        if not self.is_shade.any() or self._keeps_shade(names):
            return np.ones(len(abundances))
        lit = abundances[:, ~self.is_shade].sum(1)
        return np.where(lit > _LEAST_LIT, lit, np.nan)

    def _read(self, field: str, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(self.result.maps[field][pixels], float)


def _is_shade(result: ResultData) -> np.ndarray:
    spectra = result.arrays["endmembers"][:, result.arrays["bands_used"]]
    black = (np.abs(spectra).max(1) <= _SHADE_BRIGHTEST) & (np.ptp(spectra, axis=1) <= _SHADE_UNEVENNESS)
    return black | np.array([key(name) in _SHADE_NAMES for name in result.classes or result.names])


def open_maps(source: Any, command: str) -> list[CoverMap]:
    """From a result, its folder, the folder of a run on several cubes, or a list of any of these."""
    maps = [
        CoverMap(dated, label or name)
        for result, name in _results(source, command)
        for label, dated in (result.by_date() or {"": result}).items()
    ]
    if not maps:
        raise InputError(f"{command} was given no result. Pass a Result, its folder, or a list of them.")
    first = maps[0].result.class_names
    for other in (cover_map.result.class_names for cover_map in maps):
        if set(other) != set(first):
            raise InputError(
                f"One result maps {', '.join(first[:12])} and another {', '.join(other[:12])}, so they cannot be "
                "taken together. Unmix their cubes in one run."
            )
    return maps


def _results(source: Any, command: str) -> Iterator[tuple[ResultData, str]]:
    """Each with the name by which a table may refer to it."""
    if result := data_of(source):
        cube = result.manifest.settings.get("cube")
        yield result, Path(cube).stem if is_path(cube) else ""
    elif is_path(source):
        for folder in _folders(as_path(source)):
            yield read_result(folder), folder.resolve().name
    elif isinstance(source, list | tuple):
        for item in source:
            yield from _results(item, command)
    else:
        raise InputError(f"{command} takes a Result, its folder, or a list of them, not a {type(source).__name__}.")


def _folders(folder: Path) -> list[Path]:
    run = store.read_run(folder)
    if run is None:
        return [folder]
    if run.failed:
        warn(
            f"{len(run.failed):,} of the run's cubes could not be unmixed, so their ground is left out. "
            f"{folder / store.RUN_SUMMARY} says which."
        )
    return [folder / name for name in run.results]


@dataclass
class Comparison:
    plots: Plots
    estimated: np.ndarray  # (plots, names). At a plot that trained the map, it is what the map gave without that plot.
    trained: np.ndarray  # (plots,): which did
    in_regions: np.ndarray  # (plots,): which lie where the map's spectra were taken from
    usable: np.ndarray  # (plots,): which have both a measurement and an estimate
    outside: int
    masked: int

    @property
    def notes(self) -> list[str]:
        if not self.trained.any():
            return []
        return [
            f"{self.trained.sum():,} of the plots trained the map, so each is compared with what the map gave when it "
            "was left out of the training."
        ]

    def bounds(self, maps: Sequence[CoverMap], name: str) -> np.ndarray | None:
        """(plots, 2): the maps' intervals, if they have any. NaN at a plot that trained them."""
        if any(cover_map.intervals(name, np.zeros(0, int)) is None for cover_map in maps):
            return None
        bounds = self.plots.mean(lambda image, pixels: maps[image].intervals(name, pixels))  # type: ignore[arg-type, return-value]
        return np.where(self.trained[:, None], np.nan, bounds)


def compare(maps: Sequence[CoverMap], source: Any, names: Any, crs: Any) -> Comparison:
    grids = [cover_map.grid for cover_map in maps]
    result = maps[0].result
    others = [result.class_names, result.names]
    plots = read_plots(source, grids, maps[0].classes, names=names, crs=crs, alternatives=others)
    estimated = plots.mean(lambda image, pixels: maps[image].fractions(plots.names, pixels))

    trained = np.zeros(len(plots), bool)
    training = maps[0].training
    if training is not None:
        rows = training.find(plots, estimated)
        trained = (rows >= 0) & np.isfinite(estimated).all(1)
        if trained.any():
            columns = [training.names.index(name) for name in plots.names]
            estimated[trained] = training.held_out[rows[trained]][:, columns]

    measured = np.isfinite(plots.fractions).any(1)
    usable = measured & np.isfinite(estimated).all(1)
    outside = int((measured & ~plots.inside).sum())
    masked = int((measured & ~usable).sum()) - outside
    if not usable.any():
        raise InputError(
            f"No place can be compared: {outside} are outside the image, and {masked} masked. Check the coordinates "
            "and their projection."
        )
    if outside:
        warn(f"{outside:,} of {measured.sum():,} places are outside the image, and were left out.")
    return Comparison(plots, estimated, trained & usable, _in_regions(maps, plots) & usable, usable, outside, masked)


def _in_regions(maps: Sequence[CoverMap], plots: Plots) -> np.ndarray:
    """Which plots share a pixel with the regions that the maps' spectra came from."""
    found = np.zeros(len(plots), bool)
    source = maps[0].regions
    if source is None:
        return found
    try:
        regions = region_pixels(source, list(plots.grids))
    except ValueError:  # They lie on a cube of the run that is not among these maps.
        return found
    for pixels, cover in zip(regions, plots.covers, strict=True):
        found[cover.place[cover.central & np.isin(cover.pixel, pixels)]] = True
    return found

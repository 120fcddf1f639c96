"""Results as maps of ground cover, and their fractions at measured plots. A saved one is never loaded whole."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError, warn
from .._common.files import as_path, is_path
from .._io.columns import key
from .._io.places import Plots, read_plots
from .._io.places.fractions import Vocabulary, with_implied_zeros
from .._io.regions import region_pixels
from .._results import store
from .._results.archive import unpack
from .._results.calibration import TrainingPlots
from .._results.data import UNMIXER_ARRAY, ResultData, data_of
from .._results.store import read_result

_SHADE_NAMES = ("shade", "shadow", "photometric shade")
# A shade spectrum is zero, or a flat 1% where a tool cannot take zeros. Water may be as dark, but is not flat.
_SHADE_BRIGHTEST = 0.0101
_SHADE_UNEVENNESS = 1e-4
_LEAST_LIT = 1e-3  # In a pixel with less than this beside its shade, the other fractions are rounding.
_SAME_MATERIAL = 0.05  # Two learned spectra of one material differ by less than this share.
# A plot trained the map if both its measured and its mapped fractions are this near to a training plot's.
_SAME_MEASUREMENT = 0.021  # They may have been rounded, or scaled to sum to 1, on their way into training.
_SAME_ESTIMATE = 5e-4  # The map repeats what training gave, to within the solver's tolerance.
_EXACT = 1e-5  # At most plots it does so to within this.


class CoverMap:
    """One result. Shade is no cover, so its share is taken out of every pixel and the rest are scaled to sum to 1."""

    def __init__(self, result: ResultData, name: str) -> None:
        self.result = result
        self.grid = result.grid(name)
        self.is_shade = is_shade(result)

    @property
    def classes(self) -> list[str]:
        """The classes, or without any the materials, that are not shade."""
        return [name for name in self.result.class_names if (self.members([name])[0] & ~self.is_shade).any()]

    @property
    def shade(self) -> list[str]:
        return [name for name, dark in zip(self.result.names, self.is_shade, strict=True) if dark]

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

    def is_mapped(self, pixels: np.ndarray) -> np.ndarray:
        return np.isfinite(self._read("rmse", pixels))

    def explained(self, names: Sequence[str], pixels: np.ndarray) -> np.ndarray:
        """The fractions, with NaN also where a pixel is unexplained."""
        return np.where(self.unexplained(pixels)[:, None], np.nan, self.fractions(names, pixels))

    def with_shade(self, names: Sequence[str], pixels: np.ndarray) -> np.ndarray:
        """The fractions as the result holds them."""
        return self._read("abundances", pixels) @ self.members(names).T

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


def is_shade(result: ResultData) -> np.ndarray:
    """(m,) bool."""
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
    for cover_map in maps:
        _require_same_materials(maps[0].result, cover_map.result)
    return maps


def _require_same_materials(first: ResultData, other: ResultData) -> None:
    fix = "so they cannot be taken together. Unmix their cubes in one run, or with one unmixer."
    if set(other.class_names) != set(first.class_names):
        raise InputError(
            f"One result maps {', '.join(first.class_names[:12])} and another {', '.join(other.class_names[:12])}, "
            + fix
        )
    # A name that a user gave says what a material is. A number does not.
    numbered = [name for name in first.class_names if Vocabulary([[name]]).is_numbered and name in first.names]
    spectra = [result.arrays["endmembers"] for result in (first, other)]
    if not numbered or np.array_equal(spectra[0], spectra[1]):
        return
    are_given = first.manifest.kind == other.manifest.kind == "given"
    are_alike = are_given  # Spectra on other bands cannot be compared.
    if spectra[0].shape == spectra[1].shape:
        used = first.arrays["bands_used"] & other.arrays["bands_used"]
        own, theirs = (
            E[[result.names.index(name) for name in numbered]][:, used].astype(float)
            for E, result in zip(spectra, (first, other), strict=True)
        )
        distances = np.linalg.norm(own[:, None] - theirs, axis=2)
        are_close = distances.diagonal() <= _SAME_MATERIAL * np.linalg.norm(own, axis=1)
        are_alike = (distances.diagonal() <= distances.min(1)).all() and (are_given or are_close.all())
    if not are_alike:
        raise InputError(f"Names such as {numbered[0]!r} stand for other spectra in each result, {fix}")


def confidence_of(given: float | None, default: float) -> float:
    if given is None:
        return default
    if not isinstance(given, float | np.floating) or not 0 < given < 1:
        raise InputError(f"confidence is {given!r:.60}. Give a number between 0 and 1, such as 0.9.")
    return float(given)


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


def compare(maps: Sequence[CoverMap], source: Any, names: Any, crs: Any, explained: bool = False) -> Comparison:
    """With `explained`, an unexplained pixel counts as a masked one."""
    grids = [cover_map.grid for cover_map in maps]
    result = maps[0].result
    others = [result.class_names, result.names]
    plots = read_plots(source, grids, maps[0].classes, names=names, crs=crs, alternatives=others)
    read = CoverMap.explained if explained else CoverMap.fractions
    estimated = plots.mean(lambda image, pixels: read(maps[image], plots.names, pixels))

    trained = np.zeros(len(plots), bool)
    for training in _trainings(maps):
        if set(plots.names) <= set(training.names):
            mapped = plots.mean(lambda image, pixels: maps[image].with_shade(plots.names, pixels))
            rows = np.where(trained, -1, _find_in(training, plots, mapped))
            columns = [training.names.index(name) for name in plots.names]
            estimated[rows >= 0] += (training.held_out - training.fitted)[rows[rows >= 0]][:, columns]
            trained |= rows >= 0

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


def _trainings(maps: Sequence[CoverMap]) -> Iterator[TrainingPlots]:
    """The plots of each calibration that made these maps."""
    calibrated = (cover_map.result.arrays for cover_map in maps if cover_map.result.inferred.factors)
    unmixers = {id(arrays[UNMIXER_ARRAY]): arrays[UNMIXER_ARRAY] for arrays in calibrated if UNMIXER_ARRAY in arrays}
    for unmixer in {zlib.crc32(own.data): own for own in unmixers.values()}.values():
        if content := unpack(unmixer.tobytes())["calibration"].get("plots"):
            yield TrainingPlots.of(content)


def _find_in(training: TrainingPlots, plots: Plots, mapped: np.ndarray) -> np.ndarray:
    """For each plot, the training plot that it is, or −1. On another date or grid, the map differs, and it is none."""
    from scipy.spatial import KDTree

    columns = np.array([training.names.index(name) for name in plots.names])
    taught = np.isfinite(training.measured[:, columns]).any(0)
    found = np.full(len(plots), -1)
    usable = np.isfinite(mapped).all(1)
    if not taught.any() or not usable.any():
        return found

    def signature(measured: np.ndarray, estimated: np.ndarray) -> np.ndarray:
        given = np.nan_to_num(with_implied_zeros(measured[:, taught]), nan=-1)
        return np.c_[given / _SAME_MEASUREMENT, estimated[:, taught] / _SAME_ESTIMATE]

    tree = KDTree(signature(training.measured[:, columns], training.fitted[:, columns]))
    distance, nearest = tree.query(signature(plots.fractions, mapped)[usable], p=np.inf, distance_upper_bound=1)
    found[usable] = np.where(np.isfinite(distance), nearest, -1)
    # A few plots are alike by chance, and so are all pure ones. It takes a mixed plot that agrees to its last digits.
    is_mixed = (np.abs(mapped[:, taught] - 0.5) < 0.5 - _SAME_ESTIMATE).any(1)
    gaps = np.abs(mapped - training.fitted[found][:, columns])[:, taught].max(1)
    return found if ((found >= 0) & is_mixed & (gaps < _EXACT)).any() else np.full(len(plots), -1)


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

"""`change`: what has changed between two dates, apart from their light and their season."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..._common.files import FilePath, as_path, is_path, naming_a_full_disk
from ..._common.options import Source
from ..._export.folder import whole_folder, write_change, write_result
from ..._export.layers import ChangeLayers, LayeredResult
from ..._export.report.spectra import appearance_of
from ..._io.dates import split_folder
from ..._io.places import Grid
from ..._results import store
from ..._results.change import HALO, ChangeDetector, Dates
from ..._results.data import ResultData, class_members, data_of
from ..._results.drift import error_from, is_notable
from ..._run.inputs import Inputs
from ..._run.objects import result_of
from ..._run.run import run
from ..._run.settings import Settings
from ..._run.workspace import Workspace
from ..maps import CoverMap, confidence_of, is_shade
from ..zones import Zones
from .table import ChangeSummary, MapErrors, summarize_change
from .visits import read_visits

_SAME_PLACE = 0.01  # Pixels. Two programs may round one grid's corners differently.
_BYTES_OF_A_VALUE = 400  # A strip is held many times over, in float64, and leaves room for the libraries.
_MOST_VALUES_AT_ONCE = 1 << 20
_SIDES = ("before", "after")


@dataclass(repr=False, eq=False)
class Change:
    """From `change`. For sets of tiles, each field but the summary is a list, in the order of the earlier tiles."""

    difference: Any  # (rows, columns, m): after less before, in fractions; NaN where a date is masked
    changed: Any  # (rows, columns) bool: where that is more than the dates' drift and noise explain
    unexplained: Any  # (rows, columns) bool: where a date's fractions cannot be trusted, so that no change is claimed
    before: Any  # its `Result`
    after: Any
    summary: ChangeSummary
    _pairs: list["_SameGround"] = field(default_factory=list)

    def save(self, folder: FilePath) -> None:
        """Write both results, the maps, the table and the report to a new folder."""
        with whole_folder(as_path(folder).resolve()) as partial_folder:
            for pair in self._pairs:
                for name, layered in pair.by_folder().items():
                    (partial_folder / name).mkdir()
                    write_result(layered.result, partial_folder / name, in_run=True)
            _write(self._pairs, self.summary, partial_folder)

    def __repr__(self) -> str:
        return repr(self.summary)


@dataclass
class _SameGround:
    """One ground on both dates."""

    name: str  # It is empty unless there are several.
    before: LayeredResult
    after: LayeredResult
    change: ChangeLayers = field(init=False)

    def by_folder(self) -> dict[str, LayeredResult]:
        return {_folder(side, self.name): getattr(self, side) for side in _SIDES}

    def unexplained(self, pixels: slice) -> np.ndarray:
        """On either date, of the pixels that both have."""
        flags = self.before.maps["unexplained"][pixels] | self.after.maps["unexplained"][pixels]
        return flags & np.isfinite(self.before.maps["rmse"][pixels] + self.after.maps["rmse"][pixels])

    def strips(self, most_values: int) -> Iterator[tuple[range, Dates]]:
        """Shade is no cover, so its share is taken out."""
        result = self.after.result
        lit = ~is_shade(result)
        grid = result.grid(self.name)
        for rows in grid.strips(most_values // len(lit)):
            top, bottom = max(rows.start - HALO, 0), min(rows.stop + HALO, grid.rows)
            pixels = slice(top * grid.columns, bottom * grid.columns)
            fractions = np.array([date.maps["abundances"][pixels] for date in (self.before, self.after)], float) * lit
            totals = fractions.sum(2, keepdims=True)
            usable = (totals > 0).all(0)
            before, after = (fractions / np.where(usable, totals, np.nan)).reshape(2, -1, grid.columns, len(lit))
            unexplained = self.unexplained(pixels).reshape(-1, grid.columns)
            yield rows, Dates(before, after, unexplained, slice(rows.start - top, rows.stop - top), result.is_image)


def change(
    before: Source,
    after: Source,
    n_endmembers: int | None = None,
    *,
    plots: Any = None,
    zones: Any = None,
    zone_names: str | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    crs: Any = None,
    confidence: float | None = None,
    **settings: Any,
) -> Change:
    """Unmix two dates together, and tell the change of cover from the drift of light and season.

    Args:
        before, after: a cube each, as for `unmix`, or a list of tiles each. Both dates must have the same pixels.
        plots: fractions that were measured on both dates: one table with a `date` column, or a pair of tables.
        zones, zone_names, names, crs, confidence: as for `summarize`.
        settings: those of `unmix`, such as `endmembers`, `unmixer` and `out`.

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> later = scene.cube.copy()
    >>> later[:4, :5] = scene.endmembers[0]
    >>> found = change(scene.cube, later, endmembers=scene.endmembers)
    >>> bool(found.changed[:4, :5].all()), int(found.changed.sum())
    (True, 20)
    """
    if confidence is not None and settings.get("uncertainty"):
        settings["confidence"] = confidence
    checked = Settings(n_endmembers=n_endmembers, **settings)
    earlier, later = _tiles(before), _tiles(after)
    if len(earlier) != len(later):
        raise InputError(f"before has {len(earlier)} tiles, and after {len(later)}. Give the same tiles of both dates.")
    confidence_of(confidence, checked.confidence)

    matcher = _TileMatcher(partial(Zones, zones, column=zone_names, crs=crs))
    sources = [*earlier, *later]
    results = [outcome for outcome in run(sources, checked, True, matcher) if isinstance(outcome, ResultData)]
    root = None if checked.out is None else as_path(checked.out)
    if len(results) < len(sources):
        raise InputError("A cube could not be unmixed, so the dates cannot be compared. The warning says why.")

    def layered(number: int) -> LayeredResult:
        if root is None:
            return LayeredResult(results[number])
        return LayeredResult.from_folder(root / matcher.folders[number], checked.own_model)

    pairs = [_SameGround(name, layered(first), layered(second)) for name, first, second in matcher.pairs]
    most_values = min(checked.budget // _BYTES_OF_A_VALUE, _MOST_VALUES_AT_ONCE)
    with naming_a_full_disk(root):
        errors, notes = _map_change(pairs, Workspace(root, resume=False), most_values)
        changes = {grid: pair.change for grid, pair in zip(matcher.grids, pairs, strict=True)}
        first = CoverMap(results[0], "")
        dates = [results[0].inferred.date, results[matcher.pairs[0][2]].inferred.date]
        visits = None if plots is None else read_visits(plots, changes, first, dates, names, crs)
        level = confidence_of(confidence, results[0].manifest.confidence)
        summary = summarize_change(changes, first.classes, matcher.zones, visits, errors, level, most_values)
        summary.notes[:0] = notes
        if root is not None:
            _write(pairs, summary, root)

    def whole(pair: _SameGround, name: str) -> np.ndarray:
        if root is not None:
            return store.open_array(root / _folder("", pair.name), name)
        values = pair.change.maps[name][:]
        return values.reshape(*pair.after.inferred.shape[:-1], *values.shape[1:])

    columns: list[list[Any]] = [
        [whole(pair, name) for pair in pairs] for name in ("difference", "changed", "unexplained")
    ]
    for side in (1, 2):
        numbers = [int(pair[side]) for pair in matcher.pairs]
        columns.append([result_of(sources[number], results[number], checked) for number in numbers])
    are_sets = len(pairs) > 1 or earlier[0] is not before and isinstance(before, list | tuple)
    difference, changed, unexplained, firsts, seconds = (own if are_sets else own[0] for own in columns)
    return Change(difference, changed, unexplained, firsts, seconds, summary, pairs)


def _tiles(source: Any) -> list[Any]:
    """A list of paths or of images is several cubes, and so is a folder of products."""
    if data_of(source):
        raise InputError(
            "change takes the two dates' cubes, not results. To keep a result's spectra, set unmixer=result."
        )
    is_list = isinstance(source, list | tuple) and source
    are_cubes = is_list and all(is_path(item) or getattr(item, "ndim", 0) > 2 for item in source)
    return [part for cube in (source if are_cubes else [source]) for part in split_folder(cube)]


def _folder(side: str, name: str) -> str:
    """That of a date's result, or without a `side`, of the change. A single pair's change lies in the root."""
    return f"{side or 'change'}_{name}" if name else side


class _TileMatcher:
    """Before any work: it finds each earlier tile's later one, reads the zones, and names the results' folders."""

    def __init__(self, read_zones: Any) -> None:
        self._read_zones = read_zones
        self.pairs: list[tuple[str, int, int]] = []  # a name, and the numbers of its two cubes
        self.grids: list[Grid] = []  # of each pair

    def __call__(self, inputs: Inputs) -> list[str]:
        for error in inputs.failed.values():
            raise error
        for item in inputs.all:
            if len(item.shape) > 3:
                raise InputError(
                    f"{item.label} is a stack of shape {item.shape}. Give change one date of it at a time."
                )
        grids = [Grid.of(item.cube) for item in inputs.all]
        count = len(grids) // 2
        free = list(range(count, len(grids)))
        self.folders = [""] * len(grids)
        for first, item in enumerate(inputs.all[:count]):
            second = next((number for number in free if _coincide(grids[first], grids[number])), None)
            if second is None:
                raise InputError(
                    f"The dates lie on different grids: {_described(item.label, grids[first])}, but "
                    f"{_described(inputs.all[free[0]].label, grids[free[0]])}. Resample the later onto the earlier's "
                    "pixels, as with rio warp --like, or compare their totals with summarize."
                )
            free.remove(second)
            name = inputs.folders[item] if count > 1 else ""
            self.pairs.append((name, first, second))
            self.grids.append(grids[second] if grids[second].on_map else grids[first])
            self.folders[first], self.folders[second] = (_folder(side, name) for side in _SIDES)
        self.zones = self._read_zones(self.grids)
        return self.folders


def _coincide(first: Grid, second: Grid) -> bool:
    """An image that is on no map lies on any of its size."""
    if (first.rows, first.columns) != (second.rows, second.columns):
        return False
    if first.same_as(second) or not (first.on_map and second.on_map):
        return True
    edge = first.outline()
    gap = np.abs(np.subtract(first.to_grid(second, *edge), edge)).max()
    return bool(gap < _SAME_PLACE) and np.array_equal(first.place.lookup, second.place.lookup)  # type: ignore[arg-type]


def _described(label: str, grid: Grid) -> str:
    size = f"{label} has {grid.rows} × {grid.columns} pixels"
    if not (transform := grid.place.transform):
        return size
    corner = f"({transform[0]:.10g}, {transform[3]:.10g})"
    return f"{size} of {abs(transform[1]):g}, from {corner} in {grid.place.projection_name}"


def _map_change(pairs: list[_SameGround], space: Workspace, most_values: int) -> tuple[MapErrors, list[str]]:
    """Fill each pair's `change`. Returns how far off it may be, and what a user should know of the drift."""
    result = pairs[0].before.result
    members = class_members(result.classes or result.names)
    earlier, later = (appearance_of([getattr(pair, side) for pair in pairs]) for side in _SIDES)

    def strips() -> Iterator[Dates]:
        return (dates for pair in pairs for _, dates in pair.strips(most_values))

    pixels = sum(pair.after.rows * pair.after.columns for pair in pairs)
    detector = earlier and later and ChangeDetector.learn(strips, pixels, members, (earlier, later))
    if not detector or not earlier or not later:
        raise InputError("No pixel is usable and explained on both dates, so none can be compared. Check the spectra.")

    for pair in pairs:
        placed = pair.after if pair.after.result.grid("").on_map else pair.before
        array = partial(space.array, _folder("", pair.name), image=placed.inferred.shape[:-1])
        maps = {
            "difference": array("difference", tail=(len(members),), dtype=result.arrays["abundances"].dtype.str),
            "changed": array("changed", tail=(), dtype="?"),
            "unexplained": array("unexplained", tail=(), dtype="?"),
        }
        for rows, dates in pair.strips(most_values):
            difference, changed = detector(dates)
            start = rows.start * placed.columns
            maps["difference"].write(start * len(members), difference)
            maps["changed"].write(start, changed)
            maps["unexplained"].write(start, dates.unexplained[dates.inner] & ~changed)
        pair.change = ChangeLayers(placed.result, maps)

    errors = MapErrors(
        of_spectra=error_from(max(earlier.misfit, later.misfit), earlier),
        of_drift=error_from(detector.drift, earlier),
        of_noise=np.sqrt(detector.own.variances),
        share_of_drift_kept=detector.real,
    )
    if not is_notable(detector.drift, earlier):
        return errors, ["The spectra are the same on both dates, so any shift of the whole scene is change."]
    size = f"The spectra have drifted by {detector.drift / earlier.signal:.1%} of the signal"
    if detector.real:
        return errors, [
            f"{size}. The whole scene has moved further than that explains, so {detector.real:.0%} of its shift is "
            "kept as change."
        ]
    return errors, [
        f"{size}, which explains the shift of the whole scene. That was taken off, and only what stands out is kept."
    ]


def _write(pairs: list[_SameGround], summary: ChangeSummary, root: Path) -> None:
    results = {name: layered for pair in pairs for name, layered in pair.by_folder().items()}
    visits = {side: [_folder(side, pair.name) for pair in pairs] for side in _SIDES}
    changes = {_folder("", pair.name): pair.change for pair in pairs}
    write_change(results, visits, changes, summary.rows, summary.notes, root)

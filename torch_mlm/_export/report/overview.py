"""What a reader is told first, about one result or about all the cubes of a run: the verdict and the shares."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from html import escape
from operator import add

import numpy as np

from ..._common.remarks import Level, Remark, Topic, listed, of_all_tiles, some_of
from ..._io.places.grid import Grid, pixel_areas
from ..._io.places.mosaics import Mosaic, mosaic_of, mosaics_of, warnings_of_repeats
from ..._results.data import ResultData
from ..._results.manifest import Quality, Table
from ..layers import MANY, STRIP_VALUES, LayeredResult, by_date, values_at

_TONES = {
    Quality.AT_THE_NOISE: "good",
    Quality.GOOD: "good",
    Quality.FAIR: "fair",
    Quality.POOR_IN_PLACES: "poor",
    Quality.POOR: "poor",
}
_TONE_COLOURS = {"good": "#1a7f37", "fair": "#b7791f", "poor": "#c62828", None: "#8892a0"}
_MOST_DATES_LISTED = 6  # Of more, a table in a terminal has the first and the last.
_VISIBLE = 0.0005  # A smaller share would be written as 0.0%.

Results = Mapping[str, LayeredResult]  # by the names of their folders


@dataclass
class Ground:
    """Areas, in m² or in pixels. They are counted as `summarize` counts them."""

    materials: np.ndarray  # (m,), where the fit explains the pixels
    unexplained: float
    dominated: np.ndarray  # by each value of a map of minerals

    def __add__(self, other: "Ground") -> "Ground":
        return Ground(*map(add, vars(self).values(), vars(other).values()))

    @property
    def fractions(self) -> np.ndarray:
        return self.materials / (self.materials.sum() or np.nan)  # One date of a stack may be all cloud.

    @property
    def unexplained_share(self) -> float:
        share = self.unexplained / ((self.materials.sum() + self.unexplained) or 1)
        return share if share >= _VISIBLE else 0.0


class Overview:
    """The images of some results, as mosaics. `visits` says which results make each one, where their dates do not."""

    def __init__(self, results: Results, visits: Mapping[str, Sequence[str]] | None = None) -> None:
        self.results = results
        self.first = next(iter(results.values()))
        self.images = by_date(results)
        self.grids = {name: layered.result.grid(name) for name, layered in self.images.items()}
        if visits is None:
            self.mosaics = mosaics_of(list(self.grids.values()))
        else:
            self.mosaics = [mosaic_of(label, [self.grids[name] for name in names]) for label, names in visits.items()]
        # One image's pixels count alike, which saves loading the projections for a first answer.
        is_measured = len(self.grids) > 1 or "dominant" in self.first.maps
        self.in_square_metres = is_measured and all(grid.on_map for grid in self.grids.values())
        grounds = {grid.key: grid for grid in self.grids.values()} if self.in_square_metres else {}
        self._areas = {key: pixel_areas(grid) for key, grid in grounds.items()}

    @cached_property
    def of_images(self) -> dict[str, Ground]:
        """Each by itself."""
        return {name: self._ground(Mosaic("", [grid]), grid) for name, grid in self.grids.items()}

    @cached_property
    def of_mosaics(self) -> dict[Mosaic, Ground]:
        def own(mosaic: Mosaic, grid: Grid) -> Ground:
            return self._ground(mosaic, grid) if grid in mosaic.overlaps else self.of_images[grid.name]

        return {mosaic: reduce(add, (own(mosaic, grid) for grid in mosaic.grids)) for mosaic in self.mosaics}

    @cached_property
    def whole(self) -> Ground:
        """Of all the dates together."""
        return reduce(add, self.of_mosaics.values())

    def _ground(self, mosaic: Mosaic, grid: Grid) -> Ground:
        layered = self.images[grid.name]
        maps = layered.maps
        found = Ground(np.zeros(len(layered.result.names)), 0.0, np.zeros(len(layered.result.class_names)))
        for rows in grid.strips(STRIP_VALUES // max(len(found.materials), MANY)):
            pixels = grid.pixels_of(rows)
            run = slice(pixels[0], pixels[-1] + 1)
            abundances = maps["abundances"][run]
            mapped = np.isfinite(abundances[:, 0])
            area = (mapped & mosaic.counted(grid, pixels, mapped, self._is_mapped)).astype(float)
            if self.in_square_metres:
                area *= self._areas[grid.key](pixels)
            if "dominant" in maps:
                found.dominated += np.bincount(
                    maps["dominant"][run][mapped].astype(int), area[mapped], len(found.dominated)
                )
            if "unexplained" in maps:
                unexplained = maps["unexplained"][run] > 0
                found.unexplained += float(area[unexplained].sum())
                area[unexplained] = 0
            found.materials += area[mapped] @ abundances[mapped]
        return found

    def _is_mapped(self, grid: Grid, pixels: np.ndarray) -> np.ndarray:
        return np.isfinite(values_at(self.images[grid.name].maps["rmse"], pixels))

    @property
    def warnings(self) -> list[Remark]:
        """A single verdict's own is left out."""
        remarks = merged({name: layered.manifest.remarks for name, layered in self.results.items()})
        warnings = [remark for remark in remarks if remark.level is Level.WARNING]
        if len(self.results) == 1:
            return [warning for warning in warnings if warning.topic is not Topic.POOR_FIT]
        return warnings + [Remark(text, Level.WARNING) for text in warnings_of_repeats(self.mosaics)]

    def share_tables(self) -> dict[str, Table]:
        """By "class", if there are classes, and by "material". Each has a column to each date."""
        result = self.first.result
        mosaics = self.mosaics if len(self.mosaics) <= _MOST_DATES_LISTED else [self.mosaics[0], self.mosaics[-1]]
        grounds = {mosaic.label: self.of_mosaics[mosaic] for mosaic in mosaics}
        if len(mosaics) == 1:
            grounds = {"share of the scene": self.whole}
        shares = {title: shares_of(result, ground, self.whole) for title, ground in grounds.items()}
        tables = {}
        for subject, rows in next(iter(shares.values())).items():
            table = [
                {subject: name} | {title: _percent(own[subject][row][1]) for title, own in shares.items()}
                for row, (name, _) in enumerate(rows)
            ]
            if any(ground.unexplained_share for ground in grounds.values()):
                left_out = {title: _percent(ground.unexplained_share) for title, ground in grounds.items()}
                table.append({subject: "(unexplained, and left out)"} | left_out)
            tables[subject] = table
        return tables


def _percent(share: float) -> str:
    return f"{share:.1%}" if np.isfinite(share) else "–"


def tone_of(results: Results) -> str | None:
    """That of the worst fit. A result of the first release has no verdict."""
    qualities = {layered.inferred.quality for layered in results.values()}
    return next((_TONES[quality] for quality in reversed(Quality) if quality in qualities), None)


def verdict_of(results: Results) -> str:
    if len(results) == 1:
        return next(iter(results.values())).manifest.verdict
    qualities = {name: layered.inferred.quality for name, layered in results.items()}
    counts = Counter(qualities.values())
    found = [quality for quality in Quality if counts[quality]]
    if len(found) == 1:
        verdict = f"The fit is {found[0].value} in all {len(results):,} cubes."
    else:
        tally = listed(f"{quality.value} in {counts[quality]:,}" for quality in found)
        verdict = f"Of the {len(results):,} cubes, the fit is {tally}."
    if poor := [name for name, quality in qualities.items() if quality and quality.is_poor]:
        verdict += f" To see what is unexplained, open the report of {some_of(poor, 'or')}."
    return verdict


def notes_of(results: Results) -> list[Remark]:
    """Those that hold for every cube. What holds for one tile, such as a lack of water, may be false of the run."""
    remarks = of_all_tiles({name: layered.manifest.remarks for name, layered in results.items()})
    notes = [remark for remark in remarks if remark.level is Level.NOTE and not remark.tiles]
    counts = [layered.inferred.counts for layered in results.values()]
    masked = sum(count.masked for count in counts)
    if len(results) > 1 and masked:
        notes = [note for note in notes if note.topic is not Topic.MASKED_PIXELS]
        text = f"{masked:,} of {sum(count.pixels for count in counts):,} pixels are masked."
        notes.append(Remark(text, topic=Topic.MASKED_PIXELS))
    return notes


def merged(remarks_by_tile: Mapping[str, Iterable[Remark]]) -> list[Remark]:
    """One remark for all those that have one topic, or that differ only in their numbers, with its tiles."""
    kinds = defaultdict(list)
    for tile, remarks in remarks_by_tile.items():
        for remark in dict.fromkeys(remarks):
            gist = re.sub(r"\d[\d.,]*", "", remark.text) if remark.topic is Topic.OTHER else remark.topic
            kinds[remark.level, gist].append((tile, remark))
    found = []
    for kind in kinds.values():
        tiles = tuple(dict.fromkeys(tile for tile, _ in kind))
        distinct = list(dict.fromkeys(remark for tile, remark in kind if tile == tiles[0]))
        if len(tiles) > 1 and len({remark for _, remark in kind}) > len(distinct):
            found.append(replace(distinct[0], text=f"For example, in {tiles[0]}: {distinct[0].text}", tiles=tiles))
        else:
            are_named = len(tiles) < len(remarks_by_tile)
            found += [replace(remark, tiles=tiles) if are_named else remark for remark in distinct]
    return found


def most_used(means: np.ndarray) -> list[int]:
    """The rows to show: all of a few in their own order, or the largest of many."""
    if len(means) <= MANY:
        return list(range(len(means)))
    return np.argsort(-np.nan_to_num(means), kind="stable")[:MANY].tolist()


def has_own_classes(result: ResultData) -> bool:
    """Whether its classes say more than its materials do."""
    return bool(result.classes) and result.classes != result.names


def shares_of(result: ResultData, ground: Ground, whole: Ground) -> dict[str, list[tuple[str, float]]]:
    """Names and shares, by "class" if there are classes, and by "material". The `whole` decides which are listed."""

    def listing(names: list[str], fractions: np.ndarray, overall: np.ndarray) -> list[tuple[str, float]]:
        shown = most_used(overall)
        shares = [(names[row], float(fractions[row])) for row in shown]
        if len(shown) < len(names):
            shares.append((f"the other {len(names) - len(shown):,}", float(np.delete(fractions, shown).sum())))
        return shares

    tables = {}
    if has_own_classes(result):
        tables["class"] = listing(result.class_names, *map(result.by_class, (ground.fractions, whole.fractions)))
    tables["material"] = listing(result.names, ground.fractions, whole.fractions)
    return tables


def notebook_html(result: ResultData) -> str:
    """The verdict, the warnings and the shares."""
    results = {"": LayeredResult(result)}
    overview = Overview(results)
    edge = f"border-left: 5px solid {_TONE_COLOURS[tone_of(results)]}; padding-left: 8px"
    parts = [f'<p style="{edge}">{_as_html(result.manifest.verdict or result.manifest.message)}</p>']
    if physics := result.inferred.physics:
        parts.append(f"<p>{_as_html(physics)}</p>")
    parts += [f"<p><b>Warning:</b> {_as_html(str(warning))}</p>" for warning in overview.warnings]
    for table in overview.share_tables().values():
        titles = "".join(f"<th>{_as_html(title)}</th>" for title in table[0])
        rows = ("".join(f"<td>{_as_html(cell)}</td>" for cell in row.values()) for row in table)
        parts.append(f"<table><tr>{'</tr><tr>'.join([titles, *rows])}</tr></table>")
    # The two classes keep a notebook from typesetting what stands between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _as_html(text: str) -> str:
    return escape(text, quote=False)

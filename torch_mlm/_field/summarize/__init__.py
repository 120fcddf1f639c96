"""`summarize`: each class's share and area, by zone and by date, corrected by plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from ..._common.errors import InputError, warn
from ..._io.places import Grid
from ..._io.places.mosaics import UNDATED, Mosaic, mosaics_of, outline, warnings_of_repeats
from ..maps import CoverMap, confidence_of, open_maps
from ..zones import Zones
from .estimate import LEAST_SITES, PURITIES, AreaPlots, Bounded, Design, design_of, estimate_area, sorts_of
from .inventory import Inventory
from .table import Outlines, Summary

_VALUES_AT_ONCE = 1 << 20
_WITHOUT_PLOTS = (
    "There is no interval, because there are no plots. The error of a total is mostly the map's bias, which the pixels "
    "share and which does not average out. Only plots that were measured on the ground can show it."
)
_OF_DESIGNS = {
    Design.BY_THE_MAP: "The plots were drawn within each of the map's classes, so they are weighed by its areas.",
    Design.BY_THE_GROUND: (
        "The plots seem to be drawn class by class, and hardly placed at random, so they cannot say how much there is "
        "of each. The shares are the map's own, with no interval. If they were drawn at random, in the whole scene or "
        "within each of this map's classes, add a column named stratum."
    ),
    Design.BY_EYE: (
        "The map has far more or less of some classes at the plots than elsewhere, so they were hardly placed at "
        "random, and the intervals may not hold."
    ),
}


@dataclass
class _Sums:
    """Each array has a row for the whole scene, and then one to each zone. Areas are in m² or in pixels."""

    areas: np.ndarray  # (rows, names)
    sorts: np.ndarray  # (rows, names × purities): the area of each sort of ground
    unexplained: np.ndarray
    masked: np.ndarray
    pixels: np.ndarray  # how many are explained
    plots: sparse.csr_array  # (rows, plots): how many pixels of each plot lie there

    def plot_pixels(self, row: int) -> np.ndarray:
        return self.plots[[row]].toarray()[0]

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(getattr(self, own.name) + getattr(other, own.name) for own in fields(self)))


@dataclass
class _Census:
    maps: dict[Grid, CoverMap]
    zones: Zones
    inventory: Inventory
    confidence: float
    designs: set[Design] = field(default_factory=set)  # that the plots have shown, on any date

    def summary(self, mosaics: list[Mosaic]) -> Summary:
        """Days that show different ground make one scene. Where they show the same, the last stands for it."""
        dated = mosaics if len(mosaics) > 1 else mosaics[0].by_day()
        if [mosaic.label for mosaic in dated] == [UNDATED]:
            summary = self._scene(dated[0], None)
        else:
            dates = {mosaic.label: self._scene(mosaic, mosaic.label) for mosaic in dated}
            whole = self._scene(mosaics[0], None) if len(dated) > len(mosaics) else dates[dated[-1].label]
            summary = replace(whole, dates=dates)

        by_scene = [[zone.mapped + zone.masked for zone in scene.zones.values()] for scene in summary.scenes]
        self.zones.check(np.sum(by_scene, 0))
        for design in self.designs & {Design.BY_THE_GROUND, Design.BY_EYE}:
            warn(_OF_DESIGNS[design])
        for text in warnings_of_repeats(mosaics):
            warn(text)
        summary.notes = self._notes(summary, mosaics)
        return summary

    def outlines(self) -> Outlines:
        import shapely

        grounds = list({grid.key: grid for grid in self.maps}.values())
        crs = grounds[0].place.crs
        scene = shapely.union_all([outline(grid, crs) for grid in grounds]).simplify(0)
        return Outlines(crs, scene, dict(zip(self.zones.names, self.zones.outlines(crs), strict=True)))

    def _sums(self, mosaic: Mosaic, grid: Grid, rows: range) -> _Sums:
        cover_map = self.maps[grid]
        pixels = grid.pixels_of(rows)
        fractions = cover_map.explained(self.inventory.names, pixels)
        explained = np.isfinite(fractions).all(1)
        unexplained = cover_map.unexplained(pixels)
        counted = mosaic.counted(
            grid, pixels, cover_map.is_mapped(pixels), lambda own, at: self.maps[own].is_mapped(at)
        )
        area = counted * self.zones.areas(grid, pixels)
        shares = self.zones.shares(grid, rows)

        sort_count = fractions.shape[1] * (len(PURITIES) + 1)
        sorts = sparse.csr_array(
            (area * explained, (pixels - pixels[0], sorts_of(fractions))), (len(pixels), sort_count)
        )
        plots = self.inventory.covers[grid]
        here = plots.where(grid.in_rows(plots.pixel, rows))
        entries = here.pixel - pixels[0], here.place
        return _Sums(
            areas=shares @ (area[:, None] * np.nan_to_num(fractions)),
            sorts=(shares @ sorts).toarray(),
            unexplained=shares @ (area * unexplained),
            masked=shares @ (area * ~(explained | unexplained)),
            pixels=shares @ (counted & explained).astype(float),
            plots=shares @ sparse.csr_array((here.weight, entries), (len(pixels), len(self.inventory))),
        )

    def _scene(self, mosaic: Mosaic, date: str | None) -> Summary:
        """With its zones. A plot lies in a zone if most of it does."""
        size = _VALUES_AT_ONCE // len(self.maps[mosaic.grids[0]].result.names)
        sums = reduce(add, (self._sums(mosaic, grid, rows) for grid in mosaic.grids for rows in grid.strips(size)))
        plot_sizes = sums.plot_pixels(0)
        design = Design.AT_RANDOM
        if explained := sums.sorts[0].sum():
            sorts = sums.sorts[0].reshape(len(self.inventory.names), -1) / explained
            plots = self.inventory.sample.where(plot_sizes > 0)
            design = design_of(plots, sums.areas[0] / explained, sorts, self.inventory.have_strata)
        self.designs.add(design)

        are_used = (plot_sizes > 0) & (design is not Design.BY_THE_GROUND)
        in_scene = self.inventory.sample.where(are_used)
        scene = replace(self._area(sums, 0, in_scene, in_scene, design), date=date)
        for row, zone in enumerate(self.zones.names, 1):
            in_zone = self.inventory.sample.where(are_used & (sums.plot_pixels(row) > plot_sizes / 2))
            scene.zones[zone] = replace(self._area(sums, row, in_zone, in_scene, design), date=date, zone=zone)
        return scene

    def _area(self, sums: _Sums, row: int, own: AreaPlots, wider: AreaPlots, design: Design) -> Summary:
        names = self.inventory.names
        explained = float(sums.sorts[row].sum())
        if explained:
            uncorrected = sums.areas[row] / explained
            strata = sums.sorts[row].reshape(len(names), -1).sum(1) / explained if design is Design.BY_THE_MAP else None
            estimate = estimate_area(uncorrected, sums.pixels[row], own, wider, self.confidence, strata)
        else:
            uncorrected = np.full(len(names), np.nan)
            estimate = Bounded.unbounded(uncorrected)
        on_map = next(iter(self.maps)).on_map
        return Summary(
            names=names,
            unit="m2" if on_map else "pixels",
            confidence=self.confidence,
            mapped=explained + float(sums.unexplained[row]),
            masked=float(sums.masked[row]),
            unexplained=float(sums.unexplained[row]),
            uncorrected=uncorrected,
            estimate=estimate,
            outlines=self.outlines if on_map else None,
        )

    def _notes(self, summary: Summary, mosaics: list[Mosaic]) -> list[str]:
        scenes = [scene for scene in summary.scenes if scene.explained]
        bounded = [scene for scene in scenes if scene.estimate.plots.any()]
        zones = [zone for scene in bounded for zone in scene.zones.values() if zone.explained]
        few = f"with plots at fewer than {LEAST_SITES} sites"

        notes = self.inventory.notes + [text for design, text in _OF_DESIGNS.items() if design in self.designs]
        if not len(self.inventory):
            notes.append(_WITHOUT_PLOTS)
        elif len(bounded) < len(scenes) and Design.BY_THE_GROUND not in self.designs:
            notes.append(f"A scene {few} is not corrected, and has no interval.")
        if not all(zone.estimate.plots.any() for zone in zones):
            notes.append(f"A zone {few} is corrected as the scene is, and has no interval.")
        if any(scene.masked or scene.unexplained for scene in summary.scenes):
            notes.append(
                "Shares are of the ground that is neither masked nor unexplained. Nothing is assumed of the rest."
            )
        if any(mosaic.overlaps for mosaic in mosaics):
            notes.append("Ground that several images show is counted once, from the image that the mosaic shows.")
        if _is_series_by_name(mosaics):
            notes.append("The results show the same ground and state no different days, so each is taken as a date.")
        return notes + next(iter(self.maps.values())).shade_notes(summary.names)


def _is_series_by_name(mosaics: list[Mosaic]) -> bool:
    return sum(mosaic.moment is None for mosaic in mosaics) > 1


def summarize(
    result: Any,
    plots: Any = None,
    zones: Any = None,
    *,
    zone_names: str | None = None,
    names: Sequence[str] | Mapping[int, str] | None = None,
    crs: Any = None,
    confidence: float | None = None,
) -> Summary:
    """Each class's or material's share and area in a result, in several, or in their folders.

    Args:
        plots: measured fractions, as for `validate`. They correct the map's bias and give intervals, if they were
            placed at random, in the whole scene or within each of the map's classes.
        zones: polygons in a vector file, or a label image, for a table of each.
        zone_names: the field that names the zones.
        names: of the bands or class codes of `plots`, if that is an image that does not say.
        crs: the projection of plots or zones that state none, if it is not the image's.
        confidence: of the intervals. By default it is the run's.

    >>> from torch_mlm import make_scene, unmix
    >>> scene = make_scene(3, (20, 20), bands=50, max_probability=0.5)
    >>> summary = summarize(unmix(scene.cube, endmembers=scene.endmembers))
    >>> round(sum(row["area"] for row in summary.values())), summary.unit
    (400, 'pixels')
    """
    maps = open_maps(result, "summarize")
    grids = [cover_map.grid for cover_map in maps]
    if len({grid.on_map for grid in grids}) > 1:
        raise InputError("Some results are on a map and some are not, so their areas do not add. Give one kind.")
    level = confidence_of(confidence, maps[0].result.manifest.confidence)
    mosaics = mosaics_of(grids)
    if plots is not None and _is_series_by_name(mosaics):
        raise InputError(
            "Several results show the same ground and have no dates that tell them apart, so it is unclear which "
            "the plots belong to. Summarize each with its own plots."
        )
    areas = Zones(zones, grids, zone_names, crs)
    inventory = Inventory.without_plots(maps) if plots is None else Inventory.read(maps, plots, names, crs)
    return _Census(dict(zip(grids, maps, strict=True)), areas, inventory, level).summary(mosaics)

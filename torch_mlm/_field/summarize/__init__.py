"""`summarize`: each class's share and area, by zone and by date, corrected by plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..._common.errors import InputError, warn
from ..maps import open_maps
from .estimate import LEAST_SITES, Bounded, Paired, estimate_area, is_unlike
from .mosaic import UNDATED, Mosaic, outline
from .sums import Sums, sum_image
from .survey import Inventory
from .table import Outlines, Summary
from .zones import Zones

_WITHOUT_PLOTS = (
    "There is no interval, because there are no plots. The error of a total is mostly the map's bias, which the pixels "
    "share and which does not average out. Only plots that were measured on the ground can show it."
)


@dataclass
class Census:
    mosaic: Mosaic
    zones: Zones | None
    survey: Inventory
    confidence: float

    def summary(self) -> Summary:
        by_date = self._sums_by_date()
        if list(by_date) == [UNDATED]:
            summary = self._scene(by_date[UNDATED], None)
        else:
            dates = {date: self._scene(sums, date) for date, sums in by_date.items()}
            # Dates that show different ground make one scene. Otherwise the last one stands for it.
            if len(dates) > 1 and self.mosaic.on_map and not self.mosaic.revisits:
                whole = self._scene(reduce(add, by_date.values()), None)
            else:
                whole = list(dates.values())[-1]
            summary = replace(whole, dates=dates)
        _check_zones(summary)
        summary.notes = self._notes(summary)
        return summary

    def outlines(self) -> Outlines:
        import shapely

        crs = self.mosaic.grids[0].place.crs
        scene = shapely.union_all([outline(grid, crs) for grid in self.mosaic.grids]).simplify(0)
        zones = dict(zip(self.zones.names, self.zones.outlines(crs), strict=True)) if self.zones else {}
        return Outlines(crs, scene, zones)

    def _sums_by_date(self) -> dict[str, Sums]:
        """By date, in order."""
        by_date: dict[str, Sums] = {}
        for image, date in enumerate(self.mosaic.dates):
            sums = sum_image(self.mosaic, image, self.zones, self.survey)
            by_date[date] = by_date[date] + sums if date in by_date else sums
        if self.mosaic.is_series_by_name:
            return by_date
        return {date: by_date[date] for date in sorted(by_date, key=lambda date: (date != UNDATED, date))}

    def _scene(self, sums: Sums, date: str | None) -> Summary:
        """With its zones. A plot lies in a zone if most of it does."""
        plot_sizes = sums.plot_pixels(0)
        in_scene = self.survey.sample.where(plot_sizes > 0)
        scene = replace(self._area(sums, 0, in_scene, in_scene), date=date)
        for row, zone in enumerate(self.zones.names if self.zones else (), 1):
            in_zone = self.survey.sample.where(sums.plot_pixels(row) > plot_sizes / 2)
            scene.zones[zone] = replace(self._area(sums, row, in_zone, in_scene), date=date, zone=zone)

        unlike = [name for k, name in enumerate(scene.names) if is_unlike(in_scene.of(k), scene.uncorrected[k])]
        if unlike:
            warn(
                f"The map has far more or less {', '.join(unlike)} at the plots than elsewhere, so they were hardly "
                "placed at random, and the intervals may not hold."
            )
        return scene

    def _area(self, sums: Sums, row: int, own: Paired, wider: Paired) -> Summary:
        if sums.mapped[row]:
            uncorrected = sums.areas[row] / sums.mapped[row]
            estimate = estimate_area(uncorrected, sums.pixels[row], own, wider, self.confidence)
        else:
            uncorrected = np.full(len(self.survey.names), np.nan)
            estimate = Bounded.unbounded(uncorrected)
        return Summary(
            names=self.survey.names,
            unit="m2" if self.mosaic.on_map else "pixels",
            confidence=self.confidence,
            mapped=float(sums.mapped[row]),
            masked=float(sums.masked[row]),
            unexplained=float(sums.unexplained[row]),
            uncorrected=uncorrected,
            estimate=estimate,
            outlines=self.outlines if self.mosaic.on_map else None,
        )

    def _notes(self, summary: Summary) -> list[str]:
        scenes = [scene for scene in summary.scenes if scene.mapped]
        bounded = [scene for scene in scenes if scene.estimate.plots.any()]
        zones = [zone for scene in bounded for zone in scene.zones.values() if zone.mapped]
        few = f"with plots at fewer than {LEAST_SITES} sites"

        notes = list(self.survey.notes)
        if not len(self.survey):
            notes.append(_WITHOUT_PLOTS)
        elif len(bounded) < len(scenes):
            notes.append(f"A scene {few} is not corrected, and has no interval.")
        if not all(zone.estimate.plots.any() for zone in zones):
            notes.append(f"A zone {few} is corrected as the scene is, and has no interval.")
        if any(scene.masked for scene in summary.scenes):
            notes.append("Shares are of the mapped ground. Nothing is assumed of the masked ground.")
        if self.mosaic.has_overlap:
            notes.append("Ground that several images of one date show is counted once.")
        if self.mosaic.is_series_by_name:
            notes.append("The results show the same ground and state no different days, so each is taken as a date.")
        return notes + self.mosaic.maps[0].shade_notes(summary.names)


def _check_zones(summary: Summary) -> None:
    def is_outside(zone: str) -> bool:
        return not any(scene.zones[zone].mapped + scene.zones[zone].masked for scene in summary.scenes)

    outside = list(filter(is_outside, summary.zones))
    if outside and len(outside) == len(summary.zones):
        raise InputError("Every zone lies outside the image. Check their coordinates and projection.")
    if outside:
        warn(f"{len(outside):,} of {len(summary.zones):,} zones, such as {outside[0]!r:.60}, lie outside the image.")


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
            placed at random.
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
    mosaic = Mosaic(open_maps(result, "summarize"))
    if confidence is None:
        confidence = mosaic.maps[0].result.manifest.confidence
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence!r:.60}. Give a number between 0 and 1, such as 0.9.")
    areas = None if zones is None else Zones(zones, mosaic.grids, zone_names, crs)
    survey = Inventory.without_plots(mosaic) if plots is None else Inventory.read(mosaic, plots, names, crs)

    return Census(mosaic, areas, survey, float(confidence)).summary()

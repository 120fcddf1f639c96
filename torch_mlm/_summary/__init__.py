"""`summarize`: each class's share and area, by zone and by date, corrected by plots."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from .._validation.maps import open_maps
from .estimate import LEAST_SITES, Estimate, estimate_area, is_unlike
from .mosaic import UNDATED, Mosaic, outline
from .survey import Survey
from .table import Outlines, Summary
from .tally import Tally, tally_image
from .zones import Zones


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
        confidence = mosaic.maps[0].result.record["settings"]["confidence"]
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r:.60}. Give a number between 0 and 1, such as 0.9.")
    areas = None if zones is None else Zones(zones, mosaic.grids, zone_names, crs)
    survey = Survey.without_plots(mosaic) if plots is None else Survey.read(mosaic, plots, names, crs)

    by_date: dict[str, Tally] = {}
    for image, date in enumerate(mosaic.dates):
        found = tally_image(mosaic, image, survey.names, areas, survey.covers[image], len(survey.sample.sites))
        by_date[date] = by_date[date] + found if date in by_date else found
    of_scene = partial(_scene, survey=survey, zones=areas, mosaic=mosaic, confidence=float(confidence))
    order = list(by_date) if mosaic.is_series_by_name else sorted(by_date, key=lambda date: (date != UNDATED, date))
    if order == [UNDATED]:
        summary = of_scene(by_date[UNDATED], None)
    else:
        dates = {date: of_scene(by_date[date], date) for date in order}
        # Dates that show different ground make one scene. Otherwise the last one stands for it.
        one_scene = len(order) > 1 and mosaic.on_map and not mosaic.revisits
        whole = of_scene(reduce(add, by_date.values()), None) if one_scene else dates[order[-1]]
        summary = replace(whole, dates=dates)

    _check_zones(summary)
    summary.notes = [*survey.notes, *_notes(summary, mosaic, with_plots=plots is not None)]
    return summary


def _scene(
    found: Tally, date: str | None, survey: Survey, zones: Zones | None, mosaic: Mosaic, confidence: float
) -> Summary:
    """With its zones. A plot lies in a zone if most of it does."""
    plot_sizes = found.plots[[0]].toarray()[0]
    in_scene = survey.sample.where(plot_sizes > 0)
    outlines = partial(_outlines, mosaic, zones) if mosaic.on_map else None

    def part(row: int, zone: str | None) -> Summary:
        mapped = float(found.mapped[row])
        if mapped:
            uncorrected = found.areas[row] / mapped
            inside = survey.sample.where(found.plots[[row]].toarray()[0] > plot_sizes / 2)
            corrected = estimate_area(uncorrected, found.pixels[row], inside, in_scene, confidence)
        else:
            uncorrected = np.full(len(survey.names), np.nan)
            corrected = Estimate.unbounded(uncorrected)
        unit = "m2" if mosaic.on_map else "pixels"
        ground = mapped, float(found.masked[row]), float(found.unexplained[row])
        return Summary(survey.names, unit, confidence, *ground, uncorrected, corrected, date, zone, outlines=outlines)

    scene = part(0, None)
    scene.zones = {zone: part(row, zone) for row, zone in enumerate(zones.names if zones else (), 1)}
    unlike = [name for k, name in enumerate(survey.names) if is_unlike(in_scene.of(k), scene.uncorrected[k])]
    if unlike:
        warnings.warn(
            f"The map has far more or less {', '.join(unlike)} at the plots than elsewhere, so they were not placed "
            "at random, and the intervals may not hold.",
            stacklevel=2,
        )
    return scene


def _outlines(mosaic: Mosaic, zones: Zones | None) -> Outlines:
    import shapely

    crs = mosaic.grids[0].place.crs
    scene = shapely.union_all([outline(grid, crs) for grid in mosaic.grids]).simplify(0)
    return Outlines(crs, scene, dict(zip(zones.names, zones.outlines(crs), strict=True)) if zones else {})


def _check_zones(summary: Summary) -> None:
    def is_outside(zone: str) -> bool:
        return not any(scene.zones[zone].mapped + scene.zones[zone].masked for scene in summary.scenes)

    outside = list(filter(is_outside, summary.zones))
    if outside and len(outside) == len(summary.zones):
        raise ValueError("Every zone lies outside the image. Check their coordinates and projection.")
    if outside:
        warnings.warn(
            f"{len(outside):,} of {len(summary.zones):,} zones, such as {outside[0]!r:.60}, lie outside the image.",
            stacklevel=3,
        )


def _notes(summary: Summary, mosaic: Mosaic, with_plots: bool) -> list[str]:
    first = mosaic.maps[0]
    scenes = [scene for scene in summary.scenes if scene.mapped]
    zones = [zone for scene in scenes for zone in scene.zones.values() if zone.mapped]
    notes = []
    if with_plots and not all(scene.estimate.plots.any() for scene in scenes):
        notes.append(f"A scene with plots at fewer than {LEAST_SITES} sites is not corrected, and has no interval.")
    if any(scene.estimate.plots.any() for scene in scenes) and not all(zone.estimate.plots.any() for zone in zones):
        notes.append(
            f"A zone with plots at fewer than {LEAST_SITES} sites is corrected as the scene is, and has no interval."
        )
    if any(scene.masked for scene in summary.scenes):
        notes.append("Shares are of the mapped ground. Nothing is assumed of the masked ground.")
    if mosaic.has_overlap:
        notes.append("Ground that several images of one date show is counted once.")
    if mosaic.is_series_by_name:
        notes.append("The results show the same ground and state no different days, so each is taken as a date.")
    return notes + first.shade_notes(summary.names)

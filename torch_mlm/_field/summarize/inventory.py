"""The plots that correct a summary, and what must be said of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..._io.places import Cover, Grid
from ..._io.places.fractions import with_implied_zeros
from ..maps import Comparison, CoverMap, compare
from .estimate import PURITIES, AreaPlots, sorts_of


@dataclass
class Inventory:
    names: list[str]  # that the summary has a row for
    sample: AreaPlots
    covers: dict[Grid, Cover]  # what the sample covers of each image
    have_strata: bool = False
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sample.sites)

    @classmethod
    def without_plots(cls, maps: Sequence[CoverMap]) -> "Inventory":
        names = maps[0].classes
        nothing = np.zeros((0, len(names)))
        sample = AreaPlots(nothing, nothing, np.zeros(0, int), np.zeros(0), nothing[..., None])
        return cls(names, sample, dict.fromkeys((cover_map.grid for cover_map in maps), Cover.joined([])))

    @classmethod
    def read(cls, maps: Sequence[CoverMap], source: Any, names: Any, crs: Any) -> "Inventory":
        found = compare(maps, source, names, crs, explained=True)
        plots = found.plots
        rows = _names_to_report(maps[0], plots.names)

        def in_rows(values: np.ndarray) -> np.ndarray:
            spread = np.full((len(plots), len(rows)), np.nan)
            spread[:, [rows.index(name) for name in plots.names]] = values
            return spread

        def sorts_at(image: int, pixels: np.ndarray) -> np.ndarray:
            fractions = maps[image].explained(rows, pixels)
            is_of_sort = sorts_of(fractions)[:, None] == np.arange(len(rows) * (len(PURITIES) + 1))
            return np.where(np.isnan(fractions[:, :1]), np.nan, is_of_sort)

        sample = AreaPlots(
            measured=in_rows(with_implied_zeros(plots.fractions)),
            mapped=in_rows(found.estimated),
            sites=site_numbers(plots.sites, len(plots)),
            pixels=_measured_pixels(found),
            sorts=plots.mean(sorts_at).reshape(len(plots), len(rows), -1),
        )
        independent = found.usable & ~found.in_regions
        covers = [cover.where(independent[cover.place]) for cover in plots.covers]
        return cls(rows, sample, dict(zip(plots.grids, covers, strict=True)), plots.have_strata, _notes(found, rows))


def _names_to_report(cover_map: CoverMap, measured: Sequence[str]) -> list[str]:
    """The classes, unless the plots measured their members, or shade."""
    result = cover_map.result
    lit = [name for name in result.names if name not in cover_map.shade]
    for names in (cover_map.classes, result.class_names, lit, result.names):
        if set(measured) <= set(names):
            return list(names)
    raise InputError(f"Of {', '.join(measured)}, some are classes and some their members. Give plots of one kind.")


def site_numbers(sites: list[str] | None, count: int) -> np.ndarray:
    """A plot without a site is its own."""
    if sites is None:
        return np.arange(count)
    return np.where(np.array(sites) == "", count + np.arange(count), np.unique(sites, return_inverse=True)[1])


def _measured_pixels(found: Comparison) -> np.ndarray:
    """How many pixels each plot has measured. A point of known class has not measured its pixel."""
    fractions = found.plots.fractions
    if np.isin(fractions[np.isfinite(fractions)], (0, 1)).all():
        return np.zeros(len(fractions))
    cover = Cover.joined(found.plots.covers)
    # Plots that share a pixel, as the repeats of one plot do, have measured it once between them.
    _, pixel = np.unique(cover.pixel + _image_offsets(found), return_inverse=True)
    crowding = np.bincount(pixel, cover.weight).clip(1)
    return np.bincount(cover.place, cover.weight / crowding[pixel], len(fractions))


def _image_offsets(found: Comparison) -> np.ndarray:
    """For each entry of the plots' joined covers, how many pixels the images before its own have."""
    starts = np.cumsum([0, *(grid.size for grid in found.plots.grids)])[:-1]
    return np.repeat(starts, [len(cover.pixel) for cover in found.plots.covers])


def _notes(found: Comparison, rows: Sequence[str]) -> list[str]:
    notes = [
        f"{found.usable.sum():,} plots are on the map, {found.outside:,} are outside it, and {found.masked:,} are "
        "masked or unexplained. The intervals hold if the plots were placed at random or on a regular grid.",
        *found.notes,
    ]
    if found.in_regions.any():
        notes.append(
            f"{found.in_regions.sum():,} of the plots lie in the regions that the spectra were taken from. They would "
            "flatter the map, and are left out."
        )
    unmeasured = [name for name in rows if name not in found.plots.names]
    if unmeasured:
        notes.append(
            f"The plots do not measure {', '.join(unmeasured)}. These share what is left in the map's proportions, and "
            "have no interval."
        )
    return notes

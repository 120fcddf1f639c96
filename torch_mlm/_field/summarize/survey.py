"""The plots that correct a summary, and what must be said of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..._io.places import Cover
from ..._io.places.fractions import with_implied_zeros
from ..maps import Comparison, CoverMap, compare
from .estimate import Paired
from .mosaic import Mosaic


@dataclass
class Inventory:
    names: list[str]  # that the summary has a row for
    sample: Paired
    covers: list[Cover]  # what the sample covers of each image
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sample.sites)

    @classmethod
    def without_plots(cls, mosaic: Mosaic) -> "Inventory":
        names = mosaic.maps[0].classes
        nothing = np.zeros((0, len(names)))
        sample = Paired(nothing, nothing, np.zeros(0, int), np.zeros(0))
        return cls(names, sample, [Cover.joined([])] * len(mosaic.maps))

    @classmethod
    def read(cls, mosaic: Mosaic, source: Any, names: Any, crs: Any) -> "Inventory":
        if mosaic.is_series_by_name:
            raise InputError(
                "Several results show the same ground and have no dates that tell them apart, so it is unclear which "
                "the plots belong to. Summarize each with its own plots."
            )
        found = compare(mosaic.maps, source, names, crs)
        plots = found.plots
        rows = _names_to_report(mosaic.maps[0], plots.names)

        def in_rows(values: np.ndarray) -> np.ndarray:
            spread = np.full((len(plots), len(rows)), np.nan)
            spread[:, [rows.index(name) for name in plots.names]] = values
            return spread

        measured = in_rows(with_implied_zeros(plots.fractions))
        sample = Paired(
            measured, in_rows(found.estimated), _site_numbers(plots.sites, len(plots)), _measured_pixels(found)
        )
        independent = found.usable & ~found.in_regions
        covers = [cover.where(independent[cover.place]) for cover in plots.covers]
        return cls(rows, sample, covers, _notes(found, rows))


def _names_to_report(cover_map: CoverMap, measured: Sequence[str]) -> list[str]:
    """The classes, unless the plots measured their members, or shade."""
    result = cover_map.result
    lit = [name for name in result.names if name not in cover_map.shade]
    for names in (cover_map.classes, result.class_names, lit, result.names):
        if set(measured) <= set(names):
            return list(names)
    raise InputError(f"Of {', '.join(measured)}, some are classes and some their members. Give plots of one kind.")


def _site_numbers(sites: list[str] | None, count: int) -> np.ndarray:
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
        "masked. The intervals hold if the plots were placed at random or on a regular grid.",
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

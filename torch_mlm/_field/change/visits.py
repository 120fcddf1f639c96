"""Plots that were measured on both dates, and the change that the map has at them."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..._export.layers import ChangeLayers, values_at
from ..._io.places import Cover, Grid, Plots, read_plots
from ..._io.places.fractions import with_implied_zeros
from ..._io.places.plots import days_of
from ..maps import CoverMap
from ..summarize.inventory import site_numbers


class Visits(NamedTuple):
    """An entry to each plot that was visited twice."""

    measured: np.ndarray  # (plots, classes): after less before, NaN where one was not measured
    mapped: np.ndarray
    sites: np.ndarray  # (plots,) numbers
    covers: dict[Grid, Cover]
    unpaired: int  # How many other plots there are.


class _Measurement(NamedTuple):
    days_off: float  # from the image of its date
    row: int


def read_visits(
    source: Any, changes: Mapping[Grid, ChangeLayers], first: CoverMap, dates: list[str | None], names: Any, crs: Any
) -> Visits:
    """From one table with dates, or from a table to each date. `dates` are the images'."""
    grids, classes = list(changes), first.classes
    sources = source if isinstance(source, list | tuple) and len(source) == 2 else [source]
    tables = [read_plots(own, grids, classes, names=names, crs=crs, by_date=False) for own in sources]
    sides = (
        [np.zeros((len(tables[0]), 2)), np.tile([1, 0], (len(tables[-1]), 1))]
        if len(tables) > 1
        else [_sides(tables[0], dates)]
    )

    found: dict[Hashable, tuple[list[_Measurement], list[_Measurement]]] = defaultdict(lambda: ([], []))
    for number, keys in enumerate(_keys(tables)):
        for row in np.flatnonzero(tables[number].inside).tolist():
            side, days_off = sides[number][row]
            found[keys[row]][int(side)].append(_Measurement(days_off, row))
    pairs = [(min(earlier), min(later)) for earlier, later in found.values() if earlier and later]
    if not pairs:
        raise InputError(
            "No plot in the image was measured on both dates. Give each visit a row with its date, and with the same "
            "name or place as the other's."
        )

    members = first.members(classes).T

    def difference(image: int, pixels: np.ndarray) -> np.ndarray:
        maps = changes[grids[image]].maps
        values = values_at(maps["difference"], pixels) @ members
        return np.where(values_at(maps["unexplained"], pixels)[:, None], np.nan, values)

    earlier, later = (np.array([visit.row for visit in visits]) for visits in zip(*pairs, strict=True))
    measured = _by_class(tables[-1], classes)[later] - _by_class(tables[0], classes)[earlier]
    mapped = tables[-1].mean(difference)[later]
    measured[np.isnan(mapped)] = np.nan
    renumbered = np.full(len(tables[-1]), -1)
    renumbered[later] = np.arange(len(later))
    covers = [cover._replace(place=renumbered[cover.place]) for cover in tables[-1].covers]
    by_grid = {grid: cover.where(cover.place >= 0) for grid, cover in zip(grids, covers, strict=True)}
    sites = site_numbers(tables[-1].sites, len(tables[-1]))[later]
    return Visits(measured, mapped, sites, by_grid, len(found) - len(pairs))


def _sides(plots: Plots, dates: list[str | None]) -> np.ndarray:
    """(plots, 2): 0 for before and 1 for after, and the days from there. Undated images take the outermost visits."""
    if plots.dates is None:
        raise InputError(
            "The plots do not say which visit each row is. Add a column named date, or give a table for each date."
        )
    days = days_of(plots.dates).astype(float)
    taken = np.array([date[:10] for date in dates if date], "datetime64[D]").astype(float)
    gaps = np.abs(days[:, None] - (taken if len(set(taken)) == 2 else [days.min(), days.max()]))
    return np.c_[gaps.argmin(1), gaps.min(1)]


def _keys(tables: Sequence[Plots]) -> list[list[Hashable]]:
    """What two visits to one plot share: its name if names repeat, and otherwise its pixels."""
    names = [list(zip(plots.sites or [""] * len(plots), plots.labels or (), strict=False)) for plots in tables]
    every = [name for own in names for name in own]
    if all(names) and all(label for _, label in every) and len(set(every)) < len(every):
        return [list(own) for own in names]
    places = (plots.mean(lambda image, pixels: np.c_[np.full(len(pixels), image), pixels]) for plots in tables)
    return [list(map(tuple, own.round(3).tolist())) for own in places]


def _by_class(plots: Plots, classes: list[str]) -> np.ndarray:
    fractions = np.full((len(plots), len(classes)), np.nan)
    fractions[:, [classes.index(name) for name in plots.names]] = with_implied_zeros(plots.fractions)
    return fractions

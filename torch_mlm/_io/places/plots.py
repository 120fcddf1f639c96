"""Plots: places with measured fractions, laid over some images."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.errors import InputError, warn
from ..columns import Column, first_of, is_table
from .cover import Cover
from .fractions import DATE_TITLES, Vocabulary, fractions_in
from .grid import DEGREES, Grid
from .reference_images import plots_from_image
from .sources import is_vector, naming_file, read_features


@dataclass
class Plots:
    names: list[str]  # the materials that were measured, as the caller spells them
    fractions: np.ndarray  # (plots, names) from 0 to 1, NaN where one was not measured
    grids: Sequence[Grid]
    covers: list[Cover]  # one to each image
    labels: list[str] | None = None  # the plots' own names
    sites: list[str] | None = None

    def __len__(self) -> int:
        return len(self.fractions)

    @property
    def inside(self) -> np.ndarray:
        """Which plots lie in some image."""
        return np.bincount(Cover.joined(self.covers).place, minlength=len(self)) > 0

    def mean(self, read: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """(plots, k): the weighted mean over each plot of `read(image, pixels)`, which is (pixels, k).

        Pixels with a NaN are left out, and a plot with no other gets NaN.
        """
        totals: Any = None
        weights = np.zeros(len(self))
        for image, cover in enumerate(self.covers):
            values = read(image, cover.pixel)
            usable = np.isfinite(values).all(1)
            if totals is None:
                totals = np.zeros((len(self), values.shape[1]))
            np.add.at(totals, cover.place[usable], cover.weight[usable, None] * values[usable])
            np.add.at(weights, cover.place[usable], cover.weight[usable])
        return totals / np.where(weights > 0, weights, np.nan)[:, None]

    @property
    def positions(self) -> np.ndarray:
        """(plots, 2): the longitude and latitude of the middle of each plot's pixels. NaN off the map."""

        def of_pixels(image: int, pixels: np.ndarray) -> np.ndarray:
            grid = self.grids[image]
            if not grid.on_map or grid.place.crs is None or not len(pixels):
                return np.full((len(pixels), 2), np.nan)
            return np.stack(grid.to_map(*grid.centres(pixels), DEGREES), 1)

        return self.mean(of_pixels)


def read_plots(
    source: Any,
    grids: Sequence[Grid],
    materials: Sequence[str],
    *,
    names: Any = None,
    crs: Any = None,
    alternatives: Sequence[Sequence[str]] = (),
) -> Plots:
    """From a table, a vector file, or an image or array of fractions or of classes.

    Args:
        materials: the names that the source's columns, bands or classes are matched with.
        names: of an image's bands or class codes, if it does not name them.
        crs: the projection of a source that states none.
        alternatives: other lists of names that the source may go by, such as those of the classes' members.
    """
    vocabulary = Vocabulary([materials, *alternatives])
    with naming_file(source):
        if is_vector(source) or is_table(source):
            places = read_features(source, grids, crs)
            found = fractions_in(places.fields, vocabulary)
            covers = places.covers()
            dates = first_of(places.fields, *DATE_TITLES)
        else:
            found, covers = plots_from_image(source, grids, vocabulary, names)
            dates = None
        covers = _on_nearest_date(covers, grids, dates, len(found.values))
    return Plots(found.names, found.values, grids, covers, found.labels, found.sites)


def _on_nearest_date(covers: list[Cover], grids: Sequence[Grid], dates: Column | None, count: int) -> list[Cover]:
    """A plot that lies in images of several dates belongs to those of the date nearest to its own."""
    taken = sorted({grid.date for grid in grids if grid.date})
    if len(taken) < 2:
        _warn_of_repeats(grids)
        return covers
    seen = np.zeros((count, len(taken)), bool)
    for grid, cover in zip(grids, covers, strict=True):
        if grid.date:
            seen[cover.place, taken.index(grid.date)] = True
    if (seen.sum(1) < 2).all():
        return covers
    if dates is None:
        raise InputError(
            f"The plots lie in images of several dates, from {taken[0]} to {taken[-1]}, and do not say when they were "
            "measured. Add a column named date, or give the images of one date."
        )
    days_apart = np.abs(_days(dates)[:, None] - np.array([date[:10] for date in taken], "datetime64[D]")).astype(float)
    nearest = np.array(taken)[np.where(seen, days_apart, np.inf).argmin(1)]
    return [
        cover.where(nearest[cover.place] == grid.date) if grid.date else cover
        for grid, cover in zip(grids, covers, strict=True)
    ]


def _warn_of_repeats(grids: Sequence[Grid]) -> None:
    if grids[0].on_map and any(grid.same_as(grids[0]) for grid in grids[1:]):
        warn(
            "Several images show the same ground and state no different dates, so each plot is paired with their "
            "mean. Give only the image that the plots belong to."
        )


def _days(dates: Column) -> np.ndarray:
    """Only the year first is taken, since 03/04/2022 is two different days."""
    days = []
    for line, cell in zip(dates.lines, dates.cells, strict=True):
        parts = re.match(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)", cell)
        try:
            days.append(datetime.date.fromisoformat("-".join(parts.groups()) if parts else cell))
        except ValueError:
            raise InputError(f"On line {line}, the date {cell!r:.60} is unclear. Write it as 2022-07-24.") from None
    return np.array(days, "datetime64[D]")

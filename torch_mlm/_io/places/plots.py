"""Plots: places with measured fractions, laid over some images."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common.errors import InputError, warn
from ..columns import Column, first_of, is_table
from .cover import Cover
from .fractions import DATE_TITLES, STRATUM_TITLES, Vocabulary, fractions_in
from .grid import Grid
from .mosaics import mosaics_of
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
    dates: Column | None = None
    have_strata: bool = False  # whether a column says that they were drawn within the map's classes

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


def read_plots(
    source: Any,
    grids: Sequence[Grid],
    materials: Sequence[str],
    *,
    names: Any = None,
    crs: Any = None,
    alternatives: Sequence[Sequence[str]] = (),
    by_date: bool = True,
) -> Plots:
    """From a table, a vector file, or an image or array of fractions or of classes.

    Args:
        materials: the names that the source's columns, bands or classes are matched with.
        names: of an image's bands or class codes, if it does not name them.
        crs: the projection of a source that states none.
        alternatives: other lists of names that the source may go by, such as those of the classes' members.
        by_date: whether a plot lies only in the images of the date that is nearest to its own.
    """
    vocabulary = Vocabulary([materials, *alternatives])
    with naming_file(source):
        if is_vector(source) or is_table(source):
            places = read_features(source, grids, crs)
            found = fractions_in(places.fields, vocabulary)
            covers = places.covers()
            fields = places.fields
        else:
            found, covers = plots_from_image(source, grids, vocabulary, names)
            fields = {}
        dates = first_of(fields, *DATE_TITLES)
        if by_date:
            covers = _on_nearest_date(covers, grids, dates, len(found.values))
    have_strata = first_of(fields, *STRATUM_TITLES) is not None
    return Plots(found.names, found.values, grids, covers, found.labels, found.sites, dates, have_strata)


def _on_nearest_date(covers: list[Cover], grids: Sequence[Grid], dates: Column | None, count: int) -> list[Cover]:
    """A plot that lies in images of several dates belongs to those of the date nearest to its own."""
    mosaics = mosaics_of(grids)
    dated = [mosaic for mosaic in mosaics if mosaic.moment]
    if len(dated) < 2:
        if len(mosaics) > 1:
            warn(
                "Several images show the same ground and state no different dates, so each plot is paired with their "
                "mean. Give only the image that the plots belong to."
            )
        return covers

    # The dates of one ground share their cover, and are dealt with together.
    visit_of = {grid: visit for visit, mosaic in enumerate(dated) for grid in mosaic.grids}
    images_by_cover = defaultdict(list)
    for image, grid in enumerate(grids):
        if grid in visit_of:
            images_by_cover[id(covers[image])].append(image)
    days = np.array([mosaic.moment for mosaic in dated], "datetime64[D]").astype(float)
    measured = np.zeros(count) if dates is None else days_of(dates).astype(float)
    nearest = np.full(count, -1)
    is_ambiguous = False
    for images in images_by_cover.values():
        visits = np.unique([visit_of[grids[image]] for image in images])
        plots = covers[images[0]].place
        own = visits[np.searchsorted((days[visits][1:] + days[visits][:-1]) / 2, measured[plots])]
        before = nearest[plots]
        is_ambiguous |= bool(((len(visits) > 1) | ((before >= 0) & (before != own))).any())
        is_nearer = (before < 0) | (np.abs(days[own] - measured[plots]) < np.abs(days[before] - measured[plots]))
        nearest[plots[is_nearer]] = own[is_nearer]
    if is_ambiguous and dates is None:
        raise InputError(
            f"The plots lie in images of several dates, from {dated[0].label} to {dated[-1].label}, and do not say "
            "when they were measured. Add a column named date, or give the images of one date."
        )

    covers = list(covers)
    for images in images_by_cover.values():
        cover = covers[images[0]]
        order = np.argsort(nearest[cover.place], kind="stable")
        starts = np.searchsorted(nearest[cover.place[order]], np.arange(len(dated) + 1))
        for image in images:
            visit = visit_of[grids[image]]
            covers[image] = cover.where(order[starts[visit] : starts[visit + 1]])
    return covers


def days_of(dates: Column) -> np.ndarray:
    """Only the year first is taken, since 03/04/2022 is two different days."""
    days = []
    for line, cell in zip(dates.lines, dates.cells, strict=True):
        parts = re.match(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)", cell)
        try:
            days.append(datetime.date.fromisoformat("-".join(parts.groups()) if parts else cell))
        except ValueError:
            raise InputError(f"On line {line}, the date {cell!r:.60} is unclear. Write it as 2022-07-24.") from None
    return np.array(days, "datetime64[D]")

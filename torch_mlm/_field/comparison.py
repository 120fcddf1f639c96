"""The maps' fractions at measured plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common.errors import InputError, warn
from .._io.places import Plots, read_plots
from .._io.regions import region_pixels
from .maps import CoverMap


@dataclass
class Comparison:
    plots: Plots
    estimated: np.ndarray  # (plots, names). At a plot that trained the map, it is what the map gave without that plot.
    trained: np.ndarray  # (plots,): which did
    in_regions: np.ndarray  # (plots,): which lie where the map's spectra were taken from
    usable: np.ndarray  # (plots,): which have both a measurement and an estimate
    outside: int
    masked: int

    @property
    def notes(self) -> list[str]:
        if not self.trained.any():
            return []
        return [
            f"{self.trained.sum():,} of the plots trained the map, so each is compared with what the map gave when it "
            "was left out of the training."
        ]

    def bounds(self, maps: Sequence[CoverMap], name: str) -> np.ndarray | None:
        """(plots, 2): the maps' intervals, if they have any. NaN at a plot that trained them."""
        if any(cover_map.intervals(name, np.zeros(0, int)) is None for cover_map in maps):
            return None
        bounds = self.plots.mean(lambda image, pixels: maps[image].intervals(name, pixels))  # type: ignore[arg-type, return-value]
        return np.where(self.trained[:, None], np.nan, bounds)


def compare(maps: Sequence[CoverMap], source: Any, names: Any, crs: Any) -> Comparison:
    grids = [cover_map.grid for cover_map in maps]
    result = maps[0].result
    others = [result.class_names, result.names]
    plots = read_plots(source, grids, maps[0].classes, names=names, crs=crs, alternatives=others)
    estimated = plots.mean(lambda image, pixels: maps[image].fractions(plots.names, pixels))

    trained = np.zeros(len(plots), bool)
    training = maps[0].training
    if training is not None:
        rows = training.find(plots, estimated)
        trained = (rows >= 0) & np.isfinite(estimated).all(1)
        if trained.any():
            columns = [training.names.index(name) for name in plots.names]
            estimated[trained] = training.held_out[rows[trained]][:, columns]

    measured = np.isfinite(plots.fractions).any(1)
    usable = measured & np.isfinite(estimated).all(1)
    outside = int((measured & ~plots.inside).sum())
    masked = int((measured & ~usable).sum()) - outside
    if not usable.any():
        raise InputError(
            f"No place can be compared: {outside} are outside the image, and {masked} masked. Check the coordinates "
            "and their projection."
        )
    if outside:
        warn(f"{outside:,} of {measured.sum():,} places are outside the image, and were left out.")
    return Comparison(plots, estimated, trained & usable, _in_regions(maps, plots) & usable, usable, outside, masked)


def _in_regions(maps: Sequence[CoverMap], plots: Plots) -> np.ndarray:
    """Which plots share a pixel with the regions that the maps' spectra came from."""
    found = np.zeros(len(plots), bool)
    source = maps[0].regions
    if source is None:
        return found
    try:
        regions = region_pixels(source, list(plots.grids))
    except ValueError:  # They lie on a cube of the run that is not among these maps.
        return found
    for pixels, cover in zip(regions, plots.covers, strict=True):
        found[cover.place[cover.central & np.isin(cover.pixel, pixels)]] = True
    return found

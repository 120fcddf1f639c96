"""Spectra whose fractions were measured, in a laboratory or in the field, however they are given."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import InputError, warn
from ..._common.files import as_path, is_path
from ..._io.columns import is_table, read_columns
from ..._io.image import Input
from ..._io.libraries.load import Library
from ..._io.places import Grid, Plots, is_placed, read_fractions, read_plots
from ..._io.places.fractions import SLACK, GroundFractions, Vocabulary, as_fractions, with_implied_zeros
from ..._io.regions import mean_spectra
from ..._io.source import as_numpy

FEWEST_PLOTS = 10  # With fewer, a correction cannot be told from chance.
_FEWEST_SITES = 3  # With fewer, plots are left out one by one.
_FOLDS = 20

_MOST_PLOTS = 20_000  # A reference image has one at each pixel, and more would teach nothing new.
_MOST_VALUES = 1 << 23  # In the plots' spectra, which are then 64 MB.


@dataclass(frozen=True)
class TrainingSet:
    X: Tensor  # (n, used bands) in float64
    known: Tensor  # (n, materials), NaN where a fraction was not measured
    sites: Tensor  # (n,), numbered from 0

    @classmethod
    def of(cls, X: np.ndarray, known: np.ndarray, sites: Any = None) -> "TrainingSet":
        """A plot that names no site is a site of its own, together with any that has the same spectrum."""
        by_spectrum = np.unique(X, axis=0, return_inverse=True)[1].ravel()
        labels = [site or f"\0{number}" for site, number in zip(sites or [""] * len(X), by_spectrum, strict=True)]
        numbers = np.unique(labels, return_inverse=True)[1]
        if numbers.max() + 1 < _FEWEST_SITES:
            numbers = by_spectrum
        return cls(torch.from_numpy(X).double(), torch.from_numpy(known), torch.from_numpy(numbers))

    def __len__(self) -> int:
        return len(self.X)

    @property
    def site_count(self) -> int:
        return len(self.sites.unique())

    @property
    def measured(self) -> Tensor:
        """The numbers of the materials that some sample gives."""
        return self.known.isfinite().any(0).nonzero()[:, 0]

    @property
    def are_many(self) -> bool:
        """Whether there are enough to learn a correction from."""
        return len(self) >= FEWEST_PLOTS and self.site_count >= _FEWEST_SITES and len(self.X.unique(dim=0)) > 1

    def folds(self) -> list[Tensor]:
        """Masks (n,) of the samples to leave out in turn. A site is never split."""
        numbers = self.sites.unique(return_inverse=True)[1] % _FOLDS
        return [numbers == fold for fold in numbers.unique()]

    def at_most(self, count: int) -> "TrainingSet":
        rows = slice(None, None, -(-len(self) // count))
        return replace(self, X=self.X[rows], known=self.known[rows], sites=self.sites[rows])

    def mean_square(self, fractions: Tensor) -> Tensor:
        """The error of estimates (n, materials), over all that was measured."""
        return (fractions - self.known).square().nanmean()


class FractionSource(NamedTuple):
    """The arguments of `calibrate` that give the fractions."""

    source: Any
    names: Sequence[str] | None
    crs: Any


class LabelledSet(NamedTuple):
    samples: TrainingSet
    classes: list[str] | None  # of each spectrum, if the fractions are those of classes
    plots: Plots | None  # where the samples lie, unless they are a list of spectra


def read_samples(items: list[Input], library: Library, given: FractionSource, by_class: bool) -> LabelledSet:
    """Unless they are `by_class`, the fractions may be of the spectra, of their classes, or of repeats of one name."""
    possible = [library.classes] if by_class else [library.names, library.classes, _without_numbers(library.names)]
    groupings = [labels for labels in possible if labels]
    vocabulary = Vocabulary([list(dict.fromkeys(labels)) for labels in groupings])
    if is_path(given.source) and as_path(given.source).suffix.lower() == ".npy":
        given = given._replace(source=np.load(as_path(given.source), allow_pickle=False))

    plots = None
    if _lie_in_images(given.source, items):
        X, plots = _read_placed(items, vocabulary, given)
        found = GroundFractions(plots.names, plots.fractions, plots.labels, plots.sites)
    else:
        X, found = _read_listed(items, vocabulary, given)
    labels = _grouping_of(found.names, groupings)
    materials = list(dict.fromkeys(labels))
    known = np.full((len(X), len(materials)), np.nan)
    known[:, [materials.index(name) for name in found.names]] = found.values
    known = _on_simplex(known, found.labels, "mixture" if plots is None else "plot")

    kept = np.isfinite(X).all(1) & np.isfinite(known).any(1)
    if not kept.any():
        raise InputError("No plot with a fraction lies on a usable pixel. Check the plots' projection, and the mask.")
    sites = found.sites and [site for site, is_kept in zip(found.sites, kept, strict=True) if is_kept]
    samples = TrainingSet.of(X[kept], known[kept], sites)
    return LabelledSet(
        samples, None if labels == library.names else labels, plots and _chosen(plots, np.flatnonzero(kept))
    )


def _without_numbers(names: list[str]) -> list[str] | None:
    """A library numbers the spectra that share a name, as in "basalt 1" and "basalt 2"."""
    stems = [re.sub(r" \d+$", "", name) for name in names]
    counts = Counter(stems)
    labels = [stem if counts[stem] > 1 else name for stem, name in zip(stems, names, strict=True)]
    return labels if len(set(labels)) > 1 else None


def _grouping_of(measured: list[str], groupings: list[Any]) -> list[str]:
    """The one that has all the measured names. If several do, that with the fewest materials."""
    fitting = [labels for labels in groupings if set(measured) <= set(labels)]
    if not fitting:
        raise InputError(
            f"Some of {', '.join(measured)} are classes, and some are single spectra. Give the fractions of one kind."
        )
    return min(fitting, key=lambda labels: len(set(labels)))


def _lie_in_images(source: Any, items: list[Input]) -> bool:
    """A list of spectra is paired with a table by name or by order, whatever coordinates the table may have."""
    if is_table(source):
        return len(items[0].shape) > 2 and is_placed(source)
    return is_placed(source) or getattr(source, "ndim", 0) > 2


def _read_placed(items: list[Input], vocabulary: Vocabulary, given: FractionSource) -> tuple[np.ndarray, Plots]:
    """The plots' spectra, NaN where there is none, and the plots."""
    grids = [Grid.of(item.cube) for item in items]
    usual, *others = vocabulary.lists
    plots = read_plots(given.source, grids, usual, names=given.names, crs=given.crs, alternatives=others)
    if outside := int((~plots.inside).sum()):
        warn(f"{outside} of {len(plots)} plots are outside the images, and were left out.")
    most = min(_MOST_PLOTS, _MOST_VALUES // int(items[0].encoding.used.sum()))
    plots = _usable(plots, most)
    X = mean_spectra(plots.covers, items, len(plots))
    if masked := int(np.isnan(X).any(1).sum()):
        warn(f"{masked} plots lie on masked pixels, and were left out.")
    return X, plots


def _usable(plots: Plots, most: int) -> Plots:
    """Those that are inside and have a fraction, or `most` of them, evenly spaced."""
    rows = np.flatnonzero(plots.inside & np.isfinite(plots.fractions).any(1))
    if len(rows) > most:
        rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    return _chosen(plots, rows)


def _chosen(plots: Plots, rows: np.ndarray) -> Plots:
    renumbered = np.full(len(plots), -1)
    renumbered[rows] = np.arange(len(rows))
    covers = [cover._replace(place=renumbered[cover.place]) for cover in plots.covers]
    return Plots(
        plots.names,
        plots.fractions[rows],
        plots.grids,
        [cover.where(cover.place >= 0) for cover in covers],
        [plots.labels[row] if plots.labels else str(row + 1) for row in rows],
        plots.sites and [plots.sites[row] for row in rows],
    )


def _read_listed(
    items: list[Input], vocabulary: Vocabulary, given: FractionSource
) -> tuple[np.ndarray, GroundFractions]:
    """Every pixel is a sample, and has a row of the fractions."""
    tiles = [item.read(range(item.rows)) for item in items]
    valid = np.concatenate([tile.valid for tile in tiles])
    if not valid.all():
        raise InputError(f"Mixture {valid.argmin() + 1} has no usable spectrum. Remove it, and its fractions.")
    X = np.concatenate([tile.X.numpy() for tile in tiles])
    if not is_table(given.source):
        return X, _from_array(as_numpy(given.source, "fractions"), len(X), vocabulary, given.names)
    titles = [column.title for column in read_columns(given.source).values()]
    materials = max(vocabulary.lists, key=lambda names: len(Vocabulary([names]).match(titles)))
    names = [name for item in items for name in item.cube.pixel_names or ()]
    return X, read_fractions(given.source, materials, names if len(names) == len(X) else None, len(X))


def _from_array(
    values: np.ndarray, count: int, vocabulary: Vocabulary, titles: Sequence[str] | None
) -> GroundFractions:
    shape = values.shape
    if values.ndim < 2:
        values = values.reshape((1, -1) if count == 1 else (-1, 1))
    if titles is None:
        names = vocabulary.in_order(values.shape[1])
    else:
        titles = [titles] if isinstance(titles, str) else list(titles)
        names = list(vocabulary.match(titles).values())
        if len(names) < len(titles):
            raise vocabulary.lacks([title for title in titles if not vocabulary.match([title])])
    if values.shape != (count, len(names)) or values.dtype.kind not in "iuf":
        raise InputError(
            f"There are {count} mixtures of {len(vocabulary.lists[0])} materials, but the fractions have shape "
            f"{shape}. Give a row to each mixture, and a column to each material, or set names."
        )
    values = values.astype(float)
    if titles is None and np.isfinite(values).all():  # The rows' sums tell the scale, and are checked later.
        return GroundFractions(names, values / 100 if np.median(values.sum(1)) > 10 else values)
    return GroundFractions(names, as_fractions(values, names))


def _on_simplex(known: np.ndarray, labels: list[str] | None, noun: str) -> np.ndarray:
    """Rows that give every material are scaled to sum to 1. The others may only fall short of it."""
    closed = with_implied_zeros(known)
    known = np.where(np.isfinite(known).any(0), closed, known)  # A material without a column stays unmeasured.
    sums = np.nansum(known, 1)
    complete = np.isfinite(known).all(1)
    wrong = (sums > 1 + SLACK) | (complete & (sums < 1 - SLACK)) | (known < -SLACK).any(1)
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"The fractions of {noun} {labels[row] if labels else row + 1} sum to {sums[row]:g} of the whole. Each row "
            "must sum to 1, or each to 100, with none negative. Leave a fraction blank if it was not measured."
        )
    known = known.clip(0, 1)
    known[complete] /= known[complete].sum(1, keepdims=True)
    return known

"""The spectra of the pixels that places cover."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .cover import Cover

if TYPE_CHECKING:  # An Input lays its mask with this package.
    from ..image import Input

_VALUES_AT_ONCE = 1 << 20


def read_covered(cover: Cover, item: "Input") -> Iterator[tuple[Cover, np.ndarray]]:
    """Part by part: the entries whose pixels are usable, and their spectra (entries, used bands).

    Only the runs of rows that hold some place are read.
    """
    cover = cover.where(np.argsort(cover.pixel, kind="stable"))
    rows = cover.pixel // item.columns
    height = max(1, _VALUES_AT_ONCE // (item.columns * item.shape[-1]))
    start = 0
    while start < len(rows):
        stop = int(np.searchsorted(rows, rows[start] + height))
        tile = item.read(range(rows[start], rows[stop - 1] + 1))
        in_tile = cover.pixel[start:stop] - rows[start] * item.columns
        usable = tile.valid[in_tile]
        among_valid = tile.valid.cumsum() - 1
        yield cover.where(np.arange(start, stop)[usable]), tile.X.numpy()[among_valid[in_tile[usable]]]
        start = stop


def mean_spectra(covers: Sequence[Cover], items: Sequence["Input"], count: int) -> np.ndarray:
    """(places, used bands), weighted by what each place covers. NaN for a place with no usable pixel."""
    totals = np.zeros((count, int(items[0].encoding.used.sum())))
    weights = np.zeros(count)
    for cover, item in zip(covers, items, strict=True):
        for part, spectra in read_covered(cover, item):
            np.add.at(totals, part.place, part.weight[:, None] * spectra)
            np.add.at(weights, part.place, part.weight)
    return totals / np.where(weights > 0, weights, np.nan)[:, None]

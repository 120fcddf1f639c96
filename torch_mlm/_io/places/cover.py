"""What every kind of place has in common: the pixels that it covers, with weights."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..columns import Sheet
from .grid import Grid


class Cover(NamedTuple):
    """What places cover of one image. The arrays have an entry for each pair of a place and a pixel."""

    place: np.ndarray
    pixel: np.ndarray  # counted along the rows
    weight: np.ndarray  # the share of the pixel that the place covers; 1 for a point
    central: np.ndarray  # whether the pixel is the place's own, and not one that its edge only grazes

    @classmethod
    def whole(cls, place: np.ndarray, pixel: np.ndarray) -> "Cover":
        """Each place has all of its pixel, or nothing where that is −1."""
        return cls(place, pixel, np.ones(len(pixel)), np.ones(len(pixel), bool)).where(pixel >= 0)

    @classmethod
    def joined(cls, parts: Sequence["Cover"]) -> "Cover":
        empty = cls.whole(np.zeros(0, np.int64), np.zeros(0, np.int64))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))

    def where(self, kept: np.ndarray) -> "Cover":
        return Cover(*(array[kept] for array in self))


class Places(ABC):
    """Points, polygons or labelled areas, laid over some images."""

    has_own_fields = True  # whether `fields` are a user's columns, and not just the names of a dict or a legend

    def __init__(self, grids: Sequence[Grid], count: int, fields: Sheet) -> None:
        self.grids = grids
        self.count = count
        self.fields = fields  # what the source says of each place

    def cover(self, image: int, rows: range | None = None) -> Cover:
        """What the places cover of `grids[image]`, or of some of its rows."""
        return self._cover(image, range(self.grids[image].rows) if rows is None else rows)

    def covers(self) -> list[Cover]:
        """One to each image."""
        return [self.cover(image) for image in range(len(self.grids))]

    @abstractmethod
    def _cover(self, image: int, rows: range) -> Cover: ...

"""What the verdict and the notes need to know of a cube's maps, as numbers that add up over tiles."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._io.image import Input
from .._io.pixels import Tile

USED_SHARE = 0.1  # An endmember is in use if some pixel holds more of it than this.


class WorstPixel(NamedTuple):
    rmse: float
    row: int
    column: int


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)  # of the pixels and values that were read
    squares: float = 0.0  # the sum of each pixel's squared RMSE
    abundances: Counter[int] = field(default_factory=Counter)  # each endmember's sum
    in_use: set[int] = field(default_factory=set)
    unexplained: int = 0  # pixels
    worst: WorstPixel = WorstPixel(0.0, 0, 0)  # of the unexplained pixels

    @property
    def valid(self) -> int:
        return self.counts["pixels"] - self.counts["masked"]

    @property
    def rmse(self) -> float:
        return (self.squares / self.valid) ** 0.5

    def add(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        self.squares += other.squares
        self.abundances.update(other.abundances)
        self.in_use |= other.in_use
        self.unexplained += other.unexplained
        self.worst = max(self.worst, other.worst, key=lambda pixel: pixel.rmse)

    def plain(self) -> dict[str, Any]:
        """As JSON holds it."""
        return {
            "counts": dict(self.counts),
            "squares": self.squares,
            "abundances": list(self.abundances.items()),
            "in_use": sorted(self.in_use),
            "unexplained": self.unexplained,
            "worst": list(self.worst),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Tally":
        return cls(
            counts=Counter(plain["counts"]),
            squares=plain["squares"],
            abundances=Counter(dict(plain["abundances"])),
            in_use=set(plain["in_use"]),
            unexplained=plain["unexplained"],
            worst=WorstPixel(*plain["worst"]),
        )


def tally_tile(maps: dict[str, Tensor], tile: Tile, rows: range, item: Input) -> Tally:
    """`maps` are those of the tile's valid pixels, and are empty if it has none."""
    tally = Tally(tile.counts)
    if not maps:
        return tally
    rmse = maps["rmse"].cpu().numpy()
    tally.squares = float(np.square(rmse, dtype=float).sum())
    by_endmember = maps["abundances"].cpu().T.contiguous()
    tally.abundances = Counter({k: total for k, total in enumerate(by_endmember.sum(1).tolist()) if total})
    tally.in_use = set(np.flatnonzero(by_endmember.amax(1) > USED_SHARE).tolist())
    flagged = maps["unexplained"].cpu().numpy()
    if flagged.any():
        row, column = np.divmod(np.flatnonzero(tile.valid)[flagged] + rows.start * item.columns, item.columns)
        tally.unexplained = len(row)
        worst = rmse[flagged].argmax()
        tally.worst = WorstPixel(float(rmse[flagged][worst]), int(row[worst]), int(column[worst]))
    return tally

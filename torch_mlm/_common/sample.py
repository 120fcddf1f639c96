"""A bounded random sample of pixels that does not depend on how the scene is cut into tiles or ranks.

Each pixel gets a ticket, a hash of the seed and of its place or its values. The lowest tickets make the sample.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

_Rows = TypeVar("_Rows", np.ndarray, "Tensor")

# A material in 0.1% of the pixels gets 16 of these, and fewer than 4 once in 14,000 scenes.
SIZE = 1 << 14

_HASHED_BANDS = 24  # Pixels that agree in about so many bands, spread over the spectrum, count as the same.
_SEED_SPACING = 0x2545F4914F6CDD1D  # Large and odd, so that nearby seeds give unrelated tickets.
_BANDS_SORTED_AT_ONCE = 256  # Sorting all at once would need a second copy of the sample.


class Sample(NamedTuple):
    """Some pixels of a scene."""

    index: np.ndarray  # type: ignore[assignment]  # (n,), each pixel's number in the whole scene
    pixels: np.ndarray  # (n, bands)


def draw(parts: Iterable[Sample], seed: int, size: int = SIZE, distinct: bool = False) -> Sample:
    """At most `size` pixels of all the parts, in the scene's order.

    With `distinct`, a repeated pixel counts once, at its first place. An enlarged image then gives the same sample as
    the original.
    """
    reservoir = _Reservoir(size)
    for part in parts:
        if len(part.index):
            keys = _hash_values(part.pixels) if distinct else part.index.astype(np.uint64)
            reservoir.offer(part, tickets=scramble(keys + np.uint64((1 + seed * _SEED_SPACING) % 2**63)))
    return reservoir.finish()


def evenly(count: int, most: int) -> slice:
    """Evenly spaced rows out of `count`: all of them, or at most `most`."""
    return slice(None, None, max(1, (count + most - 1) // most))


def some_rows(values: _Rows, most: int) -> _Rows:
    """At most so many, evenly spaced. Of exactly `most` rows it takes every other one."""
    return values[:: len(values) // most + 1]


def scramble(z: np.ndarray) -> np.ndarray:
    """SplitMix64, which turns any distinct unsigned integers into ones that look random."""
    z = z * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _hash_values(pixels: np.ndarray) -> np.ndarray:
    stride = pixels.shape[1] // _HASHED_BANDS + 1
    bits = pixels[:, ::stride].astype(np.float32).view(np.uint32)
    odd_factors = scramble(np.arange(1, bits.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    return bits.astype(np.uint64) @ odd_factors


class _Reservoir:
    """The pixels with the lowest tickets so far. Newcomers overwrite those that leave, so nothing is held twice."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.index = np.zeros(0, np.int64)
        self.tickets = np.zeros(0, np.uint64)
        self.pixels = np.zeros((0, 0))

    def offer(self, part: Sample, tickets: np.ndarray) -> None:
        staying, entering = self._winners(part.index, tickets)
        if len(self.index) == 0:
            self.index = part.index[entering].astype(np.int64)
            self.tickets = tickets[entering]
            self.pixels = np.require(part.pixels[entering], requirements=["C_CONTIGUOUS", "OWNDATA"])
        elif len(entering):
            self._grow(len(staying) + len(entering))
            vacant = np.setdiff1d(np.arange(len(self.index)), staying, assume_unique=True)
            self.index[vacant] = part.index[entering]
            self.tickets[vacant] = tickets[entering]
            self.pixels[vacant] = part.pixels[entering]

    def finish(self) -> Sample:
        """The sample, in the scene's order."""
        order = self.index.argsort()
        if (np.diff(self.index) < 0).any():
            for start in range(0, self.pixels.shape[1], _BANDS_SORTED_AT_ONCE):
                bands = slice(start, start + _BANDS_SORTED_AT_ONCE)
                self.pixels[:, bands] = self.pixels[order, bands]
        return Sample(self.index[order], self.pixels)

    def _winners(self, index: np.ndarray, tickets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the reservoir that stay, and the rows of the newcomers that enter."""
        held = len(self.index)
        is_full = held == self.size
        hopeful = np.flatnonzero(tickets <= self.tickets.max()) if is_full else np.arange(len(tickets))
        all_tickets = np.concatenate([self.tickets, tickets[hopeful]])
        # Of the pixels that share a ticket, the first in the scene wins.
        by_place = np.concatenate([self.index, index[hopeful]]).argsort(kind="stable")
        _, by_ticket = np.unique(all_tickets[by_place], return_index=True)
        winners = by_place[by_ticket[: self.size]]
        return winners[winners < held], hopeful[np.sort(winners[winners >= held]) - held]

    def _grow(self, count: int) -> None:
        if count > len(self.index):
            self.index = np.resize(self.index, count)
            self.tickets = np.resize(self.tickets, count)
            self.pixels.resize((count, self.pixels.shape[1]), refcheck=False)

"""A bounded random sample of pixels that does not depend on how the scene is cut into tiles or ranks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# A material in 0.1% of the pixels gets 16 of these, and fewer than 4 once in 14,000 scenes.
SIZE = 1 << 14


class Sample(NamedTuple):
    index: np.ndarray  # type: ignore[assignment]  # (n,), each pixel's number in the whole scene
    pixels: np.ndarray  # (n, bands)


def scramble(z: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    z = z * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _tickets(part: Sample, seed: int, distinct: bool) -> np.ndarray:
    """The sample is the pixels with the lowest tickets. A `distinct` pixel's comes from its values."""
    marks = part.index.astype(np.uint64)
    if distinct:
        bits = part.pixels[:, :: part.pixels.shape[1] // 24 + 1].astype(np.float32).view(np.uint32)
        marks = bits.astype(np.uint64) @ (scramble(np.arange(1, bits.shape[1] + 1, dtype=np.uint64)) | np.uint64(1))
    return scramble(marks + np.uint64((1 + seed * 0x2545F4914F6CDD1D) % 2**63))


def draw(parts: Iterable[Sample], seed: int, size: int = SIZE, distinct: bool = False) -> Sample:
    """At most `size` pixels of all the parts, in the scene's order. With `distinct`, a repeated pixel counts once, at
    its first place, so that an enlarged image gives the sample of the original."""
    index, tickets, pixels = np.zeros(0, np.int64), np.zeros(0, np.uint64), np.zeros((0, 0))
    for part in (part for part in parts if len(part.index)):
        new, count = _tickets(part, seed, distinct), len(index)
        hopeful = np.flatnonzero(new <= tickets.max()) if count == size else np.arange(len(new))
        joined, drawn = np.concatenate([index, part.index[hopeful]]), np.concatenate([tickets, new[hopeful]])
        by_place = joined.argsort(kind="stable")
        kept = by_place[np.unique(drawn[by_place], return_index=True)[1][:size]]
        entering = np.sort(kept[kept >= count])
        rows = hopeful[entering - count]
        if count == 0:
            index, tickets, pixels = joined[entering], drawn[entering], np.require(part.pixels[rows], None, ["C", "O"])
        elif len(entering):
            if len(kept) > count:
                index, tickets = np.resize(index, len(kept)), np.resize(tickets, len(kept))
                pixels.resize((len(kept), pixels.shape[1]), refcheck=False)
            places = np.setdiff1d(np.arange(len(kept)), kept[kept < count], assume_unique=True)
            index[places], tickets[places], pixels[places] = joined[entering], drawn[entering], part.pixels[rows]
    order = index.argsort()
    for start in range(0, pixels.shape[1] if (np.diff(index) < 0).any() else 0, 256):  # Without a second copy.
        pixels[:, start : start + 256] = pixels[order, start : start + 256]
    return Sample(index[order], pixels)

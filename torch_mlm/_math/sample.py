"""A bounded random sample of pixels that does not depend on how the scene is cut into tiles or ranks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# A material in 0.1% of the pixels gets 16 of these, and fewer than 4 once in 14,000 scenes.
SIZE = 1 << 14


class Sample(NamedTuple):
    index: np.ndarray  # type: ignore[assignment]  # (n,), each pixel's number in the whole scene
    pixels: np.ndarray  # (n, bands)


def _ticket(index: np.ndarray, seed: int) -> np.ndarray:
    """SplitMix64. The sample is the pixels with the lowest tickets."""
    z = (index.astype(np.uint64) + np.uint64((1 + seed * 0x2545F4914F6CDD1D) % 2**63)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def draw(parts: Iterable[Sample], seed: int, size: int = SIZE) -> Sample:
    """At most `size` pixels of all the parts, in the scene's order."""
    index, pixels = np.zeros(0, np.int64), np.zeros((0, 0))
    for part in parts:
        joined, count = np.concatenate([index, part.index]), len(index)
        kept = np.arange(len(joined)) if len(joined) <= size else np.argpartition(_ticket(joined, seed), size)[:size]
        entering = np.sort(kept[kept >= count]) - count
        if count == 0:
            index, pixels = part.index[entering], part.pixels[entering]
        elif len(entering):
            if len(kept) > count:
                index, pixels = np.resize(index, len(kept)), np.resize(pixels, (len(kept), pixels.shape[1]))
            places = np.setdiff1d(np.arange(len(kept)), kept[kept < count], assume_unique=True)
            index[places], pixels[places] = part.index[entering], part.pixels[entering]
    order = index.argsort()
    return Sample(index, pixels) if (np.diff(index) > 0).all() else Sample(index[order], pixels[order])

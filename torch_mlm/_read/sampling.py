"""Samples of the pixels of a run's cubes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._io.image import Input
from .._io.scale import HIGHEST, LOWEST
from .._math.sample import Sample, draw
from .._progress import Progress
from .inputs import Inputs


def draw_sample(inputs: Inputs, cubes: list[Input], size: int, seed: int, distinct: bool = False) -> Sample:
    """At most `size` pixels of the cubes, the same on every rank. It takes one pass over the data."""
    sample = Sample(np.zeros(0, np.int64), np.zeros((0, 0)))
    own_pixels = sum(len(inputs.own_rows(item)) * item.columns for item in inputs.good)
    progress = Progress("Sampling", own_pixels, quiet=inputs.ranks.rank > 0)

    def tiles(item: Input, first_pixel: int) -> Iterator[Sample]:
        for rows in item.tiles(inputs.own_rows(item), inputs.tile_pixels()):
            tile = item.read(rows)
            yield Sample(first_pixel + rows.start * item.columns + np.flatnonzero(tile.valid), tile.X.numpy())
            progress.advance(len(tile.valid))

    with progress:
        pixels_before = 0
        for item in cubes:
            by_rank = inputs.each_rank(item, partial(draw, tiles(item, pixels_before), seed, size, distinct))
            if by_rank:
                parts = [part for part in (sample, *by_rank) if len(part.index)]
                sample = parts[0] if len(parts) == 1 else draw(parts, seed, size, distinct)
                pixels_before += item.rows * item.columns
    if inputs.good and len(sample.index) == 0:
        raise ValueError("No pixel is usable: each is masked, or holds NaN or no-data in some band. Check the cube.")
    return sample


def probed_sample(inputs: Inputs, size: int) -> Sample | None:
    """At most `size` of the pixels that were read to learn a single cube's scale, if any of them are usable."""
    item = inputs.first
    if item.probed is None:
        return None
    step = len(item.probed.index) // size + 1
    index = item.probed.index[::step]
    encoding = item.encoding
    X = (item.probed.pixels[::step] * encoding.gain + encoding.offset)[:, encoding.used]
    valid = (X.min(1) >= LOWEST) & (X.max(1) <= HIGHEST) & X.any(1)
    if not valid.any():
        return None
    return Sample(index[valid], X[valid].astype(f"f{inputs.dtype.itemsize}"))

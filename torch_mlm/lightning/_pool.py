"""Strips of cubes in memory, from which batches are drawn."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mlm._io.image import Input
from torch_mlm._math.sample import scramble

TRAIN, VALIDATE, TEST = range(3)


class Strip(NamedTuple):
    item: Input
    rows: range

    @property
    def size(self) -> int:
        return len(self.rows) * self.item.columns


def read_strips(strips: list[Strip]) -> tuple[Tensor, Tensor]:
    """Reflectance (pixels, bands) in float32, with zeros in unused bands and masked pixels, and which are usable."""
    count, first = sum(strip.size for strip in strips), 0
    values, valid = np.zeros((count, strips[0].item.shape[-1]), "f4"), np.zeros(count, bool)
    try:
        for item, whole in strips:
            for rows in item.tiles(whole, 1 << 13):
                tile = item.read(rows)
                index, first = first + np.flatnonzero(tile.valid), first + len(tile.valid)
                values[index if item.encoding.used.all() else np.ix_(index, item.encoding.used)] = tile.X.numpy()
                valid[index] = True
    finally:
        strips[0].item.close()
    return torch.from_numpy(values), torch.from_numpy(valid)


class Pool:
    """Each pixel has a role for good, which follows from its place and the seed."""

    def __init__(self, strips: list[Strip], held_out: float, seed: int) -> None:
        self.strips, (self.values, self.valid) = strips, read_strips(strips)
        places = np.concatenate([np.arange(s.size) + s.rows.start * s.item.columns for s in strips])
        tickets = torch.from_numpy(scramble(places.astype(np.uint64) + np.uint64(1 + (seed << 40) % 2**63)) / 2.0**64)
        self._roles = ((tickets < held_out).long() + (tickets < held_out / 2)).where(self.valid, -1)
        self._members = [(self._roles == role).nonzero().flatten() for role in (TRAIN, VALIDATE, TEST)]
        self._starts = torch.tensor(np.cumsum([0, *(strip.size for strip in strips)]), device="cpu")
        self._sides = torch.tensor([(len(strip.rows), strip.item.columns) for strip in strips], device="cpu")

    def members(self, role: int) -> Tensor:
        """In a scene too small to have any of this role, all the usable pixels stand in."""
        return self._members[role] if len(self._members[role]) else self.valid.nonzero().flatten()

    def batch(self, centres: Tensor, size: int | None, role: int) -> tuple[Tensor, Tensor]:
        """Those pixels, or the patches round them. A pixel of another role is seen, but has no weight."""
        if size is not None:
            strip = torch.bucketize(centres, self._starts, right=True) - 1
            start, height, width, centre = (
                t.view(-1, 1, 1) for t in (self._starts[strip], *self._sides[strip].T.contiguous(), centres)
            )
            steps = torch.arange(size, device="cpu")
            rows = ((centre - start) // width - size // 2).clamp(min=0).minimum(height - size) + steps.unsqueeze(1)
            centres = (
                start + rows * width + ((centre - start) % width - size // 2).clamp(min=0).minimum(width - size) + steps
            )
        return self.values[centres], (
            self._roles[centres] == role if len(self._members[role]) else self.valid[centres]
        ).float()

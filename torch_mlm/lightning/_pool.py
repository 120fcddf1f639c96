"""Strips of cubes in memory, from which batches are drawn."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mlm._common.sample import scramble
from torch_mlm._io.image import Input

_PIXELS_READ_AT_ONCE = 1 << 13
_MASKED = -1  # In place of a role.


class Role(IntEnum):
    """What a pixel is used for."""

    TRAIN = 0
    VALIDATE = 1
    TEST = 2


class Strip(NamedTuple):
    """Whole rows of one cube."""

    item: Input
    rows: range

    @classmethod
    def whole(cls, item: Input) -> "Strip":
        return cls(item, range(item.rows))

    @property
    def size(self) -> int:
        """How many pixels it has."""
        return len(self.rows) * self.item.columns


class Pixels(NamedTuple):
    values: Tensor  # (..., bands): reflectance in float32, with zeros in unused bands and masked pixels
    valid: Tensor  # (...): which pixels are not masked

    def leading(self, shape: tuple[int, ...]) -> "Pixels":
        """The first of (n,) pixels, as an image of this shape."""
        count = int(np.prod(shape))
        return Pixels(self.values[:count].view(*shape, -1), self.valid[:count].view(shape))


def read_strips(strips: list[Strip]) -> Pixels:
    """The pixels of all the strips, one after another."""
    count = sum(strip.size for strip in strips)
    values = np.zeros((count, strips[0].item.shape[-1]), np.float32)
    valid = np.zeros(count, bool)
    start = 0
    try:
        for item, strip_rows in strips:
            used = item.encoding.used
            for rows in item.tiles(strip_rows, _PIXELS_READ_AT_ONCE):
                tile = item.read(rows)
                index = start + np.flatnonzero(tile.valid)
                values[index if used.all() else np.ix_(index, used)] = tile.X.numpy()
                valid[index] = True
                start += len(tile.valid)
    finally:
        strips[0].item.close()  # That closes whichever of the cubes is open.
    return Pixels(torch.from_numpy(values), torch.from_numpy(valid))


class Pool:
    """Strips that are in memory together. A pixel's role follows from its place and the seed, so it never changes."""

    def __init__(self, strips: list[Strip], held_out: float, seed: int) -> None:
        self.strips = strips
        self.pixels = read_strips(strips)
        self._roles = _draw_roles(strips, held_out, seed).where(self.pixels.valid, _MASKED)
        self._members = {role: (self._roles == role).nonzero().flatten() for role in Role}
        self._starts = torch.tensor(np.cumsum([0, *(strip.size for strip in strips)]), device="cpu")
        self._heights = torch.tensor([len(strip.rows) for strip in strips], device="cpu")
        self._widths = torch.tensor([strip.item.columns for strip in strips], device="cpu")

    def members(self, role: Role) -> Tensor:
        """The numbers of the pixels that have this role. In a scene too small to have any, all usable ones stand in."""
        return self._members[role] if len(self._members[role]) else self.pixels.valid.nonzero().flatten()

    def batch(self, centres: Tensor, patch_size: int | None, role: Role) -> tuple[Tensor, Tensor]:
        """Those pixels, or the patches round them, and their weights. A pixel of another role has no weight."""
        index = centres if patch_size is None else self._patches(centres, patch_size)
        counts = self._roles[index] == role if len(self._members[role]) else self.pixels.valid[index]
        return self.pixels.values[index], counts.float()

    def _patches(self, centres: Tensor, size: int) -> Tensor:
        """The pixels' numbers (n, size, size). Near an edge, a patch is shifted to stay within its strip."""
        centres = centres.contiguous().view(-1, 1, 1)
        strip = torch.bucketize(centres, self._starts, right=True) - 1
        start = self._starts[strip]
        width = self._widths[strip]
        top = ((centres - start) // width - size // 2).clamp(min=0).minimum(self._heights[strip] - size)
        left = ((centres - start) % width - size // 2).clamp(min=0).minimum(width - size)
        offsets = torch.arange(size, device="cpu")
        return start + (top + offsets.unsqueeze(1)) * width + left + offsets


def _draw_roles(strips: list[Strip], held_out: float, seed: int) -> Tensor:
    places = np.concatenate([strip.rows.start * strip.item.columns + np.arange(strip.size) for strip in strips])
    offset = np.uint64(1 + (seed << 40) % 2**63)  # No cube has 2⁴⁰ pixels, so seeds never share a draw.
    uniform = scramble(places.astype(np.uint64) + offset) / 2.0**64
    roles = np.select([uniform < held_out / 2, uniform < held_out], [Role.TEST, Role.VALIDATE], Role.TRAIN)
    return torch.from_numpy(roles)

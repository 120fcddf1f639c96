"""The cubes of a data module, cut into pools that fit the memory."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_mlm._common.errors import InputError
from torch_mlm._common.files import is_path
from torch_mlm._common.ranks import Ranks
from torch_mlm._common.sample import SIZE
from torch_mlm._io.image import Input, share_bands
from torch_mlm._io.reading import Reading
from torch_mlm.lightning._pool import Pixels, Pool, Strip, read_strips

_STRIPS_IN_POOL = 16  # A pool mixes about so many places, which keeps its batches typical of the scenes.
_BYTES_PER_VALUE = 4


class Cubes:
    """One cube or a list of them. If they need over `budget` bytes, two pools are held: a fixed and a passing one."""

    def __init__(
        self, source: Any, reading: Reading, budget: int, patch_size: int | None, held_out: float, seed: int
    ) -> None:
        self.reading = reading
        self.held_out = held_out
        self.seed = seed
        self.items = _inspect(source if _is_list_of_cubes(source) else [source], reading, patch_size)
        self.strips = [Strip.whole(item) for item in self.items]
        self.pool_count = 1
        room = budget // (_BYTES_PER_VALUE * self.items[0].shape[-1])  # in pixels
        if self.size > room:
            pool_size = room // 2
            self.strips = [strip for item in self.items for strip in _cut(item, pool_size, patch_size or 1)]
            self.pool_count = min(len(self.strips), math.ceil(self.size / max(pool_size, 1)))

    @property
    def size(self) -> int:
        """How many pixels there are, with the masked ones."""
        return sum(strip.size for strip in self.strips)

    @property
    def all_in_memory(self) -> bool:
        return self.pool_count == 1

    @property
    def are_scaled(self) -> bool:
        """Whether their stored values had to be scaled to become reflectance."""
        return self.reading.white is not None or any((item.encoding.gain != 1).any() for item in self.items)

    @cached_property
    def fixed(self) -> Pool:
        """All the pixels, or as many as a pool holds, from all over the scenes."""
        return Pool(self.strips[:: self.pool_count], self.held_out, self.seed)

    @cached_property
    def first(self) -> Pixels:
        """The whole of the first cube."""
        item = self.items[0]
        pixels = self.fixed.pixels if self.all_in_memory else read_strips([Strip.whole(item)])
        return pixels.leading(item.shape[:-1])

    def whole(self, number: int) -> Tensor:
        """The reflectance (..., bands) of one cube."""
        if number == 0:
            return self.first.values
        item = self.items[number]
        return read_strips([Strip.whole(item)]).values.view(item.shape)

    def pool(self, strip_numbers: Sequence[int]) -> Pool:
        """A pool of these strips. The fixed one stands in if it has them all, or if they are wholly masked."""
        if self.all_in_memory:
            return self.fixed
        pool = Pool([self.strips[number] for number in sorted(strip_numbers)], self.held_out, self.seed)
        return pool if pool.pixels.valid.any() else self.fixed

    def sample(self, most: int = SIZE) -> Tensor:
        """Evenly spaced usable pixels (n, bands)."""
        index = self.fixed.pixels.valid.nonzero().flatten()
        return self.fixed.pixels.values[index[:: len(index) // most + 1]]

    def shown(self) -> Pixels:
        """The image that callbacks see: the first cube, or its top strip if not all is in memory."""
        if self.all_in_memory:
            return self.first
        top = self.fixed.strips[0]
        return self.fixed.pixels.leading((len(top.rows), top.item.columns))


def cubes_of(data: Any) -> Cubes | None:
    """Those of a `CubeDataModule` of either flavour, or None for any other source of batches."""
    cubes = getattr(data, "cubes", None)
    return cubes if isinstance(cubes, Cubes) else None


def _is_list_of_cubes(source: Any) -> bool:
    """A list may also be one cube, written out as numbers."""
    if not isinstance(source, list | tuple) or len(source) == 0:
        return False
    return all(is_path(entry) or getattr(entry, "ndim", 0) > 1 for entry in source)


def _inspect(sources: Sequence[Any], reading: Reading, patch_size: int | None) -> list[Input]:
    opened: dict[Any, Any] = {}
    items = [Input(source, reading, opened) for source in sources]
    try:
        for item in items:
            item.inspect(Ranks(False))
            item.probed = None  # Those pixels have shown the scale, and would now only take memory.
            item.dtype = torch.float32
            is_image = len(item.shape) == 3
            if patch_size is not None and not (is_image and 1 <= patch_size <= min(item.shape[:2])):
                raise InputError(f"Patches of size {patch_size} do not fit a cube of shape {item.shape}.")
    finally:
        items[0].close()  # That closes whichever of the cubes is open.
    share_bands(items)
    return items


def _cut(item: Input, pool_size: int, least_rows: int) -> list[Strip]:
    """Strips of nearly equal height."""
    height = max(pool_size // _STRIPS_IN_POOL // item.columns, least_rows)
    count = max(1, item.rows // height)
    return [Strip(item, range(item.rows * i // count, item.rows * (i + 1) // count)) for i in range(count)]

"""The cubes of a data module, cut into pools that fit the memory, and how a trained network reads further ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torch_mlm._common.errors import InputError
from torch_mlm._common.files import is_path
from torch_mlm._common.options import Source
from torch_mlm._common.ranks import Ranks
from torch_mlm._common.sample import SIZE, scramble
from torch_mlm._common.tensors import BRIGHTEST_TYPICAL, as_tensor
from torch_mlm._io.cubes.labelled import is_labelled
from torch_mlm._io.image import Input, settle_together, share_bands
from torch_mlm._io.reading import Reading
from torch_mlm._results.archive import Content

_PIXELS_READ_AT_ONCE = 1 << 13
_VALUES_MAPPED_AT_ONCE = 1 << 22
_MASKED = -1  # In place of a purpose.
_STRIPS_IN_POOL = 16  # A pool mixes about so many places, which keeps its batches typical of the scenes.
_BYTES_PER_VALUE = 4
_BRIGHT_QUANTILE = 0.9  # Of the pixels' peaks: high enough to pass over water and borders, and below any glints.


class Purpose(IntEnum):
    """What a pixel is used for."""

    TRAIN = 0
    VALIDATE = 1
    TEST = 2


class _CubeRows(NamedTuple):
    """Whole rows of one cube."""

    item: Input
    rows: range

    @classmethod
    def whole(cls, item: Input) -> "_CubeRows":
        return cls(item, range(item.rows))

    @property
    def size(self) -> int:
        """How many pixels it has."""
        return len(self.rows) * self.item.columns


class MaskedPixels(NamedTuple):
    """Pixels with their mask."""

    values: Tensor  # (..., bands): reflectance in float32, with zeros in unused bands and masked pixels
    valid: Tensor  # (...): which pixels are not masked

    def leading(self, shape: tuple[int, ...]) -> "MaskedPixels":
        """The first of (n,) pixels, as an image of this shape."""
        count = int(np.prod(shape))
        return MaskedPixels(self.values[:count].view(*shape, -1), self.valid[:count].view(shape))


def _read_strips(strips: list[_CubeRows]) -> MaskedPixels:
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
    return MaskedPixels(torch.from_numpy(values), torch.from_numpy(valid))


class Pool:
    """Strips that are in memory together. A pixel's place and the seed give its purpose, which never changes."""

    def __init__(self, strips: list[_CubeRows], held_out: float, seed: int) -> None:
        self.strips = strips
        self.pixels = _read_strips(strips)
        self._purposes = _draw_purposes(strips, held_out, seed).where(self.pixels.valid, _MASKED)
        self._members = {purpose: (self._purposes == purpose).nonzero().flatten() for purpose in Purpose}
        self._starts = torch.tensor(np.cumsum([0, *(strip.size for strip in strips)]), device="cpu")
        self._heights = torch.tensor([len(strip.rows) for strip in strips], device="cpu")
        self._widths = torch.tensor([strip.item.columns for strip in strips], device="cpu")

    def members(self, purpose: Purpose) -> Tensor:
        """The numbers of the pixels with this purpose. In a scene too small to have any, all usable ones stand in."""
        return self._members[purpose] if len(self._members[purpose]) else self.pixels.valid.nonzero().flatten()

    def batch(self, centres: Tensor, patch_size: int | None, purpose: Purpose) -> tuple[Tensor, Tensor]:
        """Those pixels, or the patches round them, and their weights. A pixel of another purpose has no weight."""
        index = centres if patch_size is None else self._patches(centres, patch_size)
        counts = self._purposes[index] == purpose if len(self._members[purpose]) else self.pixels.valid[index]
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


def _draw_purposes(strips: list[_CubeRows], held_out: float, seed: int) -> Tensor:
    places = np.concatenate([strip.rows.start * strip.item.columns + np.arange(strip.size) for strip in strips])
    offset = np.uint64(1 + (seed << 40) % 2**63)  # No cube has 2⁴⁰ pixels, so seeds never share a draw.
    uniform = scramble(places.astype(np.uint64) + offset) / 2.0**64
    purposes = np.select([uniform < held_out / 2, uniform < held_out], [Purpose.TEST, Purpose.VALIDATE], Purpose.TRAIN)
    return torch.from_numpy(purposes)


class TrainingSet:
    """One cube or a list of them. If they need over `budget` bytes, two pools are held: a fixed and a passing one."""

    def __init__(
        self, source: Source, reading: Reading, budget: int, patch_size: int | None, held_out: float, seed: int
    ) -> None:
        self.reading = reading
        self.held_out = held_out
        self.seed = seed
        self.sources = source if _is_list_of_cubes(source) else [source]
        self.items = _inspect(self.sources, reading, patch_size)
        self.strips = [_CubeRows.whole(item) for item in self.items]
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
    def first(self) -> MaskedPixels:
        """The whole of the first cube."""
        item = self.items[0]
        pixels = self.fixed.pixels if self.all_in_memory else _read_strips([_CubeRows.whole(item)])
        return pixels.leading(item.shape[:-1])

    def whole(self, number: int) -> Tensor:
        """The reflectance (..., bands) of one cube."""
        if number == 0:
            return self.first.values
        item = self.items[number]
        return _read_strips([_CubeRows.whole(item)]).values.view(item.shape)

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

    def shown(self) -> Iterator[tuple[int, MaskedPixels]]:
        """What callbacks see: the strips of the first cube that stay in memory, each after its first pixel's number."""
        values, valid = self.fixed.pixels
        start = 0
        for item, rows in self.fixed.strips:
            if item is not self.items[0]:
                return
            yield (
                rows.start * item.columns,
                MaskedPixels(values[start:], valid[start:]).leading((len(rows), item.columns)),
            )
            start += len(rows) * item.columns


def cubes_of(data: object) -> TrainingSet | None:
    """Those of a `CubeDataModule` of either flavour, or None for any other source of batches."""
    cubes = getattr(data, "cubes", None)
    return cubes if isinstance(cubes, TrainingSet) else None


def _is_list_of_cubes(source: object) -> TypeGuard[Sequence[Source]]:
    """A list may also be one cube, written out as numbers."""
    if not isinstance(source, list | tuple) or len(source) == 0:
        return False
    return all(is_path(entry) or getattr(entry, "ndim", 0) > 1 for entry in source)


def _inspect(sources: Sequence[Source], reading: Reading, patch_size: int | None) -> list[Input]:
    opened: dict[Any, Any] = {}
    items = [Input(source, reading, opened) for source in sources]
    try:
        for item in items:
            item.examine(Ranks(False))
            is_image = len(item.shape) == 3
            if patch_size is not None and not (is_image and 1 <= patch_size <= min(item.shape[:2])):
                raise InputError(f"Patches of size {patch_size} do not fit a cube of shape {item.shape}.")
    finally:
        items[0].close()  # That closes whichever of the cubes is open.
    settle_together(items)
    for item in items:
        item.probed = None  # Those pixels have shown the scale, and would now only take memory.
        item.dtype = torch.float32
    share_bands(items)
    return items


def _cut(item: Input, pool_size: int, least_rows: int) -> list[_CubeRows]:
    """Strips of nearly equal height."""
    height = max(pool_size // _STRIPS_IN_POOL // item.columns, least_rows)
    count = max(1, item.rows // height)
    return [_CubeRows(item, range(item.rows * i // count, item.rows * (i + 1) // count)) for i in range(count)]


@dataclass
class Habits:
    """How a network's training cubes were read. It reads a new cube in the same way."""

    settings: dict[str, Any] = field(default_factory=dict)  # The fields of `Reading` that were set.
    were_scaled: bool = False

    @classmethod
    def of(cls, cubes: TrainingSet) -> "Habits":
        """Their mask is left out, since it is of them alone."""
        settings = {name: value for name, value in vars(cubes.reading).items() if value is not None and name != "mask"}
        return cls(settings, cubes.are_scaled)

    def content(self) -> Content:
        """As text, numbers and lists, which load from a checkpoint with `weights_only=True`."""
        values = self.settings | {"stored": self.were_scaled}
        return {
            name: str(value) if is_path(value) else torch.as_tensor(value).tolist() for name, value in values.items()
        }

    @classmethod
    def from_content(cls, content: Content) -> "Habits":
        settings = dict(content)
        were_scaled = settings.pop("stored", False)
        return cls(settings, were_scaled)

    def apply_to(self, cube: Source, bands: int) -> bool:
        """They do not to an array that is reflectance (..., bands) already."""
        if is_path(cube) or is_labelled(cube):
            return True
        if not (self.were_scaled or "band_axis" in self.settings or "offset" in self.settings):
            return False
        values = as_tensor(cube)
        if values.shape[-1:] != (bands,):
            return True
        if not self.were_scaled:
            return False
        peaks = values.nan_to_num(0).amax(-1).flatten().sort().values
        return bool(peaks[int(_BRIGHT_QUANTILE * len(peaks))] > BRIGHTEST_TYPICAL)


def in_strips(cube: Source, reading: Reading, context: int, work: Callable[[Tensor], Tensor]) -> Tensor:
    """`work` on the cube's reflectance, strip by strip, each with `context` more rows to either side.

    `work` takes (rows, columns, bands) to (rows, columns, k), and the answer is (..., k) on the CPU.
    """
    parts = []
    with closing(Input(cube, reading, {})) as item:
        item.inspect(Ranks(False))
        for rows in item.tiles(range(item.rows), _VALUES_MAPPED_AT_ONCE // item.shape[-1]):
            padded = range(max(rows.start - context, 0), min(rows.stop + context, item.rows))
            image = _read_strips([_CubeRows(item, padded)]).values.view(len(padded), item.columns, -1)
            above = rows.start - padded.start
            parts.append(work(image)[above : above + len(rows)].cpu())
    return torch.cat(parts).view(*item.shape[:-1], -1)

"""Cubes as batches of pixels or patches."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torch_mlm._io.image import Input, Reading, share_bands
from torch_mlm._math.sample import SIZE
from torch_mlm._math.tensors import host_default
from torch_mlm._paths import is_path
from torch_mlm._ranks import Ranks
from torch_mlm._sizes import DEFAULT_MEMORY, to_bytes
from torch_mlm.lightning._pool import TEST, TRAIN, VALIDATE, Pool, Strip, read_strips

from ._flavour import LightningDataModule

_STRIPS = 16  # Parts of the scenes that are in memory together, where not all fit.


class _Batches(IterableDataset[tuple[Tensor, Tensor]]):
    """Lightning leaves such a dataset as it is, so each rank draws its own batches here."""

    def __init__(self, count: int, draw: Callable[[int], tuple[Tensor, Tensor]]) -> None:
        self._count, self._draw = count, draw

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return map(self._draw, range(self._count))


class CubeDataModule(LightningDataModule):
    """Batches (spectra, weights) of one cube or several. A masked pixel has zeros for both.

    Args:
        cube: an array, a tensor, a DataArray or a path, read as `unmix` reads it, or a list of them.
        patch_size: None gives pixels (batch, bands). A size gives patches (batch, size, size, bands).
        batch_size: on each rank. By default, about 256 pixels.
        held_out: the share of the pixels that are never trained on. Half validate, and half test.
        memory: cubes that need more than half of this are read in shuffled strips, again in each epoch.
        reading: `scale`, `mask`, `bands` and the other settings by which `unmix` reads a cube.

    `data.cube` (..., bands) is the whole of the first cube as reflectance, with zeros in unused bands, and
    `data.valid` (...) its mask.

    >>> spectra, weights = next(iter(CubeDataModule(torch.rand(20, 20, 30), patch_size=8).train_dataloader()))
    >>> spectra.shape, weights.shape
    (torch.Size([4, 8, 8, 30]), torch.Size([4, 8, 8]))
    """

    @host_default()
    def __init__(
        self,
        cube: Any,
        patch_size: int | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        *,
        held_out: float = 0.1,
        memory: int | str = DEFAULT_MEMORY,
        **reading: Any,
    ) -> None:
        super().__init__()
        self.reading = Reading(**reading)
        if not 0 <= held_out < 1 or (self.reading.scale is not None and not self.reading.scale > 0):
            raise ValueError("held_out must be from 0 to below 1, and scale above 0.")
        self.patch_size, self.seed, self.held_out = patch_size, seed, held_out
        self.batch_size = batch_size or max(1, 256 // (patch_size or 1) ** 2)
        several = (
            isinstance(cube, list | tuple)
            and len(cube) > 0
            and all(is_path(c) or getattr(c, "ndim", 0) > 1 for c in cube)
        )
        opened: dict[Any, Any] = {}
        self._items = [Input(source, self.reading, opened) for source in (cube if several else [cube])]
        try:
            for item in self._items:
                item.inspect(Ranks(False))
                item.probed, item.dtype = None, torch.float32
                if patch_size is not None and (len(item.shape) != 3 or not 1 <= patch_size <= min(item.shape[:2])):
                    raise ValueError(f"Patches of size {patch_size} do not fit a cube of shape {item.shape}.")
        finally:
            self._items[0].close()
        share_bands(self._items)
        self._strips, self._pools = self._cut(to_bytes(memory) // 2 // (4 * self._items[0].shape[-1]))
        self._drawn = 0  # Training batches so far, which is all that resuming needs.
        self._current: tuple[tuple[int, int], Pool, Tensor] | None = None

    def _cut(self, room: int) -> tuple[list[Strip], int]:
        """The strips, and how many pools they make."""
        whole = [Strip(item, range(item.rows)) for item in self._items]
        if sum(strip.size for strip in whole) <= room:
            return whole, 1
        strips = []
        for item in self._items:
            count = max(1, item.rows // max(room // 2 // _STRIPS // item.columns, self.patch_size or 1))
            strips += [Strip(item, range(item.rows * i // count, item.rows * (i + 1) // count)) for i in range(count)]
        return strips, min(len(strips), math.ceil(sum(strip.size for strip in strips) / max(room // 2, 1)))

    @cached_property
    def _fixed(self) -> Pool:
        """All the pixels, or as many as a pool holds, from all over the scenes."""
        return Pool(self._strips[:: self._pools], self.held_out, self.seed)

    @cached_property
    def _first(self) -> tuple[Tensor, Tensor]:
        whole = Strip(item := self._items[0], range(item.rows))
        values, valid = (self._fixed.values, self._fixed.valid) if self._pools == 1 else read_strips([whole])
        return values[: whole.size].view(item.shape), valid[: whole.size].view(item.shape[:-1])

    @property
    def cube(self) -> Tensor:
        return self._first[0]

    @property
    def valid(self) -> Tensor:
        return self._first[1]

    def _sample(self, most: int = SIZE) -> Tensor:
        index = self._fixed.valid.nonzero().flatten()
        return self._fixed.values[index[:: len(index) // most + 1]]

    def _shown(self) -> tuple[Tensor, Tensor]:
        """The image that callbacks see, with its mask: the first cube, or its top where it is streamed."""
        if self._pools == 1:
            return self._first
        (item, rows), size = self._fixed.strips[0], self._fixed.strips[0].size
        return self._fixed.values[:size].view(len(rows), item.columns, -1), self._fixed.valid[:size].view(len(rows), -1)

    @property
    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    @cached_property
    def _items_in_epoch(self) -> int:
        pixels = int(self._fixed.valid.sum()) if self._pools == 1 else sum(strip.size for strip in self._strips)
        return -(-pixels // (self.patch_size or 1) ** 2)

    def _shuffled(self, count: int, *keys: int) -> Tensor:
        return torch.from_numpy(np.random.default_rng([self.seed, *keys]).permutation(count))

    def _train_batch(self, count: int) -> tuple[Tensor, Tensor]:
        (epoch, number), (rank, ranks) = divmod(self._drawn, count), self._place
        self._drawn, turn = self._drawn + 1, number * self._pools // count
        if self._current is None or self._current[0] != (epoch, turn):
            self._current, own = None, self._shuffled(len(self._strips), epoch)[turn :: self._pools].sort().values
            pool = self._fixed if self._pools == 1 else Pool([self._strips[i] for i in own], self.held_out, self.seed)
            pool = pool if pool.valid.any() else self._fixed
            self._current = (
                (epoch, turn),
                pool,
                pool.members(TRAIN)[self._shuffled(len(pool.members(TRAIN)), epoch, turn)],
            )
        _, pool, order = self._current
        places = (number * ranks + rank) * self.batch_size + torch.arange(
            min(self.batch_size, len(order)), device="cpu"
        )
        return pool.batch(order[places % len(order)], self.patch_size, TRAIN)

    def train_dataloader(self) -> DataLoader[Any]:
        """Over all the ranks, an epoch has as many pixels as the cubes have usable ones."""
        count = -(-self._items_in_epoch // (self.batch_size * self._place[1]))
        return DataLoader(_Batches(count, lambda _: self._train_batch(count)), None, generator=torch.Generator())

    def _held(self, role: int) -> DataLoader[Any]:
        """The same at every call, and on every rank."""
        members = self._fixed.members(role)
        most = max(SIZE // 4 // (self.patch_size or 1) ** 2, 1)
        parts = members[:: len(members) // most + 1].split(4 * self.batch_size)
        return DataLoader(
            _Batches(len(parts), lambda i: self._fixed.batch(parts[i], self.patch_size, role)),
            None,
            generator=torch.Generator(),
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return self._held(VALIDATE)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held(TEST)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Each whole cube as one batch. `MultilinearAutoencoder.unmix` reads a large one in strips."""

        def whole(number: int) -> Tensor:
            item = self._items[number]
            return read_strips([Strip(item, range(item.rows))])[0].view(item.shape) if number else self.cube

        return DataLoader(range(len(self._items)), None, collate_fn=whole)  # type: ignore[arg-type]

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]

"""Cubes as batches of pixels or patches."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torch_mlm._common.errors import InputError
from torch_mlm._common.options import DEFAULT_MEMORY, Source, size_in_bytes
from torch_mlm._common.tensors import host_default
from torch_mlm._io.reading import Reading
from torch_mlm.lightning._cubes import Pool, Purpose, TrainingSet

from ._bases import LightningDataModule

_PIXELS_IN_BATCH = 256
_PIXELS_EVALUATED = 4096  # In a validation or a test. They fix the loss to a few percent, and keep an epoch short.
_EVALUATION_BATCHES = 4  # So many training batches make one of validation, which keeps nothing for gradients.

_Loader = DataLoader[tuple[Tensor, Tensor]]


class _Turn(NamedTuple):
    """The part of an epoch that trains on one pool."""

    epoch: int
    number: int
    pool: Pool
    order: Tensor  # the pool's training pixels, shuffled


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
        cube: Source,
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
        if not 0 <= held_out < 1:
            raise InputError(f"held_out is {held_out}. It must be from 0 to below 1.")
        self.patch_size = patch_size
        self.batch_size = batch_size or max(1, _PIXELS_IN_BATCH // self._pixels_in_patch)
        self.seed = seed
        self.held_out = held_out
        self.cubes = TrainingSet(cube, self.reading, size_in_bytes(memory) // 2, patch_size, held_out, seed)
        self._drawn = 0  # Training batches so far, which is all that resuming needs.
        self._turn: _Turn | None = None

    @property
    def cube(self) -> Tensor:
        return self.cubes.first.values

    @property
    def valid(self) -> Tensor:
        return self.cubes.first.valid

    def train_dataloader(self) -> _Loader:
        """Over all the ranks, an epoch has as many pixels as the cubes have usable ones."""
        count = math.ceil(self._patches_in_epoch / (self.batch_size * self._ranks))
        return _loader(count, lambda _: self._next_training_batch(count))

    def val_dataloader(self) -> _Loader:
        return self._held_out_loader(Purpose.VALIDATE)

    def test_dataloader(self) -> _Loader:
        return self._held_out_loader(Purpose.TEST)

    def predict_dataloader(self) -> DataLoader[Tensor]:
        """Each whole cube as one batch. `MultilinearAutoencoder.unmix` reads a large one in strips."""
        numbers = range(len(self.cubes.items))
        return DataLoader(numbers, batch_size=None, collate_fn=self.cubes.whole)  # type: ignore[arg-type]

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._drawn = state_dict["drawn"]

    @property
    def _rank(self) -> int:
        return self.trainer.global_rank if self.trainer else 0

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @property
    def _pixels_in_patch(self) -> int:
        """A lone pixel counts as a patch of one."""
        return (self.patch_size or 1) ** 2

    @cached_property
    def _patches_in_epoch(self) -> int:
        """If the cubes are not all in memory, it is unknown how many pixels are masked, and all are counted."""
        pixels = int(self.cubes.fixed.pixels.valid.sum()) if self.cubes.all_in_memory else self.cubes.size
        return math.ceil(pixels / self._pixels_in_patch)

    def _next_training_batch(self, batches_in_epoch: int) -> tuple[Tensor, Tensor]:
        """It follows from the seed, the rank and the count so far, so a resumed fit draws what an unbroken one does."""
        epoch, batch = divmod(self._drawn, batches_in_epoch)
        self._drawn += 1
        turn = self._turn_at(epoch, batch * self.cubes.pool_count // batches_in_epoch)
        first = (batch * self._ranks + self._rank) * self.batch_size
        places = first + torch.arange(min(self.batch_size, len(turn.order)), device="cpu")
        return turn.pool.batch(turn.order[places % len(turn.order)], self.patch_size, Purpose.TRAIN)

    def _turn_at(self, epoch: int, number: int) -> _Turn:
        """Each epoch deals the strips out to its turns anew."""
        if self._turn is None or (self._turn.epoch, self._turn.number) != (epoch, number):
            self._turn = None  # The last pool must go before the next is read.
            strips = self._permutation(len(self.cubes.strips), epoch)
            pool = self.cubes.pool(strips[number :: self.cubes.pool_count].tolist())
            members = pool.members(Purpose.TRAIN)
            self._turn = _Turn(epoch, number, pool, members[self._permutation(len(members), epoch, number)])
        return self._turn

    def _permutation(self, count: int, *keys: int) -> Tensor:
        return torch.from_numpy(np.random.default_rng([self.seed, *keys]).permutation(count))

    def _held_out_loader(self, purpose: Purpose) -> _Loader:
        """The same batches at every call, and on every rank."""
        pool = self.cubes.fixed
        members = pool.members(purpose)
        most = max(_PIXELS_EVALUATED // self._pixels_in_patch, 1)
        centres = members[:: len(members) // most + 1].split(_EVALUATION_BATCHES * self.batch_size)
        return _loader(len(centres), lambda number: pool.batch(centres[number], self.patch_size, purpose))


class _Batches(IterableDataset[tuple[Tensor, Tensor]]):
    """Lightning adds no sampler to such a dataset, so each rank draws its own batches here."""

    def __init__(self, count: int, draw: Callable[[int], tuple[Tensor, Tensor]]) -> None:
        self._count = count
        self._draw = draw

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return map(self._draw, range(self._count))


def _loader(count: int, draw: Callable[[int], tuple[Tensor, Tensor]]) -> _Loader:
    """With a generator of its own, it leaves torch's random state alone."""
    return DataLoader(_Batches(count, draw), batch_size=None, generator=torch.Generator())

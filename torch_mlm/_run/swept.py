"""A run's cubes as the paper's solver sweeps them: in memory where the budget allows, and else from the disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.image import Input
from .._methods.records import Block
from .._results.archive import Content, pack, unpack
from .._solvers.problem import Convergence
from .inputs import Inputs
from .maps import on_device
from .workspace import DESCENT, CannotResume, Workspace

_BETWEEN_CHECKPOINTS = 4e9  # Values swept by each rank: a few seconds' work.


class SweptState:
    """Each pixel's A and P, side by side in one array for each cube.

    There are two slots, which take turns, so that a crash always leaves one whole. `slot` is the one that holds them.
    """

    def __init__(self, inputs: Inputs, space: Workspace, m: int, slot: int | None) -> None:
        self._inputs = inputs
        self._space = space
        self._m = m
        self.slot = slot

    @property
    def spare(self) -> int:
        return 1 if self.slot == 0 else 0

    def array(self, item: Input, slot: int | None) -> Any:
        name = f"state-{self._inputs.all.index(item)}-{slot}"
        dtype = f"f{self._inputs.dtype.itemsize}"
        return self._space.array(None, name, (item.rows * item.columns,), (self._m + 1,), dtype)

    def require(self) -> None:
        """On resuming: an array that has gone missing would be read as zeros."""
        for item in self._inputs.good:
            path = self.array(item, self.slot).path
            if (None, path.stem) in self._space.new:
                path.unlink()
                raise CannotResume(
                    f"{path} is missing or cut short, so the run cannot be resumed. Run it again into a new folder."
                )

    def pieces(self, item: Input) -> None:
        return None

    def unknowns(self, item: Input, rows: range, convergence: Convergence | None = None) -> Tensor:
        """(pixels, m + 1), also where the model has no P."""
        return torch.from_numpy(self.array(item, self.slot)[rows.start * item.columns : rows.stop * item.columns])


@dataclass
class _KeptRows:
    """One of this rank's, with whatever the budget lets it keep between sweeps."""

    item: Input
    rows: range
    valid: Tensor | slice | None = None  # which of its pixels are swept
    X: Tensor | None = None
    A: Tensor | None = None
    P: Tensor | None = None
    is_started: bool = False  # whether A and P hold its state

    @property
    def pixels(self) -> int:
        return len(self.rows) * self.item.columns


class SweptScene:
    """The `Sweepable` of a run. With `may_exceed_budget`, a cube that is in memory already is kept there whole."""

    def __init__(self, inputs: Inputs, space: Workspace, device: torch.device, may_exceed_budget: bool) -> None:
        self.ranks = inputs.ranks
        self.device = device
        self._inputs = inputs
        self._space = space
        self._is_resident = may_exceed_budget and len(inputs.good) == 1 and inputs.first.cube.resident
        self._slot: int | None = None
        self._has_swept = False

    def recall(self) -> Content | None:
        saved = self.ranks.first(lambda: self._space.fetch(DESCENT))
        if saved is None:
            return None
        checkpoint = unpack(saved)
        self._slot = checkpoint["slot"]
        return checkpoint["progress"]

    def begin(self, m: int, lift: Callable[[Tensor], Tensor], start: Callable[[Tensor], Block]) -> None:
        inputs = self._inputs
        self._lift = lift
        self._start = start
        self.state = SweptState(inputs, self._space, m, self._slot)
        self.ranks.first(self._open_state)

        own_pixels = inputs.pixels / self.ranks.size
        own_values = own_pixels * int(inputs.used.sum())
        size = inputs.dtype.itemsize
        self._keeps_pixels = self._is_resident or own_values * size <= inputs.budget / 2
        state_fits = own_pixels * (m + 1) * size <= inputs.budget / 4
        self._keeps_state = self._keeps_pixels or state_fits or self._space.root is None
        self._sweeps_between = max(1, int(_BETWEEN_CHECKPOINTS / own_values)) if self._keeps_pixels else 1

        tile_pixels = inputs.tile_pixels(8 * (m + 2), on_gpu=self.device.type != "cpu")
        self._tiles = [
            _KeptRows(item, rows) for item in inputs.good for rows in item.tiles(inputs.own_rows(item), tile_pixels)
        ]
        if self._keeps_state:
            # What outlives a tile is made before any is read. Made between them, it keeps their memory from reuse.
            like = on_device(torch.empty(0, dtype=inputs.dtype), self.device)
            for tile in self._tiles:
                tile.A = like.new_empty(tile.pixels, m)
                tile.P = like.new_empty(tile.pixels)

    def _open_state(self) -> None:
        """One rank creates the files, before any writes to them."""
        if self.state.slot is not None:
            self.state.require()
        if self._space.root is not None:
            for item in self._inputs.good:
                self.state.array(item, 0)
                self.state.array(item, 1)

    def blocks(self) -> Iterator[Block]:
        self._has_swept = True
        for tile in self._tiles:
            block = self._load(tile)
            yield block
            if not self._keeps_state:
                self._store(tile, block.A, block.P)
                tile.valid = None

    def _load(self, tile: _KeptRows) -> Block:
        X = self._read(tile) if tile.X is None else tile.X
        if tile.A is None or tile.P is None:
            return self._stored_or_first(tile, X)
        if not tile.is_started:
            first = self._stored_or_first(tile, X)
            tile.A = tile.A[: len(X)].copy_(first.A)
            tile.P = tile.P[: len(X)].copy_(first.P)
            tile.is_started = True
        return Block(X, tile.A, tile.P)

    def _read(self, tile: _KeptRows) -> Tensor:
        read = tile.item.read(tile.rows)
        X = on_device(self._lift(read.X), self.device)
        tile.valid = slice(None) if read.valid.all() else torch.from_numpy(read.valid)
        tile.X = X if self._keeps_pixels else None
        return X

    def _stored_or_first(self, tile: _KeptRows, X: Tensor) -> Block:
        if self.state.slot is None:
            return self._start(X)
        z = self.state.unknowns(tile.item, tile.rows)[tile.valid]
        return Block(X, z[:, :-1].to(X.device, copy=True).contiguous(), z[:, -1].to(X.device, copy=True).contiguous())

    def _store(self, tile: _KeptRows, A: Tensor, P: Tensor) -> None:
        """Into the spare slot."""
        z = torch.zeros(tile.pixels, A.shape[1] + 1, dtype=A.dtype)
        z[tile.valid] = torch.cat([A, P.unsqueeze(1)], 1).cpu()
        first_value = tile.rows.start * tile.item.columns * z.shape[1]
        self.state.array(tile.item, self.state.spare).write(first_value, np.asarray(z))

    def checkpoint(self, sweeps: int, progress: Callable[[], Content]) -> None:
        if self._space.root is not None and sweeps % self._sweeps_between == 0:
            self.finish()
            self.ranks.first(lambda: self._space.keep(DESCENT, pack({"slot": self.state.slot, "progress": progress()})))

    def finish(self) -> None:
        """Make the spare slot hold the present A and P, on every rank, and switch to it."""
        self.ranks.each(self._store_all)
        self.state.slot = self.state.spare

    def _store_all(self) -> None:
        if not self._has_swept:  # With max_steps=0, the maps are the first guess.
            for _ in self.blocks():
                pass
        for tile in self._tiles:
            if tile.A is not None and tile.P is not None:
                self._store(tile, tile.A, tile.P)

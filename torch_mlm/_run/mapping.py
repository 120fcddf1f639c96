"""Filling one cube's maps, tile by tile."""

import math
from collections import Counter
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._io.image import Input
from .._kernels.compile import can_fuse, serial_torch
from .._layers import MANY
from .._solve.problem import Convergence
from .descent import state_array
from .mapper import Mapper
from .preview import Preview
from .progress import Progress
from .verdict import tally
from .workspace import Workspace


class Maps:
    """One cube's arrays. `folder` is its result's place in the workspace."""

    def __init__(self, mapper: Mapper, space: Workspace, item: Input, folder: str) -> None:
        self.mapper, self.space, self.item, self.folder, self.job = mapper, space, item, folder, mapper.job
        self.number, tails = self.job.inputs.all.index(item), mapper.tails()
        layers = sum(math.prod(min(size, 2 * MANY) for size in tail) for tail in tails.values())
        self.preview = Preview(item.rows, item.columns, self.job.inputs.used, item.wavelengths, layers)
        self.shapes = {name: (item.shape[:-1], tail) for name, tail in tails.items()} | self.preview.shapes

    @property
    def arrays(self) -> dict[str, Any]:
        types = dict.fromkeys(self.preview.shapes, "f2") | {"unexplained": "?"}
        usual = f"f{self.job.inputs.dtype.itemsize}"
        return {
            name: self.space.array(self.folder, name, image, tail, types.get(name, usual))
            for name, (image, tail) in self.shapes.items()
        }

    def prepare(self) -> np.ndarray:
        """Create the arrays, on one rank. Returns which rows are done."""
        done = np.zeros(self.item.rows, bool)
        if any((self.folder, name) in self.space.new for name in self.arrays):
            self.space.forget(self.number)
        for rows, _ in self.space.done(self.number):
            done[rows.start : rows.stop] = True
        return done

    def counts(self) -> Counter[str]:
        return sum((Counter(mark["counts"]) for _, mark in self.space.done(self.number)), Counter())

    def convergence(self) -> Convergence:
        """Of all the cube's pixels."""
        convergence = Convergence()
        for _, mark in self.space.done(self.number):
            convergence.add(**mark["convergence"])
        return convergence

    def unknowns_at(self, index: np.ndarray) -> Tensor:
        """z of the pixels with these rising numbers, as the maps hold it."""
        names, size, parts = ("abundances", *self.mapper.model.unknowns), self.mapper.tile_pixels, []
        for start in np.unique(index // size) * size:
            here = index[(index >= start) & (index < start + size)] - start
            parts.append(
                np.concatenate([self.arrays[n][start : start + size][here].reshape(len(here), -1) for n in names], 1)
            )
        return torch.from_numpy(np.concatenate(parts))

    def share(self, done: np.ndarray) -> list[range]:
        """What is left for this rank, in the pieces that are marked as done."""
        if self.job.settings.smoothness:
            strips = self.mapper.smoother.strips(self.item)
            return [strips[i] for i in self.job.ranks.share(len(strips)) if not done[strips[i].start]]
        mine = self.job.share(self.item)
        edges = np.flatnonzero(np.diff(np.concatenate([[0], ~done[mine.start : mine.stop], [0]]))) + mine.start
        return [rows for run in edges.reshape(-1, 2) for rows in self.item.tiles(range(*run), self.mapper.tile_pixels)]

    def fill(self, pieces: list[range], progress: Progress) -> None:
        # Where the kernels do the work, torch's idle threads would spin on the cores that they need.
        fused = not (self.job.is_curved or self.mapper.cover) and can_fuse(self.mapper.E)
        with serial_torch() if fused else nullcontext():
            self._fill_pieces(pieces, progress)

    def _fill_pieces(self, pieces: list[range], progress: Progress) -> None:
        for piece in pieces:
            convergence, counts, width = Convergence(), Counter[str](), self.item.columns
            z = self._solved(piece, convergence)
            for rows in self.item.tiles(piece, self.mapper.tile_pixels):
                first = (rows.start - piece.start) * width
                counts += self._fill(rows, None if z is None else z[first : first + len(rows) * width], convergence)
            self.space.mark(self.number, piece, {"counts": counts, "convergence": vars(convergence)})
            progress.advance(len(piece) * width)

    def _solved(self, rows: range, convergence: Convergence) -> Tensor | None:
        """The unknowns of these rows' pixels, where they do not come from each pixel alone."""
        if (slot := self.mapper.learned.slot) is not None:
            state = state_array(self.job, self.space, self.item, self.mapper.m, slot)
            z = torch.from_numpy(state[rows.start * self.item.columns : rows.stop * self.item.columns])
            return z[:, : self.mapper.m + len(self.mapper.model.unknowns)]
        prior = self.mapper.learned.prior
        return None if prior is None else self.mapper.smoother.solve(self.item, rows, prior, convergence)

    def _fill(self, rows: range, z: Tensor | None, convergence: Convergence) -> Counter[str]:
        tile, arrays = self.item.read(rows), self.arrays
        z = z if z is None else z[torch.from_numpy(tile.valid)]
        found = self.mapper.maps(tile.X, z, convergence) if len(tile.X) else {}
        for name, tail in self.mapper.tails().items():
            if found and tile.valid.all():
                values = found[name].cpu().numpy()
            else:
                values = np.full((len(tile.valid), *tail), 0 if name == "unexplained" else np.nan)
                if found:
                    values[tile.valid] = found[name].cpu().numpy()
            arrays[name].write(rows.start * self.item.columns * math.prod(tail), values)
        self.preview.write(arrays, rows, tile)
        return tile.counts + tally(found, tile.valid, rows, self.item) if found else tile.counts

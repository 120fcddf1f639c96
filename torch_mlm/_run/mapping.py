"""Filling one cube's maps, tile by tile."""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .descent import state_array
from .fitter import Fitter
from .inputs import Input
from .preview import Preview
from .progress import Progress
from .workspace import Workspace


class Maps:
    """One cube's arrays. `folder` is its result's place in the workspace."""

    def __init__(self, fitter: Fitter, space: Workspace, item: Input, folder: str) -> None:
        self.fitter, self.space, self.item, self.folder, self.job = fitter, space, item, folder, fitter.job
        self.number, tails = self.job.inputs.all.index(item), fitter.tails()
        layers = sum(math.prod(tail) for tail in tails.values())
        self.preview = Preview(item.rows, item.columns, self.job.inputs.used, item.wavelengths, layers)
        self.shapes = {name: (item.shape[:-1], tail) for name, tail in tails.items()} | self.preview.shapes

    @property
    def arrays(self) -> dict[str, Any]:
        size = self.job.inputs.dtype.itemsize
        return {
            name: self.space.array(self.folder, name, image, tail, "f2" if name in self.preview.shapes else f"f{size}")
            for name, (image, tail) in self.shapes.items()
        }

    def prepare(self) -> np.ndarray:
        """Create the arrays, on one rank. Returns which rows are done."""
        done = np.zeros(self.item.rows, bool)
        if self.arrays:
            for rows, _ in self.space.done(self.number):
                done[rows.start : rows.stop] = True
        return done

    def counts(self) -> Counter[str]:
        return sum((counts for _, counts in self.space.done(self.number)), Counter())

    def share(self, done: np.ndarray) -> list[range]:
        """What is left for this rank, in the pieces that are marked as done."""
        if self.job.settings.smoothness:
            strips = self.fitter.smoother.strips(self.item)
            return [strips[i] for i in self.job.ranks.share(len(strips)) if not done[strips[i].start]]
        mine = self.job.share(self.item)
        edges = np.flatnonzero(np.diff(np.concatenate([[0], ~done[mine.start : mine.stop], [0]]))) + mine.start
        return [rows for run in edges.reshape(-1, 2) for rows in self.item.tiles(range(*run), self.fitter.tile_pixels)]

    def fill(self, pieces: list[range], progress: Progress) -> None:
        for piece in pieces:
            z, counts, width = self._solved(piece), Counter[str](), self.item.columns
            for rows in self.item.tiles(piece, self.fitter.tile_pixels):
                first = (rows.start - piece.start) * width
                counts += self._fill(rows, None if z is None else z[first : first + len(rows) * width])
            self.space.mark(self.number, piece, counts)
            progress.advance(len(piece) * width)

    def _solved(self, rows: range) -> Tensor | None:
        """The unknowns of these rows' pixels, where they do not come from each pixel alone."""
        if (slot := self.fitter.learned.slot) is not None:
            state = state_array(self.job, self.space, self.item, self.fitter.m, slot)
            return torch.from_numpy(state[rows.start * self.item.columns : rows.stop * self.item.columns])
        prior = self.fitter.learned.prior
        return None if prior is None else self.fitter.smoother.solve(self.item, rows, prior)

    def _fill(self, rows: range, z: Tensor | None) -> Counter[str]:
        tile, arrays = self.item.read(rows, count=True), self.arrays
        found = self.fitter.maps(tile.X, z if z is None else z[torch.from_numpy(tile.valid)]) if len(tile.X) else {}
        for name, tail in self.fitter.tails().items():
            values = np.full((len(tile.valid), *tail), np.nan, f"f{tile.X.element_size()}")
            if found:
                values[slice(None) if tile.valid.all() else tile.valid] = found[name].cpu().numpy()
            arrays[name].write(rows.start * self.item.columns * math.prod(tail), values)
        self.preview.write(arrays, rows, tile)
        uses = (found["abundances"] > 0.1).sum(0).tolist() if found else []
        return tile.counts + Counter({f"holds {k}": count for k, count in enumerate(uses)})

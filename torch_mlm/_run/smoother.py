"""Smoothing an image in overlapping blocks. They depend on neither the budget nor the ranks, so no result does."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._io.image import Input, cut
from .._solve.problem import Convergence, Fit
from .._spatial.balance import HALO, smooth
from .._spatial.field import Field, Prior
from .._spatial.prior import choose_prior, differences
from .job import Job

_BLOCK_BYTES = 150_000_000


def _with_halo(core: range, length: int) -> tuple[range, slice]:
    """The wider range, and where the core lies in it."""
    whole = range(max(core.start - HALO, 0), min(core.stop + HALO, length))
    return whole, slice(core.start - whole.start, core.stop - whole.start)


class Smoother:
    """`fit` gives the loss of some pixels in units of their noise, at given unknowns or else at the optimum."""

    def __init__(self, job: Job, m: int, fit: Callable[[Tensor, Tensor | None, Convergence | None], Fit]) -> None:
        self.job, self.m, self.fit, self.bounds = job, m, fit, job.model.bounds(m)
        self.k = self.bounds.shape[1]
        self._pixel_bytes = 4 * self.k * (2 * self.k + 16) + 60 * self.k + 100  # Two matrices, and some vectors.
        self._kept: tuple[Any, Field] | None = None
        self._convergence = Convergence()  # Of the last core to be solved.

    def strips(self, item: Input) -> list[range]:
        """The rows that one rank finishes together."""
        square = math.isqrt(_BLOCK_BYTES // self._pixel_bytes) - 2 * HALO
        tallest = min(max(min(square, 6_000_000 // (item.columns * self.k)), 2 * HALO), 256)
        return list(cut(range(item.rows), tallest))

    def _blocks(self, item: Input) -> list[range]:
        """The columns of a strip that are solved together."""
        height = min(len(self.strips(item)[0]) + 2 * HALO, item.rows)
        widest = _BLOCK_BYTES // (height * self._pixel_bytes)
        count = 1 if widest >= item.columns else -(-item.columns // max(widest - 2 * HALO, 2 * HALO))
        return list(cut(range(item.columns), -(-item.columns // count)))

    def _field(
        self, item: Input, rows: range, columns: range, core: tuple[range, range], around: Tensor | None
    ) -> Field:
        """Each pixel's own fit, round its optimum by default. The `core` is the part that is not halo."""
        if self._kept and self._kept[0] == (item, rows, columns, core):
            field, self._kept = self._kept[1], None
            return field
        self._convergence = Convergence() if around is None else self._convergence
        k, n, self._kept = self.k, len(rows) * len(columns), None
        z, H, g = self.bounds.new_zeros(n, k), torch.zeros(n, k, k, dtype=torch.float32), self.bounds.new_zeros(n, k)
        valid = torch.zeros(n, dtype=torch.bool, device=z.device)
        for part in item.tiles(rows, self.job.tile_pixels(self.m)):
            tile = item.read(part)
            row, column = divmod(tile.valid.nonzero()[0], item.columns)
            row += part.start
            inside = (column >= columns.start) & (column < columns.stop)
            own = (row >= core[0].start) & (row < core[0].stop) & (column >= core[1].start) & (column < core[1].stop)
            place = (row - rows.start) * len(columns) + column - columns.start
            for some, convergence in (
                ((own, self._convergence), (inside & ~own, None)) if around is None else ((inside, None),)
            ):
                if some.any():
                    at = torch.from_numpy(place[some]).to(z.device)
                    X = tile.X if some.all() else tile.X[torch.from_numpy(some)]
                    fit = self.fit(X, None if around is None else around.flatten(0, 1)[at], convergence)
                    z[at], H[at], g[at], valid[at] = fit.z.to(z), fit.H.to(H), fit.g.to(z), True
        z, H, g, valid = (t.unflatten(0, (len(rows), len(columns))) for t in (z, H, g, valid))
        return Field(z, H, g, valid, self.bounds, self.m)

    def choose_prior(self) -> Tensor:
        """From the middles of a few strips, each measured by the rank that owns it."""
        ranks, inputs = self.job.ranks, self.job.inputs
        every = [(item, i) for item in inputs.good for i in range(len(self.strips(item)))]
        picked, found = every[len(every) // 8 :: -(-len(every) // 4)], []

        def measure(item: Input, i: int) -> list[dict[tuple[int, int], Tensor]]:
            if i not in ranks.share(len(strips := self.strips(item))):
                return []
            margin = 0 if len(strips) == 1 else max(len(strips[i]) - max(32, 10_000 // item.columns), 0) // 2
            rows, samples = range(strips[i].start + margin, strips[i].stop - margin), []
            for columns in (blocks := self._blocks(item)):
                # A small image is measured whole, and need not be solved again.
                key = item, rows, columns, (rows, columns)
                self._kept = key, self._field(*key, None)
                sample = differences(self._kept[1], -(-1000 // len(blocks)))
                samples.append({key: values.cpu() for key, values in sample.items()})
            return samples

        for item, i in picked:
            parts = inputs.attempt(item, partial(ranks.each, partial(measure, item, i)))
            found += [sample for part in parts or [] for sample in part]
        if not found:
            raise ValueError(f"No part of the cubes could be read. {next(iter(inputs.failed.values()))}")
        return torch.stack(choose_prior(found, self.m, self.job.settings.smoothness))

    def solve(self, item: Input, strip: range, prior: Tensor, convergence: Convergence) -> Tensor:
        """z (pixels, k) of a strip. Each block is solved with a halo of its neighbours."""
        rows, down = _with_halo(strip, item.rows)
        z = self.bounds.new_empty(len(strip), item.columns, self.k)
        for block in self._blocks(item):
            columns, across = _with_halo(block, item.columns)
            expand = partial(self._field, item, rows, columns, (strip, block))
            z[:, block.start : block.stop] = smooth(expand, Prior(*prior))[down, across]
            convergence.add(**vars(self._convergence))
        return z.flatten(0, 1)

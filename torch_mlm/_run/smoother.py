"""Smoothing an image in overlapping blocks. They depend on neither the budget nor the ranks, so no result does."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError
from .._io.image import Input, cut
from .._methods.blend.method import ModelWeighing
from .._methods.inversion import Inversion
from .._solvers.problem import Convergence
from .._solvers.spatial import HALO, Differences, Field, Prior, choose_prior, sample_differences, smooth
from .inputs import Inputs

_BLOCK_BYTES = 150_000_000
_STRIP_VALUES = 6_000_000  # The unknowns of a whole strip are held until it is mapped.
_TALLEST_STRIP = 256  # rows. A strip is also what a resumed run has to do again.

# The prior is measured on the middle rows of a few strips.
_MEASURED_STRIPS = 4
_MEASURED_PIXELS = 10_000
_FEWEST_MEASURED_ROWS = 32
_MEASURED_DIFFERENCES = 1000


class _Window(NamedTuple):
    rows: range
    columns: range

    def holds(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        in_rows = (row >= self.rows.start) & (row < self.rows.stop)
        return in_rows & (column >= self.columns.start) & (column < self.columns.stop)


class _LoneFits(NamedTuple):
    """A block whose pixels have each been solved alone. Its `core` is the part that is not halo."""

    item: Input
    block: _Window
    core: _Window
    field: Field
    convergence: Convergence  # of the core's pixels


def _with_halo(core: range, length: int) -> tuple[range, slice]:
    """The wider range, and where the core lies in it."""
    whole = range(max(core.start - HALO, 0), min(core.stop + HALO, length))
    return whole, slice(core.start - whole.start, core.stop - whole.start)


class Smoother:
    """The `JointSolution` under the method's spatial prior."""

    def __init__(self, method: Inversion, inputs: Inputs) -> None:
        self._method = method
        self._inputs = inputs
        self._bounds = method.model.bounds(method.m)
        self._k = k = self._bounds.shape[1]
        self._pixel_bytes = 4 * k * (2 * k + 16) + 60 * k + 100  # Two matrices, and some vectors.
        self._is_quadratic = isinstance(method, ModelWeighing) and not method.blend.is_plain
        self._measured: _LoneFits | None = None

    def pieces(self, item: Input) -> list[range]:
        """The strips of rows that one rank finishes together."""
        side_of_square = math.isqrt(_BLOCK_BYTES // self._pixel_bytes) - 2 * HALO
        affordable = min(side_of_square, _STRIP_VALUES // (item.columns * self._k))
        return list(cut(range(item.rows), min(max(affordable, 2 * HALO), _TALLEST_STRIP)))

    def _blocks(self, item: Input) -> list[range]:
        """The columns of a strip that are solved together."""
        height = min(len(self.pieces(item)[0]) + 2 * HALO, item.rows)
        widest = _BLOCK_BYTES // (height * self._pixel_bytes)
        count = 1 if widest >= item.columns else math.ceil(item.columns / max(widest - 2 * HALO, 2 * HALO))
        return list(cut(range(item.columns), math.ceil(item.columns / count)))

    def choose_prior(self) -> Tensor:
        """From a few strips of all the cubes, each measured by the rank that owns it."""
        inputs = self._inputs
        strips = [(item, number) for item in inputs.in_fixed_order for number in range(len(self.pieces(item)))]
        spacing = math.ceil(len(strips) / _MEASURED_STRIPS)
        samples = []
        for item, number in strips[len(strips) // (2 * _MEASURED_STRIPS) :: spacing]:
            for own in inputs.each_rank(item, partial(self._measure, item, number)):
                samples += own
        if not samples:
            raise InputError(f"No part of the cubes could be read. {next(iter(inputs.failed.values()))}")
        return torch.stack(choose_prior(samples, self._method.m, self._method.options.smoothness or 0))

    def _measure(self, item: Input, number: int) -> list[Differences]:
        strips = self.pieces(item)
        if number not in self._inputs.ranks.share(len(strips)):
            return []
        rows = strips[number]
        if len(strips) > 1:
            wanted = max(_FEWEST_MEASURED_ROWS, _MEASURED_PIXELS // item.columns)
            margin = max(len(rows) - wanted, 0) // 2
            rows = range(rows.start + margin, rows.stop - margin)
        blocks = self._blocks(item)
        samples = []
        for columns in blocks:
            block = _Window(rows, columns)
            self._measured = self._solve_alone(item, block, block)
            sample = sample_differences(self._measured.field, math.ceil(_MEASURED_DIFFERENCES / len(blocks)))
            samples.append({key: values.cpu() for key, values in sample.items()})
        return samples

    def unknowns(self, item: Input, rows: range, convergence: Convergence) -> Tensor:
        """Of a strip. Each of its blocks is solved with a halo of its neighbours."""
        assert self._method.prior is not None
        prior = Prior(*self._method.prior.cpu().double())
        rows_with_halo, core_rows = _with_halo(rows, item.rows)
        z = self._bounds.new_empty(len(rows), item.columns, self._k)
        for columns in self._blocks(item):
            columns_with_halo, core_columns = _with_halo(columns, item.columns)
            block = _Window(rows_with_halo, columns_with_halo)
            smoothed = self._smooth(item, block, _Window(rows, columns), prior, convergence)
            z[:, columns.start : columns.stop] = smoothed[core_rows, core_columns]
        return z.flatten(0, 1)

    def _smooth(self, item: Input, block: _Window, core: _Window, prior: Prior, convergence: Convergence) -> Tensor:
        def first_field() -> Field:
            solved = self._solve_alone(item, block, core)
            convergence.add(**vars(solved.convergence))
            return solved.field

        if self._is_quadratic:  # The pixels need not be read and solved again.
            field = first_field()
            return smooth(lambda z: field if z is None else field.moved_to(z), prior)
        return smooth(lambda z: first_field() if z is None else self._field(item, block, core, z, None), prior)

    def _solve_alone(self, item: Input, block: _Window, core: _Window) -> _LoneFits:
        # A small image has been solved whole to measure the prior. Any other field must go before the next is made.
        if self._measured and self._measured[:3] == (item, block, core):
            solved, self._measured = self._measured, None
            return solved
        self._measured = None
        convergence = Convergence()
        return _LoneFits(item, block, core, self._field(item, block, core, None, convergence), convergence)

    def _field(
        self, item: Input, block: _Window, core: _Window, around: Tensor | None, convergence: Convergence | None
    ) -> Field:
        """`convergence` is told only of the core's pixels, so that no pixel counts twice."""
        shape = len(block.rows), len(block.columns)
        field = Field(
            z=self._bounds.new_zeros(*shape, self._k),
            H=torch.zeros(*shape, self._k, self._k, dtype=torch.float32),
            g=self._bounds.new_zeros(*shape, self._k),
            valid=torch.zeros(shape, dtype=torch.bool),
            bounds=self._bounds,
            m=self._method.m,
        )

        def fit(X: Tensor, row: np.ndarray, column: np.ndarray, some: np.ndarray, told: Convergence | None) -> None:
            if not some.any():
                return
            at = torch.from_numpy(row[some] - block.rows.start), torch.from_numpy(column[some] - block.columns.start)
            pixels = X if some.all() else X[torch.from_numpy(some)]
            found = self._method.likelihood(pixels, None if around is None else around[at], told)
            field.z[at] = found.z.to(field.z)
            field.H[at] = found.H.to(field.H)
            field.g[at] = found.g.to(field.g)
            field.valid[at] = True

        for rows in item.tiles(block.rows, self._inputs.tile_pixels(self._method.bytes_per_pixel)):
            tile = item.read(rows)
            row, column = np.divmod(np.flatnonzero(tile.valid) + rows.start * item.columns, item.columns)
            inside = block.holds(row, column)
            counted = core.holds(row, column) if convergence else np.zeros_like(inside)
            fit(tile.X, row, column, counted, convergence)
            fit(tile.X, row, column, inside & ~counted, None)
        return field

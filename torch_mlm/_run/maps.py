"""The map step: tiles go through a fitted method, into one cube's arrays. It does not know which method that is."""

import math
import threading
from dataclasses import asdict
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._common.progress import Progress
from .._common.tensors import widest
from .._export.layers import MANY
from .._io.image import Input
from .._methods.base import Method
from .._solvers.backend import compiles
from .._solvers.problem import Convergence
from .._solvers.threads import side_by_side
from .drift import Drift
from .inputs import Inputs
from .preview import Preview
from .tally import Tally, tally_tile
from .workspace import Workspace

_MOST_TILES_AT_ONCE = 4  # The memory budget has room for so many.
_TILES_TO_A_THREAD = 3


def tile_pixels(inputs: Inputs, method: Method, device: torch.device) -> int:
    return inputs.tile_pixels(method.bytes_per_pixel, on_gpu=device.type != "cpu")


def on_device(values: Tensor, device: torch.device) -> Tensor:
    """In a type that the device has."""
    return values.to(device, widest(device) if values.dtype == torch.float64 else None)


class JointSolution(Protocol):
    """The unknowns of pixels that are not solved one by one, as smoothing and the paper's solver give them."""

    def pieces(self, item: Input) -> list[range] | None:
        """The runs of rows that must each be solved as a whole, or None if any rows can be."""

    def unknowns(self, item: Input, rows: range, convergence: Convergence) -> Tensor:
        """z (pixels, k) of all the pixels in these rows, masked ones too."""


class Solved(NamedTuple):
    """Pixels that were mapped already. A scene that has no others is not solved again."""

    X: Tensor
    maps: dict[str, Tensor]
    convergence: Convergence


class Maps:
    """One cube's arrays. `folder` is its result's place in the workspace."""

    def __init__(
        self,
        method: Method,
        item: Input,
        inputs: Inputs,
        space: Workspace,
        device: torch.device,
        joint: JointSolution | None = None,
        solved: Solved | None = None,
        drift: Drift | None = None,
    ) -> None:
        self.method = method
        self.item = item
        self.drift = drift
        self.folder = inputs.folders[item]
        self._inputs = inputs
        self._space = space
        self._device = device
        self._joint = joint
        self._solved = solved
        self._files = threading.Lock()  # No reader or writer of files is made for two threads at once.
        self._number = inputs.all.index(item)
        self._tile_pixels = tile_pixels(inputs, method, device)
        self._outputs = method.outputs()
        # The report shows only the most abundant of very many endmembers.
        layers = sum(math.prod(min(size, 2 * MANY) for size in shape) for shape in self._outputs.values())
        self.preview = Preview(item, inputs.used, layers)
        # Each array's shape, as that of its image and that of one pixel.
        self.shapes = {name: (item.shape[:-1], shape) for name, shape in self._outputs.items()} | self.preview.shapes

    @property
    def arrays(self) -> dict[str, Any]:
        """Each with its pixels in one axis."""
        usual_type = f"f{self._inputs.dtype.itemsize}"
        other_types = dict.fromkeys(self.preview.shapes, "f2") | {"unexplained": "?"}
        return {
            name: self._space.array(self.folder, name, image, at_pixel, other_types.get(name, usual_type))
            for name, (image, at_pixel) in self.shapes.items()
        }

    def prepare(self) -> np.ndarray:
        """Create the arrays, on one rank. Returns which rows an earlier run has done."""
        if any((self.folder, name) in self._space.new for name in self.arrays):
            self._space.forget(self._number)
        done = np.zeros(self.item.rows, bool)
        for rows, _ in self._space.done(self._number):
            done[rows.start : rows.stop] = True
        return done

    def share(self, done: np.ndarray) -> list[range]:
        """What is left for this rank, in the pieces that will be marked as done."""
        if self._joint and (pieces := self._joint.pieces(self.item)):
            own = [pieces[number] for number in self._inputs.ranks.share(len(pieces))]
            return [rows for rows in own if not done[rows.start]]
        own_rows = self._inputs.own_rows(self.item)
        to_do = ~done[own_rows.start : own_rows.stop]
        runs = np.flatnonzero(np.diff(to_do, prepend=False, append=False)).reshape(-1, 2) + own_rows.start
        return [rows for start, stop in runs for rows in self.item.tiles(range(start, stop), self._tile_pixels)]

    def fill(self, pieces: list[range], progress: Progress) -> None:
        @torch.no_grad()
        def fill_one(piece: range) -> None:
            self._fill_piece(piece)
            with self._files:
                progress.advance(len(piece) * self.item.columns)

        if self.method.works_in_kernels and compiles(self._device):
            # One tile is read and written while the kernels work on another. A few tiles could not share that evenly.
            side_by_side(fill_one, pieces, min(_MOST_TILES_AT_ONCE, len(pieces) // _TILES_TO_A_THREAD))
        else:
            for piece in pieces:
                fill_one(piece)

    def _fill_piece(self, piece: range) -> None:
        convergence = Convergence()
        tally = Tally()
        z = self._joint.unknowns(self.item, piece, convergence) if self._joint else None
        for rows in self.item.tiles(piece, self._tile_pixels):
            first = (rows.start - piece.start) * self.item.columns
            own_z = None if z is None else z[first : first + len(rows) * self.item.columns]
            tally.add(self._fill(rows, own_z, convergence))
        with self._files:
            self._space.mark(self._number, piece, {"tally": tally.plain(), "convergence": vars(convergence)})

    def _fill(self, rows: range, z: Tensor | None, convergence: Convergence) -> Tally:
        with self._files:
            tile = self.item.read(rows)
        maps = {}
        if z is None and self._solved and torch.equal(self._solved.X, tile.X):
            maps = self._solved.maps
            convergence.add(**asdict(self._solved.convergence))
        elif len(tile.X):
            if z is not None:
                z = on_device(z[torch.from_numpy(tile.valid)], self._device)
            maps = self.method(on_device(tile.X, self._device), z, convergence)
        whole = {
            name: _with_masked(maps.get(name), tile.valid, shape, 0 if name == "unexplained" else np.nan)
            for name, shape in self._outputs.items()
        }
        if self.drift:
            dates = np.array(rows) * len(self.drift.errors) // self.item.rows
            self.drift.widen(whole, dates.repeat(self.item.columns), self.method)
        with self._files:
            arrays = self.arrays
            for name, shape in self._outputs.items():
                arrays[name].write(rows.start * self.item.columns * math.prod(shape), whole[name])
            self.preview.write(arrays, rows, tile)
        return tally_tile(maps, tile, rows, self.item)

    def tally(self) -> Tally:
        """Of all the cube's pixels, whichever rank or run has mapped them."""
        tally = Tally()
        for _, mark in self._space.done(self._number):
            tally.add(Tally.from_plain(mark["tally"]))
        return tally

    def convergence(self) -> Convergence:
        """Likewise."""
        convergence = Convergence()
        for _, mark in self._space.done(self._number):
            convergence.add(**mark["convergence"])
        return convergence


def _with_masked(values: Tensor | None, valid: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """From the values of a tile's valid pixels, which are None if it has none, to those of all its pixels."""
    if values is not None and valid.all():
        return values.cpu().numpy()
    whole = np.full((len(valid), *shape), fill)
    if values is not None:
        whole[valid] = values.cpu().numpy()
    return whole

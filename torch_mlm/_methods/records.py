"""What a method is told, and what it tells of its fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._common.ranks import Ranks
from .._common.remarks import Remarks
from .._io.libraries.load import Library
from .._results.archive import Content
from .._results.calibration import Calibration
from .._results.manifest import HistoryEntry, Table
from .._solvers.optimizers.base import Status


class Block(NamedTuple):
    """Some pixels, with their present abundances and probabilities."""

    X: Tensor
    A: Tensor
    P: Tensor


class Sweepable(Protocol):
    """This rank's pixels, block by block. It keeps their A and P from one sweep to the next, and through a crash."""

    ranks: Ranks
    device: torch.device

    def recall(self) -> Content | None:
        """What the last checkpoint of an interrupted run was given."""

    def begin(self, m: int, lift: Callable[[Tensor], Tensor], start: Callable[[Tensor], Block]) -> None:
        """`lift` turns reflectance into the solver's X, and `start` gives X its first A and P."""

    def blocks(self) -> Iterator[Block]:
        """One sweep. Whatever is written into a block's A and P is kept."""

    def checkpoint(self, sweeps: int, progress: Callable[[], Content]) -> None:
        """Save A, P and the solver's `progress`, if it is time to."""

    def finish(self) -> None:
        """Keep A and P for the maps."""


@dataclass(frozen=True)
class Bands:
    """All the bands of the cube that a method is fitted on. The method works on the `used` ones."""

    used: np.ndarray
    left_out: np.ndarray  # The unused bands that hold data, but that the user or the given spectra left out.
    wavelengths: np.ndarray | None = None  # nm
    widths: np.ndarray | None = None
    names: list[str] | None = None
    shift: float = 0.0  # The bands lie so many nm beyond the `wavelengths` that the cube states.

    @property
    def count(self) -> int:
        """How many are used."""
        return int(self.used.sum())

    @property
    def used_wavelengths(self) -> np.ndarray | None:
        return None if self.wavelengths is None else self.wavelengths[self.used] + self.shift

    def widen(self, values: Tensor) -> np.ndarray:
        """From (n, used bands) to (n, all bands), by interpolation."""
        rows = values.detach().cpu().double().numpy()
        if self.used.all():
            return rows.copy()
        axis = np.arange(len(self.used)) if self.wavelengths is None else self.wavelengths
        order = axis[self.used].argsort()
        wide = np.stack([np.interp(axis, axis[self.used][order], row[order]) for row in rows])
        wide[:, self.used] = rows
        return wide


@dataclass
class Materials:
    """What is known of each endmember beside its spectrum."""

    names: list[str] = field(default_factory=list)
    classes: list[str] | None = None
    held: int = 0  # So many leading endmembers were given, and not learned.
    unused_bands: np.ndarray | None = None  # (held, unused bands): the given values there, NaN where there were none
    library_index: list[int] | None = None  # Their rows in a library from which they were selected.
    matches: Table | None = None  # How each learned endmember compares with `names_from`.

    @property
    def class_names(self) -> list[str]:
        return list(dict.fromkeys(self.classes or ()))

    def subset(self, rows: list[int]) -> "Materials":
        """Of given spectra."""
        return Materials(
            names=[self.names[row] for row in rows],
            classes=self.classes and [self.classes[row] for row in rows],
            held=len(rows),
            unused_bands=None if self.unused_bands is None else self.unused_bands[rows],
            library_index=rows,
        )


@dataclass
class Given:
    """What a method has to learn from, beside its sample of the pixels."""

    spectra: Tensor  # (known and then starts, used bands) in float64, rounded to the pixels' `dtype`
    unclipped: Tensor  # The same, but with values above 1 as they were given.
    known: Materials
    count: int | None  # of endmembers; None if it is to be estimated
    dtype: torch.dtype
    names_from: Library | None = None  # on the used bands
    calibration: Calibration | None = None
    blend: Content | None = None  # the content of one that was learned before
    scene: Sweepable | None = None  # for a method that reads every pixel again and again
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def is_complete(self) -> bool:
        """Whether every endmember is known."""
        return self.count is not None and self.count <= self.known.held


@dataclass
class Account:
    """How a fit went, for the result to tell."""

    kind: str = "given"  # Where the endmembers came from.
    reason: str = "The spectra were given."
    status: Status | None = None  # None where the mapped pixels alone decide it.
    history: list[HistoryEntry] = field(default_factory=list)
    evidence: dict[str, Table] = field(default_factory=dict)
    remarks: Remarks = field(default_factory=Remarks)
    signal: float = 0.0  # The pixels' root mean square.
    floor: float = 0.0  # The RMSE that noise alone would leave.
    error: float | None = None  # How far a typical fraction may be off, if the method can tell.


class Sampling(NamedTuple):
    """The sample that a method wants."""

    size: int
    probed: int = 0  # If above 0, so many of the pixels that were read to learn the cube's scale will do instead.
    distinct: bool = False  # A repeated pixel counts once.
    sweeps: bool = False  # It also reads `Given.scene`, which all ranks must do together.

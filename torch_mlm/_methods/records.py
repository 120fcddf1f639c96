"""What a method is told, and what it tells of its fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._common.ranks import Ranks
from .._io.libraries.load import Library
from .._results.calibration import Calibration


class Block(NamedTuple):
    """Some pixels, with their present abundances and probabilities."""

    X: Tensor
    A: Tensor
    P: Tensor


class Sweepable(Protocol):
    """This rank's pixels, block by block. It keeps their A and P from one sweep to the next, and through a crash."""

    ranks: Ranks
    device: torch.device

    def recall(self) -> dict[str, Any] | None:
        """What the last checkpoint of an interrupted run was given."""

    def begin(self, m: int, lift: Callable[[Tensor], Tensor], start: Callable[[Tensor], Block]) -> None:
        """`lift` turns reflectance into the solver's X, and `start` gives X its first A and P."""

    def blocks(self) -> Iterator[Block]:
        """One sweep. Whatever is written into a block's A and P is kept."""

    def checkpoint(self, sweeps: int, progress: Callable[[], dict[str, Any]]) -> None:
        """Save A, P and the solver's `progress`, if it is time to."""

    def finish(self) -> None:
        """Keep A and P for the maps."""


@dataclass(frozen=True)
class Options:
    """The settings of `unmix` that steer a method, and that are plain values. An unmixer's file holds them."""

    method: str = "auto"
    adapt: bool | None = None
    finder: str = "auto"
    select: int | str | None = None
    max_per_pixel: int | None = None
    chooses_model: bool = False
    leaves_model_open: bool = False
    hapke: tuple[float, float] | None = None
    illumination: bool = False
    negative_probability: bool = False
    max_steps: int | None = None
    tol: float | None = None
    smoothness: float | str = 0.0
    uncertainty: bool = False
    confidence: float = 0.9
    weight_bands: bool | None = None
    seed: int = 0

    @classmethod
    def of(cls, settings: Any) -> "Options":
        return cls(**{option.name: getattr(settings, option.name) for option in fields(cls)})

    @property
    def needs_noise(self) -> bool:
        return bool(self.uncertainty or self.smoothness or self.weight_bands)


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
    matches: list[dict[str, Any]] | None = None  # How each learned endmember compares with `names_from`.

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
    blend: dict[str, Any] | None = None  # the content of one that was learned before
    scene: Sweepable | None = None  # for a method that reads every pixel again and again
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        """Whether every endmember is known."""
        return self.count is not None and self.count <= self.known.held


@dataclass
class Account:
    """How a fit went, for the result to tell."""

    kind: str = "given"  # Where the endmembers came from.
    reason: str = "The spectra were given."
    status: str | None = None  # A value of `Status`, or None where the mapped pixels alone decide it.
    history: list[dict[str, Any]] = field(default_factory=list)
    evidence: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)  # Sentences for the verdict.
    signal: float = 0.0  # The pixels' root mean square.
    floor: float = 0.0  # The RMSE that noise alone would leave.
    error: float | None = None  # How far a typical fraction may be off, if the method can tell.


class Sampling(NamedTuple):
    """The sample that a method wants."""

    size: int
    probed: int = 0  # If above 0, so many of the pixels that were read to learn the cube's scale will do instead.
    distinct: bool = False  # A repeated pixel counts once.
    sweeps: bool = False  # It also reads `Given.scene`, which all ranks must do together.

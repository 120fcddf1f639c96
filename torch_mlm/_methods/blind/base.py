"""What a finder is given, what it must do, and what it returns."""

from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..._common.geometry import principal_axes
from ..._common.remarks import Level, Remarks, sentences
from ..._models import Physics
from ..._results.archive import Content
from ..._results.manifest import Table
from ..._solvers.noise import Noise
from .affine_fit import AffineFit
from .even import by_region, components, drawn, room

_T = TypeVar("_T")


class Flat(NamedTuple):
    """The pixels' mean and their first m − 1 principal axes."""

    mean: Tensor  # (bands,)
    axes: Tensor  # (bands, m − 1)
    scatter: float  # the pixels' deviation across the flat, in the direction where it is largest

    @classmethod
    def through(cls, X: Tensor, m: int) -> "Flat":
        mean = X.mean(0)
        centred = X - mean
        axes = principal_axes(centred.T @ centred, m)
        return cls(mean, axes[:, : m - 1], float((centred @ axes[:, -1]).std(correction=0)))

    def coordinates(self, spectra: Tensor) -> Tensor:
        """(n, bands) -> (n, m), of which the first is always 1."""
        return torch.nn.functional.pad(spectra @ self.axes - self.mean @ self.axes, (1, 0), value=1.0)

    def spectra(self, coordinates: Tensor) -> Tensor:
        return self.mean + coordinates[:, 1:] @ self.axes.T


class Interim(NamedTuple):
    """How far a search has come, for those who watch it."""

    stage: str
    E: Tensor
    loss: float  # the mean squared misfit per pixel


Stages = Generator[Interim, None, _T]  # Work that yields its steps, and then returns a result.


class SearchTask(NamedTuple):
    """Find m endmembers. Rows of `given` start the first ones, and `held` of them stay as they are."""

    m: int
    given: Tensor
    held: int
    model: Physics
    generator: torch.Generator
    tol: float

    def with_held(self, E: Tensor) -> Tensor:
        """E, with the held spectra in its first rows."""
        return torch.cat([self.given[: self.held], E[self.held :]])


@dataclass
class FoundSpectra:
    """A finder's answer."""

    E: Tensor
    kind: str  # the finder's name
    loss: float
    flat: bool = False  # whether P was held at 0 during the search
    spikes: Tensor | None = None  # of a simplex: the prior weight of each material's absence
    remarks: Remarks = field(default_factory=Remarks)
    reason: str = ""
    candidates: Table = field(default_factory=list)
    rivals: list[Tensor] = field(default_factory=list)  # other endmembers, which describe the scene about as well
    dark: bool = False  # whether E's last row is the mean of a heap of dark pixels, and not the finder's

    def content(self) -> Content:
        """As a checkpoint stores it, in values that load with `weights_only`."""
        fields = {name: value for name, value in vars(self).items() if name != "remarks"}
        return fields | {
            "warnings": sentences(self.remarks, Level.WARNING),
            "notes": sentences(self.remarks, Level.NOTE),
        }

    @classmethod
    def from_content(cls, content: Content) -> "FoundSpectra":
        fields = dict(content)
        remarks = Remarks()
        remarks.warn(*fields.pop("warnings", ()))
        remarks.note(*fields.pop("notes", ()))
        return cls(**fields, remarks=remarks)


@dataclass
class Survey:
    """What the competing finders start from."""

    X: Tensor  # the pixels, shuffled and without the outliers, in float64
    unusual: Tensor  # rows of X, those furthest from the rest first
    outliers: int  # how many pixels were left out as faults or outliers
    affine: AffineFit  # of some of the pixels, none of which stands out
    noise: Noise  # that this fit leaves
    task: SearchTask
    _drafts: dict["Finder", FoundSpectra] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._points = components(self.X, self.task.m)
        self.weights = by_region(self._points)

    @cached_property
    def room(self) -> Tensor:
        """(n,): the volume that each pixel has to itself, among pixels that are drawn by the `weights`."""
        return room(self._points, self.weights)

    def even(self, count: int) -> Tensor:
        """At most so many distinct pixels, among which a common cover counts for no more than a rare one."""
        return self.X[drawn(self.weights, count).unique()]

    def draft(self, finder: "Finder") -> FoundSpectra:
        """Made once, since one finder may start from another's."""
        if finder not in self._drafts:
            self._drafts[finder] = finder.draft(self)
        return self._drafts[finder]


class Finder(Protocol):
    """A frozen dataclass, whose fields are its constants."""

    @property
    def plainly(self) -> str:
        """What its endmembers are, for someone who has not read the manual."""

    def draft(self, survey: Survey) -> FoundSpectra:
        """A quick answer, good enough to tell whether `finish` is worth its time."""

    def finish(self, survey: Survey, draft: FoundSpectra) -> Stages[FoundSpectra]: ...

    def again(self, X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
        """The endmembers that other pixels of the same scene give, from the finding as a start."""

"""What the stages of the blind search yield and return."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from torch import Tensor

from .._models import MixingModel
from .hull import Hull

T = TypeVar("T")


class Step(NamedTuple):
    stage: str
    E: Tensor
    loss: float  # the mean squared misfit per pixel


Stages = Generator[Step, None, T]


@dataclass
class Finding:
    """The endmembers, their kind, and why."""

    E: Tensor
    kind: str
    loss: float
    model: MixingModel
    spikes: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
    reason: str = ""


def hull_steps(hull: Hull, hulls: Iterator[Hull], leader: Hull | None = None) -> Stages[Hull]:
    """Returns the last of `hulls`. A rival's steps show the hull that still leads."""
    for hull in hulls:
        shown = leader or hull
        yield Step("hull", shown.E, float(shown.fit.loss.mean()))
    return hull


def disagreement(degrees: float, allowed: float) -> list[str]:
    if degrees <= allowed:
        return []
    return [f"Two starts fit equally well but disagree by {degrees:.1f}°. Try fewer endmembers, or give known spectra."]

"""What the paper's solver needs of a scene that may be larger than the memory."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._ranks import Ranks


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

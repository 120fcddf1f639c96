"""What a module shows to the callbacks."""

from typing import NamedTuple

from torch import Tensor


class Snapshot(NamedTuple):
    """The present estimate for some pixels of the scene."""

    step: int
    objective: float
    pixels: Tensor  # (n, bands)
    endmembers: Tensor
    abundances: Tensor  # (n, m)
    probability: Tensor  # (n,)
    index: Tensor  # type: ignore[assignment]  # (n,), each pixel's number in the scene
    shape: tuple[int, ...]  # of the scene, without the bands

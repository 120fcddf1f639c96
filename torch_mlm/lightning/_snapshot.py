"""What a module shows to the callbacks."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Snapshot:
    """A module's present estimate. `LogScores` and `LogPictures` watch any module whose `snapshot()` returns one.

    Only `endmembers` (m, bands) are needed: each callback logs what the other fields allow.
    """

    endmembers: Any
    abundances: Any = None  # (..., m): of the whole scene, or (n, m) of the pixels in `index`
    probability: Any = None  # (...)
    pixels: Any = None  # (..., bands), with `reconstruction` of the same shape for the RMSE
    reconstruction: Any = None
    objective: Any = None
    stage: str = ""  # where stages have objectives of their own
    step: int | None = None  # by default the trainer's
    index: Any = None  # (n,): each pixel's number in a scene of this `shape`, which leaves out the bands
    shape: tuple[int, ...] | None = None

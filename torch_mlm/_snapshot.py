"""What a fit shows to whatever watches it."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Snapshot:
    """The present estimate of a fit. Any function of a snapshot can watch one, as `LogScores` and `LogPictures` do.

    Only `endmembers` (m, bands) are needed. A watcher shows what the other fields allow.
    """

    endmembers: Any
    abundances: Any = None  # (..., m) of the whole scene, or (n, m) of the pixels in `index`
    probability: Any = None  # (...)
    pixels: Any = None  # (..., bands)
    reconstruction: Any = None  # (..., bands): what the model makes of `pixels`
    objective: Any = None  # the number that the fit lowers
    stage: str = ""  # the name of the stage, if each stage has an objective of its own
    step: int | None = None  # by default the trainer's
    index: Any = None  # (n,): each pixel's number in the scene
    shape: tuple[int, ...] | None = None  # of the scene, without its bands
    last: bool = False  # whether the fit ends with this snapshot
    epoch: int | None = None  # counted from 1, if an epoch has several steps

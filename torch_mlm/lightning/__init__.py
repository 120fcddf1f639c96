"""Modules and callbacks for a Lightning `Trainer`. See docs/solvers.md and docs/networks.md."""

from ._autoencoder import MultilinearAutoencoder
from ._callbacks import LogPictures, LogScores, StopWhenConverged
from ._data import CubeDataModule
from ._module import UnmixingModule

__all__ = [
    "CubeDataModule",
    "LogPictures",
    "LogScores",
    "MultilinearAutoencoder",
    "StopWhenConverged",
    "UnmixingModule",
]

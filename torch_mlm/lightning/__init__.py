"""Modules and callbacks for a `pytorch_lightning.Trainer`. `torch_mlm.lightning.pytorch` has the same for `lightning`.

See docs/solvers.md and docs/networks.md.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from .._methods.watch import Snapshot
from ._flavours import load_class as _load_class

if TYPE_CHECKING:
    from ._autoencoder import MultilinearAutoencoder
    from ._callbacks import LogPictures, LogScores, StopWhenConverged
    from ._data import CubeDataModule
    from ._module import UnmixingModule

__all__ = [
    "CubeDataModule",
    "LogPictures",
    "LogScores",
    "MultilinearAutoencoder",
    "Snapshot",
    "StopWhenConverged",
    "UnmixingModule",
]


def __getattr__(name: str) -> Any:
    if name == "pytorch":
        return _import_module(f"{__name__}.pytorch")
    return _load_class(__name__, name)


def __dir__() -> list[str]:
    return __all__

"""Modules and callbacks for a `pytorch_lightning.Trainer`. `torch_mlm.lightning.pytorch` has the same for `lightning`.

See docs/solvers.md and docs/networks.md.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from .._snapshot import Snapshot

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

# Names load on first use, so that a user of one Lightning package never loads the other.
_HOMES = {"MultilinearAutoencoder": "_autoencoder", "CubeDataModule": "_data", "UnmixingModule": "_module"}


def _load(package: str, name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(_import_module(f"{package}.{_HOMES.get(name, '_callbacks')}"), name)


def __getattr__(name: str) -> Any:
    return _import_module(f"{__name__}.pytorch") if name == "pytorch" else _load(__name__, name)


def __dir__() -> list[str]:
    return __all__

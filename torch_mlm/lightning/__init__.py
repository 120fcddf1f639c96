"""Modules and callbacks for a `pytorch_lightning.Trainer`. See docs/solvers.md and docs/networks.md.

Lightning comes as two packages, `pytorch_lightning` and `lightning`, whose classes reject each other. So the files that
subclass Lightning can load twice: as part of this package, and as part of `torch_mlm.lightning.pytorch`. They take
their base classes from `_bases.py`, which looks at the name it was loaded under. A relative import in them stays within
one flavour, and an absolute one is shared by both.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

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
    "StopWhenConverged",
    "UnmixingModule",
]

_HOMES = {
    "CubeDataModule": "_data",
    "LogPictures": "_callbacks",
    "LogScores": "_callbacks",
    "MultilinearAutoencoder": "_autoencoder",
    "StopWhenConverged": "_callbacks",
    "UnmixingModule": "_module",
}


def _load_class(package: str, name: str) -> type:
    """Classes load on first use, so that a user of one Lightning package never loads the other."""
    if name not in _HOMES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(_import_module(f"{package}.{_HOMES[name]}"), name)


def __getattr__(name: str) -> object:
    if name == "pytorch":
        return _import_module(f"{__name__}.pytorch")
    return _load_class(__name__, name)


def __dir__() -> list[str]:
    return __all__

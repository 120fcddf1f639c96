"""Lightning comes as two packages, `pytorch_lightning` and `lightning`, whose classes reject each other.

So the files that subclass Lightning can load twice: as part of `torch_mlm.lightning`, and as part of
`torch_mlm.lightning.pytorch`. They take their base classes from `_bases.py`, which looks at the name it was loaded
under. A relative import in them stays within one flavour, and an absolute one is shared by both.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "CubeDataModule": "_data",
    "LogPictures": "_callbacks",
    "LogScores": "_callbacks",
    "MultilinearAutoencoder": "_autoencoder",
    "StopWhenConverged": "_callbacks",
    "UnmixingModule": "_module",
}


def load_class(package: str, name: str) -> Any:
    """Classes load on first use, so that a user of one Lightning package never loads the other."""
    if name not in _HOMES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(import_module(f"{package}.{_HOMES[name]}"), name)

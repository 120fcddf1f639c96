"""Nonlinear hyperspectral unmixing under the multilinear mixing model. Start with `unmix`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from . import lightning, nn  # noqa: F401
    from ._api import unmix, unmix_many
    from ._calibrate import calibrate
    from ._calibration import Calibration
    from ._finders.material_search import MaterialSearch
    from ._finders.vca import vca
    from ._model import MultilinearMixture
    from ._models import MixingModel, Unknown
    from ._models.multilinear import mix
    from ._optim.bcd import ProjectedBCD
    from ._optim.gauss_newton import GaussNewton
    from ._optim.minibatch import MinibatchBCD
    from ._result import Result, load
    from ._scenes import make_scene
    from ._score import score
    from ._snapshot import Snapshot
    from ._solve.linear import fcls
    from ._status import Status
    from ._summary import summarize
    from ._uncertainty.mcmc import sample_posterior
    from ._unmixer.module import Unmixer
    from ._validation import validate

__all__ = [
    "Calibration",
    "GaussNewton",
    "MaterialSearch",
    "MinibatchBCD",
    "MixingModel",
    "MultilinearMixture",
    "ProjectedBCD",
    "Result",
    "Snapshot",
    "Status",
    "Unknown",
    "Unmixer",
    "calibrate",
    "fcls",
    "load",
    "make_scene",
    "mix",
    "sample_posterior",
    "score",
    "summarize",
    "unmix",
    "unmix_many",
    "validate",
    "vca",
]

# Names load on first use, so that `torch-mlm --help` does not wait for torch.
_HOMES = {
    "._models": ["MixingModel", "Unknown"],
    "._models.multilinear": ["mix"],
    "._score": ["score"],
    "._model": ["MultilinearMixture"],
    "._optim.bcd": ["ProjectedBCD"],
    "._optim.gauss_newton": ["GaussNewton"],
    "._finders.material_search": ["MaterialSearch"],
    "._uncertainty.mcmc": ["sample_posterior"],
    "._finders.vca": ["vca"],
    "._solve.linear": ["fcls"],
    "._result": ["Result", "load"],
    "._api": ["unmix", "unmix_many"],
    "._unmixer.module": ["Unmixer"],
    "._scenes": ["make_scene"],
    "._calibration": ["Calibration"],
    "._calibrate": ["calibrate"],
    "._validation": ["validate"],
    "._summary": ["summarize"],
    "._optim.minibatch": ["MinibatchBCD"],
    "._snapshot": ["Snapshot"],
    "._status": ["Status"],
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "lightning"):
        return _import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(_import_module(home, __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "lightning", "nn"]

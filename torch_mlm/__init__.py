"""Nonlinear hyperspectral unmixing under the multilinear mixing model. Start with `unmix`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from . import lightning, nn  # noqa: F401
    from ._field.calibrate import calibrate
    from ._field.summarize import summarize
    from ._field.validate import validate
    from ._methods.blind.optimizer import MaterialSearch
    from ._methods.blind.published import vca
    from ._methods.watch import Snapshot
    from ._model import MultilinearMixture
    from ._models import MixingModel, Unknown
    from ._models.multilinear import mix
    from ._results.calibration import Calibration
    from ._results.data import Result, load
    from ._results.score import score
    from ._run.api import unmix, unmix_many
    from ._run.unmixer import Unmixer
    from ._scenes import make_scene
    from ._solvers.intervals.mcmc import sample_posterior
    from ._solvers.optimizers.base import Status
    from ._solvers.optimizers.bcd import ProjectedBCD
    from ._solvers.optimizers.gauss_newton import GaussNewton
    from ._solvers.optimizers.minibatch import MinibatchBCD
    from ._solvers.pixels import fcls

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

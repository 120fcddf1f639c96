"""Nonlinear hyperspectral unmixing under the multilinear mixing model. Start with `unmix`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from . import lightning, nn  # noqa: F401
    from ._common.errors import InputError, UnmixingWarning
    from ._field.calibrate import calibrate
    from ._field.change import change
    from ._field.summarize import summarize
    from ._field.validate import validate
    from ._methods.blind.optimizer import MaterialSearch
    from ._methods.blind.published import vca
    from ._methods.watch import Snapshot
    from ._model import MultilinearMixture
    from ._models import MixingModel, Unknown
    from ._models.multilinear import mix
    from ._results.calibration import Calibration
    from ._results.score import score
    from ._run.api import load, unmix, unmix_many
    from ._run.objects import Result, Unmixer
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
    "InputError",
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
    "UnmixingWarning",
    "calibrate",
    "change",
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
    "._common.errors": ["InputError", "UnmixingWarning"],
    "._field.calibrate": ["calibrate"],
    "._field.change": ["change"],
    "._field.summarize": ["summarize"],
    "._field.validate": ["validate"],
    "._methods.blind.optimizer": ["MaterialSearch"],
    "._methods.blind.published": ["vca"],
    "._methods.watch": ["Snapshot"],
    "._model": ["MultilinearMixture"],
    "._models": ["MixingModel", "Unknown"],
    "._models.multilinear": ["mix"],
    "._results.calibration": ["Calibration"],
    "._results.score": ["score"],
    "._run.api": ["load", "unmix", "unmix_many"],
    "._run.objects": ["Result", "Unmixer"],
    "._scenes": ["make_scene"],
    "._solvers.intervals.mcmc": ["sample_posterior"],
    "._solvers.optimizers.base": ["Status"],
    "._solvers.optimizers.bcd": ["ProjectedBCD"],
    "._solvers.optimizers.gauss_newton": ["GaussNewton"],
    "._solvers.optimizers.minibatch": ["MinibatchBCD"],
    "._solvers.pixels": ["fcls"],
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

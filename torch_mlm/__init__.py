"""Nonlinear hyperspectral unmixing under the multilinear mixing model. Start with `unmix`."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from . import lightning, nn  # noqa: F401
    from ._math.model import mix
    from ._math.scores import score
    from ._model import MultilinearMixture
    from ._optim.bcd import ProjectedBCD
    from ._optim.gauss_newton import GaussNewton
    from ._optim.material_search import MaterialSearch
    from ._optim.sampler import sample_posterior
    from ._optim.starts import fcls, vca
    from ._result import Result, load
    from ._run.api import unmix, unmix_many
    from ._scenes import make_scene
    from ._status import Status

__all__ = [
    "GaussNewton",
    "MaterialSearch",
    "MultilinearMixture",
    "ProjectedBCD",
    "Result",
    "Status",
    "fcls",
    "load",
    "make_scene",
    "mix",
    "sample_posterior",
    "score",
    "unmix",
    "unmix_many",
    "vca",
]

# Names load on first use, so that `torch-mlm --help` does not wait for torch.
_HOMES = {
    "._math.model": ["mix"],
    "._math.scores": ["score"],
    "._model": ["MultilinearMixture"],
    "._optim.bcd": ["ProjectedBCD"],
    "._optim.gauss_newton": ["GaussNewton"],
    "._optim.material_search": ["MaterialSearch"],
    "._optim.sampler": ["sample_posterior"],
    "._optim.starts": ["fcls", "vca"],
    "._result": ["Result", "load"],
    "._run.api": ["unmix", "unmix_many"],
    "._scenes": ["make_scene"],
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

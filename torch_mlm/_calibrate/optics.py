"""The mixing model that suits the samples, and the fractions that it gives them."""

from typing import Any, NamedTuple

from torch import Tensor

from .._blend.choice import rivals
from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .factors import weigh_held_out
from .samples import Samples

_TRIED_SAMPLES = 100
_MOST_OWN_UNKNOWNS = 2  # A model with more fits any spectrum, and says little of its fractions.
_SMALL_LIBRARY = 12  # With more spectra, the models that have no compiled solver take minutes.
_WORTHWHILE = 0.9  # Where a correction follows, factors are kept only if they cut the RMSE to this share.
_PRICE_OF_SLOWNESS = 2.0  # Where a correction follows, a model without a compiled solver must score this much better.
# Errors that are as good as none, below which the other one decides.
_EXACT_SPECTRA = 1e-5
_EXACT_FRACTIONS = 1e-4


class Spectra(NamedTuple):
    E: Tensor  # (spectra, used bands)
    members: Tensor  # (spectra, materials): 1 where a spectrum is of a material


class Optical(NamedTuple):
    fractions: Tensor  # (n, materials)
    misfit: float  # the RMSE of the spectra


class Choice(NamedTuple):
    model: Physics
    weighs: bool  # whether it needs factors
    evidence: list[dict[str, Any]]


def solve(model: Physics, X: Tensor, spectra: Spectra) -> Optical:
    z = solve_pixels(Problem(model, X, spectra.E).lifted()).z
    misfit = (model.spectra(spectra.E, z) - X).square().mean().sqrt()
    return Optical(z[:, : len(spectra.E)] @ spectra.members, float(misfit))


def candidates(count: int, hapke: Any, illumination: bool) -> list[Physics]:
    """The models that are worth trying with so many spectra."""
    return [
        model
        for model in rivals(count, hapke, illumination)
        if len(model.variables(count)) - count <= _MOST_OWN_UNKNOWNS
        and (model.lifted.traits.multilinear_case or count <= _SMALL_LIBRARY)
    ]


def choose(models: list[Physics], samples: Samples, spectra: Spectra, can_weigh: bool) -> Choice:
    """The model with the least product of two errors: of the spectra, and of fractions that were left out."""
    few = samples.at_most(_TRIED_SAMPLES)
    evidence = []
    scores = []
    weighs = []
    for model in models:
        optical = solve(model, few.X, spectra)
        error = float(few.mean_square(optical.fractions).sqrt())
        weighed_error = float(few.mean_square(weigh_held_out(optical.fractions, few)).sqrt()) if can_weigh else error
        weighs.append(not samples.are_many or weighed_error < _WORTHWHILE * error)
        if weighs[-1]:
            error = weighed_error
        price = _PRICE_OF_SLOWNESS if samples.are_many and not model.lifted.traits.multilinear_case else 1
        scores.append(price * max(optical.misfit, _EXACT_SPECTRA) * max(error, _EXACT_FRACTIONS))
        evidence.append(
            {
                "model": model.name,
                "illumination": "illumination" in model.unknowns,
                "rmse of spectra": optical.misfit,
                "rmse of fractions": error,
                "chosen": False,
            }
        )
    best = scores.index(min(scores))
    evidence[best]["chosen"] = True
    return Choice(models[best], weighs[best], evidence)

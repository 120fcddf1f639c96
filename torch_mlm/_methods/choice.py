"""The simplest mixing model that the data do not reject. See docs/methods.md."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.band_noise import QUIETEST, strongest_variance
from .._models import MODELS, ModelSettings, Physics, make_model
from .._results.manifest import Table

PIXELS = 400  # The models are compared on so many.
_PRICE = 2.0  # Akaike's, for each variable that a pixel's fit is free to move.
_REJECTED_AT = 3.0  # Standard errors by which a model must trail the best, to be rejected.
_CLEAR_GAP = 25.0  # No pixel counts for more, so that a few outliers decide nothing.
_CHANCE_SPREAD = 3.0  # Noise spreads the gaps no wider. A wider spread is the worse model's own, and no excuse for it.
_MOST_UNKNOWNS = 40  # A model with more, such as one to each pair of a large library, is not tried.
_DEPENDENT = 1e-10  # An eigenvalue below this share of the largest marks a spectrum that is a mixture of the others.


class ModelTrial(NamedTuple):
    """One model's fit to the sample."""

    model: Physics
    residuals: Tensor  # (n, bands)
    free: Tensor  # (n,), how many independent variables of each pixel are off their bounds
    is_adapted: bool = False  # Of two fits with as many unknowns, that with the spectra as given is the simpler.


def rivals(
    m: int,
    hapke: tuple[float, float] | None,
    illumination: bool = False,
    negative: bool = False,
    wavelengths: np.ndarray | None = None,
) -> list[Physics]:
    """The built-in models for m spectra, with an illumination factor, and also without unless one is asked for."""
    built_in = [make(ModelSettings(hapke, negative, wavelengths)) for make in MODELS.values()]
    if wavelengths is None:
        built_in = [model for model in built_in if not model.traits.needs_wavelengths]
    unlit = [model for model in built_in if "illumination" not in model.unknowns]
    # A lit model that has a name of its own keeps it, as "scaled" does for the lit linear model.
    named = {model.unlit.name: model for model in built_in if model.unlit is not model}
    lit = [named.get(model.name) or make_model(model, illumination=True) for model in unlit]
    models = lit if illumination else unlit + lit
    return [model for model in models if _count_unknowns(model, m) <= _MOST_UNKNOWNS]


def trial_of(model: Physics, X: Tensor, E: Tensor, z: Tensor, constrained: bool = True) -> ModelTrial:
    """The trial in which the pixels X have the unknowns z. Unless `constrained`, abundances have no lower bound."""
    m = len(E)
    lower, upper = model.bounds(m)
    if not constrained:
        lower[:m] = -torch.inf
    is_free = (z > lower) & (z < upper)
    free = _count_independent(model.lift(E), is_free[:, :m]) + is_free[:, m:].sum(1)
    return ModelTrial(model, X - model.spectra(E, z), free)


def simplest_model(X: Tensor, m: int, trials: list[ModelTrial]) -> tuple[int, Table]:
    """The number of the trial that suits the pixels X, and a row of evidence for each."""
    models = [trial.model for trial in trials]
    losses = torch.stack([trial.residuals.square().sum(1) for trial in trials]).nan_to_num(torch.inf)
    scores = _scores(X, trials, losses)
    gaps = scores - scores[scores.mean(1).argmin()]

    evidence: Table = [
        {
            "model": model.name,
            "illumination": "illumination" in model.unknowns,
            "unknowns": _count_unknowns(model, m),
            "rmse": math.sqrt(loss.mean() / X.shape[1]),
            "score": float(gap.mean()),
            "outcome": "possible" if _is_within_chance(gap) else "rejected",
        }
        for model, loss, gap in zip(models, losses, gaps, strict=True)
    ]
    ranks = [
        (row["outcome"] == "rejected", row["unknowns"], trial.is_adapted, row["score"])
        for row, trial in zip(evidence, trials, strict=True)
    ]
    chosen = ranks.index(min(ranks))
    evidence[chosen]["outcome"] = "chosen"
    return chosen, evidence


def _scores(X: Tensor, trials: list[ModelTrial], losses: Tensor) -> Tensor:
    """(models, n): each pixel's squared residual over τ², plus a price for each free variable.

    τ² is the variance of the closest fit's residuals in their strongest direction: whatever is left there, a needless
    variable could have taken as much.
    """
    closest = trials[int(losses.mean(1).argmin())]
    variance = max(strongest_variance(closest.residuals), QUIETEST * float(X.square().mean()))
    return losses / variance + _PRICE * torch.stack([trial.free for trial in trials])


def _is_within_chance(gaps: Tensor) -> bool:
    """Whether the pixels' scores (n,), less those of the best model, could have a true mean of zero."""
    if len(gaps) == 1:  # There is no spread to go by, and the price of one variable stands in.
        return bool(gaps.mean() <= _PRICE)
    gaps = gaps.clamp(-_CLEAR_GAP, _CLEAR_GAP)
    return bool(gaps.mean() <= _REJECTED_AT * min(float(gaps.std()), _CHANCE_SPREAD) / math.sqrt(len(gaps)))


def _count_unknowns(model: Physics, m: int) -> int:
    """Those of a pixel, beside its abundances."""
    return len(model.variables(m)) - m


def _count_independent(E: Tensor, held: Tensor) -> Tensor:
    """(n,): how many of the spectra that each pixel holds (n, m) are no copy or mixture of its others.

    A solver may spread a pixel over such spectra, or may not, and the fit is no freer for it.
    """
    is_held, rows = held.to(E).topk(max(1, int(held.sum(1).max())))
    # The band of ones stands for the sum to one, by which a black spectrum or a brighter copy is a spectrum of its own.
    spectra = torch.nn.functional.pad(E.nan_to_num(), (0, 1), value=1.0)[rows] * is_held.unsqueeze(2)
    return torch.linalg.matrix_rank(spectra @ spectra.mT, rtol=_DEPENDENT, hermitian=True)

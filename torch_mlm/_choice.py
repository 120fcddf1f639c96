"""`model="auto"`: the simplest mixing model that the data do not reject. See docs/models.md."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._math.noise import QUIETEST, strongest_variance
from ._models import MODELS, Physics, make_model

PIXELS = 400
_PRICE = 2.0  # Akaike's, for each variable that a pixel's fit is free to move.
_SURE = 3.0  # Standard errors by which a model must trail the best, to be rejected.
_MOST_UNKNOWNS = 40  # A model with more, such as one to each pair of a large library, is not tried.


class Trial(NamedTuple):
    """One model's fit to the sample."""

    residuals: Tensor  # (n, bands)
    free: Tensor  # (n,), how many of each pixel's variables are off their bounds


def rivals(
    m: int, hapke: Any, illumination: bool = False, negative: bool = False, wavelengths: Any = None
) -> list[Physics]:
    """Every built-in model, without an illumination factor unless one is asked for, and with."""
    plain = [model for make in MODELS.values() if "illumination" not in (model := make(hapke, negative)).unknowns]
    named = {model.unlit.name: model for make in MODELS.values() if (model := make(hapke, negative)).unlit is not model}
    lit = [named.get(model.name) or make_model(model, illumination=True) for model in plain]
    return [model for model in (lit if illumination else plain + lit) if len(model.variables(m)) - m <= _MOST_UNKNOWNS]


def choose_model(
    X: Tensor, m: int, models: Iterable[Physics], attempt: Callable[[Physics], Trial]
) -> tuple[Physics, list[dict[str, Any]]]:
    """The model for the pixels X, and a row of evidence for each that was tried.

    A score is the squared residual over τ², plus a price for each free variable. τ² is the variance of the closest
    fit's residuals in their strongest direction: whatever is left there, a needless variable could have taken as much.
    """
    trials = {model: attempt(model) for model in models}
    losses = torch.stack([trial.residuals.square().sum(1) for trial in trials.values()]).nan_to_num(torch.inf)
    closest = list(trials.values())[int(losses.mean(1).argmin())]
    unit = max(strongest_variance(closest.residuals), QUIETEST * float(X.square().mean()))
    scores = losses / unit + _PRICE * torch.stack([trial.free for trial in trials.values()])
    gaps = scores - scores[scores.mean(1).argmin()]
    # With one pixel there is no spread to go by, and the price of one variable stands in.
    allowed = _SURE * gaps.std(1) / len(X) ** 0.5 if len(X) > 1 else torch.full_like(gaps[:, 0], _PRICE)
    rows = [
        {
            "model": model.name,
            "illumination": "illumination" in model.unknowns,
            "unknowns": len(model.variables(m)) - m,
            "rmse": float((loss.mean() / X.shape[1]).sqrt()),
            "score": float(gap.mean()),
            "outcome": "possible" if gap.mean() <= limit else "rejected",
        }
        for model, loss, gap, limit in zip(trials, losses, gaps, allowed, strict=True)
    ]
    best = min(
        range(len(rows)), key=lambda i: (rows[i]["outcome"] == "rejected", rows[i]["unknowns"], rows[i]["score"])
    )
    rows[best]["outcome"] = "chosen"
    return list(trials)[best], rows


def trial_of(model: Physics, X: Tensor, E: Tensor, z: Tensor, constrained: bool = True) -> Trial:
    lower, upper = model.bounds(len(E))
    if not constrained:
        lower[: len(E)] = -torch.inf
    return Trial(X - model.spectra(E, z), ((z > lower) & (z < upper)).sum(1))

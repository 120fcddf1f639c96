"""The default finder, which holds the others' answers to one criterion. docs/methods.md explains it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math.noise import QUIETEST, strongest_variance
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .base import Finder, Finding, Stages, Survey, Task


@dataclass(frozen=True)
class Judge:
    """A score is what it costs, in nats to a pixel, to describe the scene by some endmembers: each pixel's misfit, its
    place among the mixtures, its scattering, and how far the endmembers reach beyond any pixel."""

    finders: Mapping[str, Finder]
    glanced: int = 1000  # Pixels on which drafts are scored,
    pixels: int = 6000  # and on which a close contest is.
    scattering: float = 7.0  # The price of P. Where brightness and P trade freely, it decides for the least P.
    reach: float = 2.5  # The deviation, in degrees, of the prior on an endmember's distance from the nearest pixel.
    # Those two guard against a wrong model. They count for this much where the residuals are white noise.
    least_doubt: float = 0.3
    margin: float = 6.0  # A draft that trails by more is not finished.

    def choose(self, survey: Survey) -> Stages[Finding]:
        found = {name: survey.draft(finder) for name, finder in self.finders.items()}
        rows = self.score(survey, found, self.glanced) if len(found) > 1 else {}
        finished = [name for name in found if not rows or rows[name]["score"] <= self.margin]
        for name in finished:
            found[name] = yield from self.finders[name].finish(survey, found[name])
        rows = self.score(survey, found, self.pixels if len(finished) > 1 else self.glanced)
        best = min(finished, key=lambda name: rows[name]["score"])
        outcomes = dict.fromkeys(found, "dropped early") | dict.fromkeys(finished, "beaten") | {best: "chosen"}
        reason = f"The spectra are {self.finders[best].plainly} (the finder {best})"
        reason += ", which describe the scene better than the other finders' do." if len(found) > 1 else ", as asked."
        candidates = [{"finder": name} | row | {"outcome": outcomes[name]} for name, row in rows.items()]
        return replace(found[best], reason=reason, candidates=candidates)

    def score(self, survey: Survey, found: Mapping[str, Finding], count: int) -> dict[str, dict[str, Any]]:
        """The best is 0."""
        X, n = torch.cat([survey.X[:count], survey.X[survey.unusual[: count // 10]]]), min(count, len(survey.X))
        terms = [_measure(finding.E.nan_to_num(0).clamp(0, 1), X, n, survey.task) for finding in found.values()]
        # The closest fit's residuals show how many independent numbers a residual holds: as many as it has bands if it
        # is white noise, and only a few if it has shape. They also show how finely a place is worth stating.
        residuals = min(terms, key=lambda term: term.misfit).residuals
        strongest = strongest_variance(residuals) + QUIETEST * float(X.square().mean())
        dimensions = max(float(residuals.square().sum(1).mean()) / strongest, 1.0)
        doubt = max(1 - dimensions / X.shape[1], self.least_doubt)
        scores = [
            dimensions / 2 * term.misfit
            + float((term.sides.square() + strongest).log().sum()) / 2
            + doubt * (self.scattering * term.probability + (term.reach / self.reach) ** 2 / 2)
            for term in terms
        ]
        return {
            name: {"rmse": (math.exp(term.misfit) / X.shape[1]) ** 0.5, "mean P": term.probability}
            | {"reach": term.reach, "score": score - min(scores)}
            for name, term, score in zip(found, terms, scores, strict=True)
        }


class _Terms(NamedTuple):
    misfit: float  # the mean log of the pixels' squared errors
    residuals: Tensor  # without the worst pixels'
    sides: Tensor  # of the simplex, along its principal axes
    probability: float
    reach: float  # in degrees, as seen from a typical pixel's brightness


def _measure(E: Tensor, X: Tensor, n: int, task: Task) -> _Terms:
    """The first n pixels are a fair sample. The rest are unusual ones, which count only as places that were seen."""
    z, loss, *_ = solve_pixels(Problem(task.model, X, E), steps=20, tol=1e-4)
    low, high = loss[:n].quantile(loss.new_tensor([0.05, 0.95]))
    some = (loss[: min(n, 1500)] <= high).nonzero().flatten()
    seen, scatters = z[z[:, : task.m].topk(min(30, len(z)), 0).indices.unique()], task.model.traits.bounces
    if "illumination" in task.model.unknowns:
        seen[:, -1] = 1
    if scatters:  # A mixture and the least scattering need not be seen in the same pixel.
        seen[:, task.m] = z[:n, task.m].quantile(0.01)
    distances = torch.cdist(E[task.held :], task.model.spectra(E, seen)).amin(1) / X[:n].norm(dim=1).mean()
    return _Terms(
        # An endmember that is a pixel fits that pixel perfectly, which must earn it nothing.
        float((loss[:n].clamp(min=low) + QUIETEST * X.square().sum(1).mean()).log().mean()),
        task.model.fitted(E, z[some]).sub_(X[some]),
        torch.linalg.svdvals(E - E.mean(0))[:-1],
        float(z[:n, task.m].clamp(min=0).mean()) if scatters else 0.0,
        math.degrees(distances.mean().nan_to_num(0)),
    )

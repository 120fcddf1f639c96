"""The default finder, which holds the others' answers to one criterion. docs/methods.md explains it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import QUIETEST, strongest_variance
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from .base import Finder, FoundSpectra, SearchTask, Stages, Survey


class _Costs(NamedTuple):
    """What the score of some endmembers is made of."""

    misfit: float  # the mean log of the pixels' squared errors
    residuals: Tensor  # without the worst pixels'
    sides: Tensor  # of the simplex, along its principal axes
    probability: float  # the mean P
    reach: float  # how far the endmembers lie from any pixel, in degrees as seen from a typical pixel's brightness


@dataclass(frozen=True)
class Judge:
    """A score is what it costs, in nats to a pixel, to describe the scene by some endmembers: each pixel's misfit, its
    place among the mixtures, its scattering, and how far the endmembers reach beyond any pixel."""

    finders: Mapping[str, Finder]
    draft_pixels: int = 1000  # Pixels on which drafts are scored,
    final_pixels: int = 2000  # and on which a close contest is.
    scattering: float = 4.0  # The price of P. Where brightness and P trade freely, it decides for the least P.
    reach: float = 2.5  # The deviation, in degrees, of the prior on an endmember's distance from the nearest pixel.
    least_doubt: float = 0.3  # Those two guard against a wrong model, and count for this much under white noise.
    margin: float = 6.0  # A draft that trails by more is not finished.
    tie: float = 0.5  # A finding that trails by less is about as good.
    trimmed: float = 0.05  # The share of the best fitted pixels, and of the worst, that is not believed.
    purest: int = 30  # Pixels of each endmember among which its nearest is sought.

    def choose(self, survey: Survey) -> Stages[FoundSpectra]:
        found = {name: survey.draft(finder) for name, finder in self.finders.items()}
        finalists = list(found)
        if len(found) > 1:
            rows = self.score(survey, found, self.draft_pixels)
            finalists = [name for name in found if rows[name]["score"] <= self.margin]
        for name in finalists:
            found[name] = yield from self.finders[name].finish(survey, found[name])
        rows = self.score(survey, found, self.final_pixels if len(finalists) > 1 else self.draft_pixels)
        best = min(finalists, key=lambda name: rows[name]["score"])

        outcomes = dict.fromkeys(found, "dropped early") | dict.fromkeys(finalists, "beaten") | {best: "chosen"}
        candidates = [{"finder": name, **row, "outcome": outcomes[name]} for name, row in rows.items()]
        why = "which describe the scene better than the other finders' do" if len(found) > 1 else "as asked"
        reason = f"The spectra are {self.finders[best].plainly} (the finder {best}), {why}."
        rivals = [found[name].E for name in finalists if name != best and rows[name]["score"] <= self.tie]
        return replace(found[best], reason=reason, candidates=candidates, rivals=found[best].rivals + rivals)

    def score(self, survey: Survey, found: Mapping[str, FoundSpectra], count: int) -> dict[str, dict[str, float]]:
        """Each finding's terms and score on `count` pixels. The best score is 0."""
        fair = survey.even(count)
        unusual = survey.X[survey.unusual[: count // 10]]
        bands = fair.shape[1]
        terms = {name: self._measure(finding.E, fair, unusual, survey.task) for name, finding in found.items()}

        # The closest fit's residuals show how many independent numbers a residual holds: as many as it has bands if it
        # is white noise, and only a few if it has shape. They also show how finely a place is worth stating.
        residuals = min(terms.values(), key=lambda term: term.misfit).residuals
        strongest = strongest_variance(residuals) + QUIETEST * float(fair.square().mean())
        dimensions = max(float(residuals.square().sum(1).mean()) / strongest, 1.0)
        doubt = max(1 - dimensions / bands, self.least_doubt)

        def cost(term: _Costs) -> float:
            log_volume = float((term.sides.square() + strongest).log().sum()) / 2
            prior = self.scattering * term.probability + (term.reach / self.reach) ** 2 / 2
            return dimensions / 2 * term.misfit + log_volume + doubt * prior

        least = min(map(cost, terms.values()))
        return {
            name: {
                "rmse": (math.exp(term.misfit) / bands) ** 0.5,
                "mean P": term.probability,
                "reach": term.reach,
                "score": cost(term) - least,
            }
            for name, term in terms.items()
        }

    def _measure(self, E: Tensor, fair: Tensor, unusual: Tensor, task: SearchTask) -> _Costs:
        """The unusual pixels are no fair sample, and count only as places that were seen."""
        E = E.nan_to_num(0).clamp(0, 1)
        fit = solve_pixels(Problem(task.model, torch.cat([fair, unusual]), E), steps=20, tol=1e-4)
        z = fit.z[: len(fair)]
        losses = fit.loss[: len(fair)]
        low, high = losses.quantile(losses.new_tensor([self.trimmed, 1 - self.trimmed]))
        # An endmember that is a pixel fits that pixel perfectly, which must earn it nothing.
        misfit = (losses.clamp(min=low) + QUIETEST * fair.square().sum(1).mean()).log().mean()
        usual = (losses <= high).nonzero().flatten()[: self.draft_pixels]

        purest = fit.z[fit.z[:, : task.m].topk(min(self.purest, len(fit.z)), 0).indices.unique()]
        if "illumination" in task.model.unknowns:
            purest[:, -1] = 1
        probability = 0.0
        if task.model.traits.bounces:
            probability = float(z[:, task.m].clamp(min=0).mean())
            # A mixture and the least scattering need not be seen in the same pixel.
            purest[:, task.m] = z[:, task.m].quantile(0.01)
        distances = torch.cdist(E[task.held :], task.model.spectra(E, purest)).amin(1)
        return _Costs(
            misfit=float(misfit),
            residuals=task.model.fitted(E, z[usual]).sub_(fair[usual]),
            sides=torch.linalg.svdvals(E - E.mean(0))[:-1],
            probability=probability,
            reach=math.degrees((distances.mean() / fair.norm(dim=1).mean()).nan_to_num(0)),
        )

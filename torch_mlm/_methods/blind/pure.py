"""Pure pixels: each endmember is the mean of the pixels at one corner of the cloud."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._common.geometry import corners
from ..._models import LINEAR
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from .base import Flat, FoundSpectra, Interim, SearchTask, Stages, Survey


@dataclass(frozen=True)
class PurePixels:
    plainly = "means of the purest pixels"
    starts: int = 8  # The largest simplex has local optima.
    draft_pixels: int = 1000  # Pixels on which the starts compete.
    width: float = 3.0  # Pixels count as pure within so many deviations of the scatter round the cloud's flat,
    most: float = 0.1  # but at most this part of a material's even share, so that mixtures stay out.
    rounds: int = 3  # Moving the corners changes which pixels are purest.

    def draft(self, survey: Survey) -> FoundSpectra:
        X, task = survey.X, survey.task
        even = survey.even(self.draft_pixels)
        flat = Flat.through(X, task.m)
        points = flat.coordinates(X)
        known = flat.coordinates(task.given)
        starts = {tuple(sorted(corners(points, task.m, task.generator, known))) for _ in range(self.starts)}
        tried = []
        for rows in starts:
            E = self._averaged(X, torch.cat([task.given, X[list(rows)]]), task.held, flat)
            losses = solve_pixels(Problem(LINEAR, even, E)).loss
            tried.append(FoundSpectra(E, "pure", float(losses.mean())))
        return min(tried, key=lambda finding: finding.loss)

    def finish(self, survey: Survey, draft: FoundSpectra) -> Stages[FoundSpectra]:
        yield Interim("pure", draft.E, draft.loss)
        return draft

    def again(self, X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
        return self._averaged(X, finding.E, task.held, Flat.through(X, task.m))

    def _averaged(self, X: Tensor, E: Tensor, held: int, flat: Flat) -> Tensor:
        """Move each corner to the mean of the pixels that are as pure as the purest, but for their scatter."""
        points = flat.coordinates(X)
        count = max(int(self.most * len(X) / len(E)), 1)
        E = E.clone()
        for _ in range(self.rounds):
            to_abundances = torch.linalg.pinv(flat.coordinates(E))
            purity, rows = (points @ to_abundances).topk(count, 0)
            pure = purity >= purity[0] - self.width * flat.scatter * to_abundances[1:].norm(dim=0)
            for k in range(held, len(E)):
                E[k] = X[rows[pure[:, k], k]].mean(0).clamp(0, 1)
        return E

"""Pure pixels: each endmember is the mean of the pixels at one corner of the cloud."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._math.subspace import corners, principal_axes
from .._models import LINEAR
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .base import Finding, Stages, Step, Survey, Task


@dataclass(frozen=True)
class PurePixels:
    plainly = "means of the purest pixels"
    starts: int = 8
    judged: int = 1000  # Pixels on which the starts compete.
    width: float = 3.0  # Pixels count as pure within so many deviations of the scatter round the cloud's flat.
    most: float = 0.1  # But at most this part of a material's even share, so that mixtures stay out.

    def draft(self, survey: Survey) -> Finding:
        X, task = survey.X, survey.task
        mean, axes = _flat(X, task.m)
        points, known = (_affine(spectra, mean, axes[:, : task.m - 1]) for spectra in (X, task.given))
        tried = []
        for picked in {tuple(sorted(corners(points, task.m, task.generator, known))) for _ in range(self.starts)}:
            E = self._averaged(X, torch.cat([task.given, X[list(picked)]]), task.held, mean, axes)
            losses = solve_pixels(Problem(LINEAR, X[: self.judged], E)).loss
            tried.append((float(losses.mean()), E))
        loss, E = min(tried, key=lambda pair: pair[0])
        return Finding(E, "pure", loss)

    def finish(self, survey: Survey, draft: Finding) -> Stages[Finding]:
        yield Step("pure", draft.E, draft.loss)
        return draft

    def again(self, X: Tensor, finding: Finding, task: Task) -> Tensor:
        return self._averaged(X, finding.E, task.held, *_flat(X, task.m))

    def _averaged(self, X: Tensor, E: Tensor, held: int, mean: Tensor, axes: Tensor) -> Tensor:
        """`axes` are the flat's, and then the strongest one across it."""
        (n, _), m, E = X.shape, len(E), E.clone()
        points, scatter = _affine(X, mean, axes[:, : m - 1]), (X @ axes[:, -1]).std(correction=0)
        for _ in range(3):
            duals = torch.linalg.pinv(_affine(E, mean, axes[:, : m - 1]))
            purest, rows = (points @ duals).topk(max(int(self.most * n / m), 1), 0)
            near = purest >= purest[0] - self.width * scatter * duals[1:].norm(dim=0)
            E[held:] = torch.stack([X[rows[near[:, k], k]].mean(0) for k in range(m)])[held:].clamp(0, 1)
        return E


def _flat(X: Tensor, m: int) -> tuple[Tensor, Tensor]:
    centred = X.float() - (mean := X.mean(0)).float()
    return mean, principal_axes((centred.T @ centred).double(), m)


def _affine(spectra: Tensor, mean: Tensor, axes: Tensor) -> Tensor:
    return torch.nn.functional.pad(spectra @ axes - mean @ axes, (1, 0), value=1.0)

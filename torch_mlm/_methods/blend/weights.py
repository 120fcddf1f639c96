"""Candidates, each one physics with its own reading of the spectra, and the fractions that they give together."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from ..._models import Physics
from ..._models.describe import describe, restore
from ..._results.archive import Content
from ..._solvers.expansion import losses_at
from ..._solvers.gradients import with_gradients
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Convergence, Directions, Problem, SolveOptions, StopRule
from ..._solvers.subsets import at_most
from ..adapt import albedo

_COSINES = 8  # Leaves, soils and light vary in broad ways. Anything finer is a material's own feature.
_BLACK = 1e-4  # The least brightness that a pixel is divided by.

_ROUNDING = 1e-6  # Of a pixel's squared length. A loss below that is as good as none.
_TINY = 1e-30
_TOL = 1e-6  # Where no model holds, further digits of a fit mean nothing.
_HIDDEN_ERROR = 1.75  # Where no model holds, a fit absorbs more of the error than it would of noise.

_PHYSICS = {
    "linear": "materials that lie side by side",
    "scaled": "materials side by side under uneven light",
    "shadow": "ground in sun and shade",
    "hapke": "grains in contact, as in a powder",
    "multilinear": "light that bounces between the materials",
}
_OTHER_PHYSICS = "light that bounces once between the materials"
_NAMED_WEIGHT = 0.05


class Observations(NamedTuple):
    """What every candidate is fitted to."""

    X: Tensor  # (n, bands)
    E: Tensor  # (m, bands), as given
    weights: Tensor | None  # (1, bands)
    wavelengths: np.ndarray | None
    most: int | None = None  # spectra in one pixel


class Answer(NamedTuple):
    z: Tensor  # (n, k): the abundances, the model's own unknowns, and the amounts by which the pixel strays
    loss: Tensor  # (n,), in reflectance


@dataclass(frozen=True)
class Candidate:
    model: Physics
    scattering: Tensor | None = None  # (m,). With `gain`, it turns the given spectra into albedos.
    gain: Tensor | None = None
    straying: float = 0.0  # How far a pixel's spectrum may stray smoothly, in units of its error in one band.

    @property
    def is_adapted(self) -> bool:
        return self.gain is not None

    def spectra(self, E: Tensor) -> Tensor:
        if self.scattering is None or self.gain is None:
            return self.model.clip(E)
        return self.model.clip(albedo(E, self.scattering.to(E), self.gain.to(E)))

    def problem(self, scene: Observations) -> Problem:
        """In reflectance."""
        return Problem(self.model, scene.X, self.spectra(scene.E), scene.weights, directions=self._directions(scene))

    def solve(self, scene: Observations, **options: Unpack[SolveOptions]) -> Answer:
        """Differentiable by the pixels and the spectra. The options are those of `solve_pixels`."""
        problem = self.problem(scene)
        lifted = problem._replace(weights=None).lifted()._replace(weights=scene.weights)
        detached = lifted._replace(X=lifted.X.detach(), E=lifted.E.detach())
        is_capped = scene.most is not None and scene.most < problem.m
        fit = at_most(detached, scene.most or 0, **options) if is_capped else solve_pixels(detached, **options)
        if torch.is_grad_enabled() and (lifted.X.requires_grad or lifted.E.requires_grad):
            z = with_gradients(lifted, fit.z)
            return Answer(z, problem.loss(z))
        return Answer(fit.z, fit.loss if lifted.model is self.model else losses_at(problem, fit.z))

    def _directions(self, scene: Observations) -> Directions | None:
        """The pixel times cos(π k t) / k, for the position t in the spectrum, from 0 to 1."""
        if not self.straying:
            return None
        X, E, weights, wavelengths, _ = scene
        axis = np.arange(X.shape[1]) if wavelengths is None else wavelengths
        positions = E.new_tensor((axis - axis.min()) / (np.ptp(axis) or 1))
        k = torch.arange(1, _COSINES + 1).to(E).unsqueeze(1)
        shapes = self.straying / k * torch.cos(torch.pi * k * positions) * (2 / len(positions)) ** 0.5
        weighted = X if weights is None else X * weights.to(X).sqrt()
        brightness = weighted.norm(dim=1, keepdim=True) / len(positions) ** 0.5
        return Directions(shapes, X / brightness.clamp(min=_BLACK))

    def content(self) -> Content:
        return vars(self) | {"model": describe(self.model)}

    @classmethod
    def from_content(cls, content: Content, wavelengths: np.ndarray | None) -> "Candidate":
        return replace(cls(**content), model=restore(content["model"], None, wavelengths))


class WeighedFit(NamedTuple):
    abundances: Tensor  # (n, m)
    answers: dict[int, Answer]  # by the candidates' numbers
    plain_losses: list[Tensor]  # of the candidates that neither stray nor weigh the bands


@dataclass(frozen=True)
class Blend:
    """Each tensor has an entry to each candidate.

    A candidate's weight in a pixel is its `sure` share, and a part of the rest: that goes by the `prior`, times the
    pixel's RMSE to the power of minus the `sharpness`.
    """

    candidates: list[Candidate]
    sure: Tensor
    prior: Tensor
    sharpness: float
    weights: Tensor  # The mean over the scene's pixels.
    plausible: Tensor  # Far gentler weights, by which the candidates' disagreement is measured.
    usual_moves: Tensor  # (moves, m), whose squares sum to the scene's mean disagreement

    @property
    def lead(self) -> int:
        """The number of the heaviest candidate."""
        return int(self.weights.argmax())

    @property
    def is_plain(self) -> bool:
        """Whether it is one model's own fit."""
        return bool(self.sure[self.lead] == 1) and not self.candidates[self.lead].straying

    @property
    def bouncing(self) -> int:
        """That of the heaviest multilinear one, which gives P."""
        numbers = [number for number, candidate in enumerate(self.candidates) if candidate.model.traits.bounces]
        return max(numbers, key=lambda number: self.weights[number])

    def fractions(
        self,
        scene: Observations,
        with_plausible: bool = False,
        convergence: Convergence | None = None,
        **limits: Unpack[StopRule],
    ) -> WeighedFit:
        """`convergence` is told of the heaviest candidate's solve."""
        counted = self.sure + self.prior + self.plausible * with_plausible > 0
        if not self.is_plain:
            limits.setdefault("tol", _TOL)
        answers = {
            number: candidate.solve(scene, convergence=convergence if number == self.lead else None, **limits)
            for number, candidate in enumerate(self.candidates)
            if counted[number] or number == self.bouncing
        }
        m = len(scene.E)
        plain = [answers[k].loss for k in answers if scene.weights is None and not self.candidates[k].straying]
        if self.sure[self.lead] == 1:
            return WeighedFit(answers[self.lead].z[:, :m], answers, plain)
        numbers = list(answers)
        misfits = log_misfits(scene, list(answers.values()))
        weights = pixel_weights(misfits, self.sure[numbers], self.prior[numbers], self.sharpness)
        each = torch.stack([answer.z[:, :m] for answer in answers.values()])
        return WeighedFit((weights.unsqueeze(2) * each).sum(0), answers, plain)

    def variance(self, fractions: WeighedFit, members: Tensor | None = None) -> Tensor:
        """(n, m): how far the physics may put the abundances off, or with `members` (classes, m) their sums.

        The candidates disagree where they are wrong. They may also agree by chance, so half is the scene's mean.
        """
        A = fractions.abundances

        def squares(moves: Tensor) -> Tensor:
            return (moves if members is None else moves @ members.T.to(moves)).square()

        own = sum(
            float(self.plausible[number]) * squares(answer.z[:, : A.shape[1]] - A)
            for number, answer in fractions.answers.items()
        )
        return (own + squares(self.usual_moves.to(A)).sum(0)) / 2

    @property
    def noise_factor(self) -> float:
        """What the errors that the residuals show are multiplied by."""
        return 1 + (_HIDDEN_ERROR - 1) * float(1 - self.sure.sum())

    def content(self) -> Content:
        return vars(self) | {"candidates": [candidate.content() for candidate in self.candidates]}

    @classmethod
    def from_content(cls, content: Content, wavelengths: np.ndarray | None) -> "Blend":
        """On the bands with these wavelengths, which need not be those that it was learned on."""
        candidates = [Candidate.from_content(candidate, wavelengths) for candidate in content["candidates"]]
        return replace(cls(**content), candidates=candidates)


def log_misfits(scene: Observations, answers: list[Answer]) -> Tensor:
    """(candidates, n): the logarithm of each fit's RMSE, but for a constant."""
    losses = torch.stack([answer.loss for answer in answers])
    return (losses + _ROUNDING * scene.X.norm(dim=1).square() + _TINY).log() / 2


def pixel_weights(misfits: Tensor, sure: Tensor, prior: Tensor, sharpness: float) -> Tensor:
    """(candidates, n), from `log_misfits`."""
    sure, prior = sure.to(misfits).unsqueeze(1), prior.to(misfits).unsqueeze(1)
    return sure + (1 - sure.sum()) * (prior.log() - sharpness * misfits).softmax(0)


def weights_by_name(blend: Blend) -> dict[str, float]:
    """The heaviest first."""
    weights: defaultdict[str, float] = defaultdict(float)
    for candidate, weight in zip(blend.candidates, blend.weights.tolist(), strict=True):
        weights[candidate.model.name] += weight
    return dict(sorted(weights.items(), key=lambda pair: -pair[1]))


def physics_in_words(blend: Blend) -> str:
    weights = {name: weight for name, weight in weights_by_name(blend).items() if weight >= _NAMED_WEIGHT}
    if len(weights) == 1:
        lead = blend.candidates[blend.lead].model
        return f"The scene is best explained as {_described(lead.name)}{_light(lead)}."
    parts = [f"{weight:.0%} on {_described(name)}" for name, weight in weights.items()]
    return f"The fractions rest {', '.join(parts[:-1])} and {parts[-1]}."


def _described(name: str) -> str:
    return f"{_PHYSICS.get(name, _OTHER_PHYSICS)} (the {name} model)"


def _light(model: Physics) -> str:
    return ", under uneven light" if model.traits.illuminated and model.name != "scaled" else ""

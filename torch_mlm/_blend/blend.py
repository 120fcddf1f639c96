"""Candidates with their weights, and the fractions that they give together."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._solve.problem import Convergence
from .candidate import Answer, Candidate, Scene

_ROUNDING = 1e-6  # Of a pixel's squared length. A loss below that is as good as none.
_TINY = 1e-30
_TOL = 1e-6  # Where no model holds, further digits of a fit mean nothing.
_HIDDEN_ERROR = 1.75  # Where no model holds, a fit absorbs more of the error than it would of noise.


class Fractions(NamedTuple):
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
        self, scene: Scene, with_plausible: bool = False, convergence: Convergence | None = None, **limits: Any
    ) -> Fractions:
        """`convergence` is told of the heaviest candidate's solve."""
        counted = self.sure + self.prior + self.plausible * with_plausible > 0
        if not self.is_plain:
            limits = {"tol": _TOL} | limits
        answers = {
            number: candidate.solve(scene, convergence=convergence if number == self.lead else None, **limits)
            for number, candidate in enumerate(self.candidates)
            if counted[number] or number == self.bouncing
        }
        m = len(scene.E)
        plain = [answers[k].loss for k in answers if scene.weights is None and not self.candidates[k].straying]
        if self.sure[self.lead] == 1:
            return Fractions(answers[self.lead].z[:, :m], answers, plain)
        numbers = list(answers)
        misfits = log_misfits(scene, list(answers.values()))
        weights = pixel_weights(misfits, self.sure[numbers], self.prior[numbers], self.sharpness)
        each = torch.stack([answer.z[:, :m] for answer in answers.values()])
        return Fractions((weights.unsqueeze(2) * each).sum(0), answers, plain)

    def variance(self, fractions: Fractions, members: Tensor | None = None) -> Tensor:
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

    def content(self) -> dict[str, Any]:
        return vars(self) | {"candidates": [candidate.content() for candidate in self.candidates]}

    @classmethod
    def from_content(cls, content: dict[str, Any], wavelengths: Any) -> "Blend":
        """On the bands with these wavelengths, which need not be those that it was learned on."""
        candidates = [Candidate.from_content(candidate, wavelengths) for candidate in content["candidates"]]
        return replace(cls(**content), candidates=candidates)


def log_misfits(scene: Scene, answers: list[Answer]) -> Tensor:
    """(candidates, n): the logarithm of each fit's RMSE, but for a constant."""
    losses = torch.stack([answer.loss for answer in answers])
    return (losses + _ROUNDING * scene.X.norm(dim=1).square() + _TINY).log() / 2


def pixel_weights(misfits: Tensor, sure: Tensor, prior: Tensor, sharpness: float) -> Tensor:
    """(candidates, n), from `log_misfits`."""
    sure, prior = sure.to(misfits).unsqueeze(1), prior.to(misfits).unsqueeze(1)
    return sure + (1 - sure.sum()) * (prior.log() - sharpness * misfits).softmax(0)

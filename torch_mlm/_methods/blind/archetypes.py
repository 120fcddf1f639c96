"""Archetypes: endmembers that are averages of pixels, for scenes in which each material's spectrum varies.

Pixels are scaled to unit length. Each archetype's weights over the pixels pay for their divergence from a prior that
favours bright pixels, so an archetype is the mean of a cluster's outer part, and never one odd or noisy pixel.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.geometry import principal_axes, unit_length
from ..._models import make_model
from ..._solvers.pixels import linear_abundances, solve_pixels
from ..._solvers.problem import Problem
from ..._solvers.threads import for_each
from .base import FoundSpectra, Interim, SearchTask, Stages, Survey
from .even import by_cover, drawn

_STEPS = 20  # Of Newton's method, for one average.
_SETTLED = 1e-6  # In nats: a step that promises less is not taken.
_TRIALS = 30  # Of a step's length.
_SHORTENING = 3.0  # The factor from one trial to the next.
_NEGLIGIBLE = 30.0  # A weight this many powers of e below the largest is zero.


DISTINCT = math.radians(3.2)  # A material lies further off any mixture of the rest. The kinds of one lie closer.
SCALED = make_model("scaled")
_POWDER = make_model("hapke", illumination=True)


class _UnitPixels(NamedTuple):
    """Pixels as their norms, their spectra at unit length, and those in the leading components."""

    norms: Tensor
    unit: Tensor
    U: Tensor
    given: Tensor  # the task's spectra, in the same components

    def rows(self, index: Tensor | slice) -> "_UnitPixels":
        return _UnitPixels(self.norms[index], self.unit[index], self.U[index], self.given)


class _Averages(NamedTuple):
    Z: Tensor  # (m, components), the archetypes
    duals: Tensor  # (m, components): an archetype's weights are softmax(prior + U · dual)


@dataclass(frozen=True)
class Archetypes:
    plainly = "averages of the most typical pixels of each kind, whatever their brightness"
    components: int = 20  # The rest hold only noise.
    # The price of the divergence, as a share of the median squared misfit. A mean would be that of dark, noisy water.
    softness: float = 0.2
    bright_prior: float = 5.0  # A pixel's prior weight is this power of its norm.
    # A pixel is drawn by this power of its room. At 1, the sparse fringe of a cover would outweigh its typical pixels.
    room_power: float = 0.45
    draft_pixels: int = 600
    start_pixels: int = 1000
    final_pixels: int = 2500
    starts: int = 8
    draft_steps: int = 10
    start_steps: int = 16
    finalists: int = 2  # So many of the best starts go on, since two optima can be close.
    final_rounds: int = 2  # The weights of the covers follow the archetypes.
    final_steps: int = 15
    settled: float = 3e-4  # In radians. The descent ends when no archetype moves further.
    pure: float = 0.9  # The share, of the greatest, from which a pixel sets its archetype's brightness.
    brightest: float = 0.99  # The quantile of those pixels' brightness that it gets, since P can only darken.
    tie: float = 1.01  # Starts within this factor of the least loss fit equally well.

    def draft(self, survey: Survey) -> FoundSpectra:
        X = survey.X[self._sample(survey, self.draft_pixels)]
        return min((self.sketch(X, survey.task) for _ in range(2)), key=lambda found: found.loss)

    def sketch(self, X: Tensor, task: SearchTask) -> FoundSpectra:
        """A quick answer, from one start."""
        shapes = self._shapes(X, task)
        return self._finding(shapes, shapes, self._start(shapes, task, self.draft_steps), task)

    def finish(self, survey: Survey, draft: FoundSpectra) -> Stages[FoundSpectra]:
        task = survey.task
        shapes = self._shapes(survey.X, task)
        found = self._best(shapes, shapes.rows(self._sample(survey, self.start_pixels)), task, is_even=True)
        if task.m > max(len(task.given), 1) and least_apart(found.E, survey.X) < DISTINCT:
            # No rare material was found, and the even sample has spent an archetype on the fringe of a common one.
            yield Interim("archetypes", found.E, found.loss)
            found = self._best(shapes, shapes.rows(slice(self.final_pixels)), task, is_even=False)
        yield Interim("archetypes", found.E, found.loss)
        return found

    def again(self, X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
        shapes = self._shapes(X, task._replace(given=finding.E))
        state = self._by_cover(shapes, _Averages(shapes.given, torch.zeros_like(shapes.given)), task)
        return self._finding(shapes, shapes, state, task).E

    def _sample(self, survey: Survey, count: int) -> Tensor:
        """Rows in which a rare material is well seen."""
        return drawn(survey.weights * survey.room**self.room_power, count)

    def _best(self, shapes: _UnitPixels, sample: _UnitPixels, task: SearchTask, is_even: bool) -> FoundSpectra:
        """Several starts compete on the sample. The best go on, and may then average any of the pixels."""

        def attempt(seed: int) -> tuple[float, _Averages]:
            own = task._replace(generator=torch.Generator().manual_seed(seed))
            state = self._start(sample, own, self.start_steps)
            return self._finding(sample, sample, state, task).loss, state

        def conclude(leader: tuple[float, _Averages]) -> FoundSpectra:
            if is_even:
                state = self._by_cover(shapes, leader[1], task)
            else:
                state = self._descend(shapes, sample.U, leader[1], task.held, self.final_rounds * self.final_steps)
            return self._finding(shapes, sample, state, task)

        starts = self.starts if len(task.given) < task.m else 1
        seeds = torch.randint(1 << 62, (starts,), generator=task.generator).tolist()
        finals = for_each(conclude, sorted(for_each(attempt, seeds), key=lambda pair: pair[0])[: self.finalists])
        found = min(finals, key=lambda final: final.loss)
        found.rivals = [rival.E for rival in finals if rival.loss <= self.tie * found.loss]
        return found

    def _by_cover(self, shapes: _UnitPixels, state: _Averages, task: SearchTask) -> _Averages:
        """Now that the materials are known, each one's pixels count alike."""
        for _ in range(self.final_rounds):
            fitted = shapes.U[drawn(by_cover(_abundances(shapes.U, state.Z)), self.final_pixels)]
            state = self._descend(shapes, fitted, state, task.held, self.final_steps)
        return state

    def _shapes(self, X: Tensor, task: SearchTask) -> _UnitPixels:
        unit = unit_length(X)
        given = unit_length(task.given)
        axes = principal_axes(unit.T @ unit + len(X) * given.T @ given, max(self.components, task.m + 4))
        return _UnitPixels(X.norm(dim=1), unit, unit @ axes, given @ axes)

    def _start(self, shapes: _UnitPixels, task: SearchTask, steps: int) -> _Averages:
        """Descend from the given spectra and pixels drawn by their brightness and distance, as in k-means++."""
        Z = shapes.given
        while len(Z) < task.m:
            odds = shapes.norms * torch.cdist(shapes.U, Z).amin(1).square() if len(Z) else shapes.norms
            Z = torch.cat([Z, shapes.U[torch.multinomial(odds + 1e-300, 1, generator=task.generator)]])
        return self._descend(shapes, shapes.U, _Averages(Z, torch.zeros_like(Z)), task.held, steps)

    def _descend(self, shapes: _UnitPixels, U: Tensor, start: _Averages, held: int, steps: int) -> _Averages:
        """Fit averages of the shapes to the points U: the abundances and each archetype in turn, with momentum.

        Plain turns creep for hundreds of steps along the plateaus where two archetypes are alike.
        """
        prior = self.bright_prior * shapes.norms.log()
        Z, duals = (values.clone() for values in start)
        before = start.Z
        A = None
        streak = 0  # of steps that have kept their direction
        for _ in range(steps):
            ahead = Z + streak / (streak + 3) * (Z - before)
            before = Z
            Z = ahead.clone()
            A = linear_abundances(Z @ Z.T, U @ Z.T, A)
            gram = A.T @ A
            products = A.T @ U
            price = self.softness * float((U - A @ Z).square().sum(1).median()) + 1e-9
            for k in range(held, len(Z)):
                target = Z[k] + (products[k] - gram[k] @ Z) / gram[k, k].clamp(min=1e-9)
                duals[k], Z[k] = _nearest_average(shapes.U, prior, target, price, duals[k])
            if (Z - before).norm(dim=1).max() < self.settled:
                break
            streak = streak + 1 if ((Z - ahead) * (Z - before)).sum() > 0 else 0
        return _Averages(Z, duals)

    def _finding(self, shapes: _UnitPixels, sample: _UnitPixels, state: _Averages, task: SearchTask) -> FoundSpectra:
        """The archetypes as spectra, each as bright as its brighter pure pixels, with their loss on the sample."""
        A = _abundances(shapes.U, state.Z)
        sample_A = A if sample is shapes else _abundances(sample.U, state.Z)
        pure = self.pure * sample_A.quantile(0.998, dim=0) <= A
        level = self.brightest if task.model.traits.bounces else 0.5
        brightness = torch.stack([shapes.norms[column].quantile(level) for column in pure.T])
        weights = (self.bright_prior * shapes.norms.log() + state.duals @ shapes.U.T).softmax(1)
        E = unit_length(weights @ shapes.unit) * brightness.unsqueeze(1)
        # At unit length a second archetype for dark, noisy water would beat a material. In reflectance, but squared,
        # a bright material's variation would beat a dark one.
        loss = ((sample.U - sample_A @ state.Z).norm(dim=1) * sample.norms).mean()
        return FoundSpectra(task.with_held(E.clamp(0, 1)), "archetypes", float(loss))


def _abundances(U: Tensor, Z: Tensor) -> Tensor:
    return linear_abundances(Z @ Z.T, U @ Z.T)


def _nearest_average(U: Tensor, prior: Tensor, target: Tensor, price: float, dual: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal dual, from this one as a start, and the average b U. U is (n, k).

    The weights b sum to one, and minimise ½ ‖b U − target‖² + price · KL(b ‖ softmax(prior)). At the optimum,
    b = softmax(prior + U d) for a dual d (k,). So Newton's method works on the few entries of d, and minimises
    ½ price ‖d‖² − d · target + log Σ exp(prior + U d).
    """
    ridge = price * torch.eye(len(dual), dtype=U.dtype)

    def objective(dual: Tensor) -> tuple[float, Tensor]:
        """And the logarithms of the weights."""
        logits = torch.addmv(prior, U, dual)
        log_weights = logits.log_softmax(0)
        return float(dual @ (0.5 * price * dual - target) + logits[0] - log_weights[0]), log_weights

    value, log_weights = objective(dual)
    for _ in range(_STEPS):
        counted = (log_weights > -_NEGLIGIBLE).nonzero()[:, 0]
        points, weights = U.index_select(0, counted), log_weights.index_select(0, counted).exp_()
        average = weights @ points
        spread = points.sub_(average).mul_(weights.sqrt_().unsqueeze(1))
        gradient = average + price * dual - target
        step = torch.linalg.solve_ex(torch.addmm(ridge, spread.T, spread), -gradient).result
        if not -float(gradient @ step) > _SETTLED:
            break
        for _ in range(_TRIALS):
            trial = dual + step
            trial_value, log_weights = objective(trial)
            if trial_value < value:
                break
            step /= _SHORTENING
        dual, value = trial, trial_value
    return dual, average


def least_apart(E: Tensor, X: Tensor) -> float:
    """The least angle between a spectrum and the mixtures of the others, in radians.

    A spectrum that is darker than the pixels X turns easily, and its angle counts for less.
    """
    m = len(E)
    angles = E.new_tensor([_angle_off(E[k], E[torch.arange(m) != k]) for k in range(m)])
    brightness = (E.norm(dim=1) / X.norm(dim=1).mean()).clamp(max=1)
    return float((angles * brightness.sqrt()).min())


def _angle_off(spectrum: Tensor, others: Tensor) -> float:
    """From the nearest mixture at any brightness, side by side or as a powder."""
    norm = spectrum.norm().clamp(min=1e-12)
    problems = Problem(SCALED, spectrum[None], unit_length(others) * norm), Problem(_POWDER, spectrum[None], others)
    return min(float(solve_pixels(problem, steps=30, tol=1e-4).loss.sqrt() / norm) for problem in problems)

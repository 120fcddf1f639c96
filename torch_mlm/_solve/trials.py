"""One trial step of Gauss–Newton for every pixel at once, under masks, for the plain back end.

A pixel's step leads to the constrained minimum of its quadratic model. If the trial there fails, the next one is
shorter, or is the same point with its brightness repaired.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.backend import can_fuse
from .._kernels.pixels import EASING, PATIENCE
from .charts import Chart
from .evaluation import evaluate, evaluate_by_differences
from .problem import Fit, Problem
from .programmes import active_set_rounds, solve_programmes

_FINEST_BY_DIFFERENCES = 1e-13  # A lower tolerance needs exact derivatives.
_SMALLEST_STEP = 1e-13
_SAFE_STEP = 1e-4  # So short a last step needs no check.
_MOST_EASINGS = 200  # By then any tolerance has grown enough, and a higher power would overflow float32.
_LOSS_ROUNDING = 1e-12  # The share of a loss that its sum can be off by.
_OVERSHOOT = 0.5  # A trial fails if the loss climbs there at over this share of the rate at which it first fell.
_CUTS = (0.1, 0.6)  # After a failed trial, the next is from this share of its length to that.
_REPAIR_LEAVES = 0.1  # A repair is tried if it promises to leave less than this share of the rise in the loss.
_REPAIR_REACH = 0.95  # It goes at most this share of the way to zero, where a pixel without light has no abundances.


class State(NamedTuple):
    """Where each of n pixels stands."""

    z: Tensor  # (n, k)
    loss: Tensor
    H: Tensor  # (n, k, k), by the chart's coordinates
    g: Tensor  # (n, k), likewise
    rounding: Tensor  # the error of one weighted residual
    length: Tensor  # of the next trial, as a share of the whole step
    repair: Tensor  # (n, k): a failed trial with its brightness repaired, which is tried next, or else NaN
    taken: Tensor  # how many steps
    going: Tensor  # whether it is to make another trial
    settled: Tensor  # whether it has converged

    def rows(self, index: Tensor) -> "State":
        return State(*(values[index] for values in self))

    @property
    def is_repairing(self) -> Tensor:
        return self.repair[:, 0].isfinite()

    @property
    def blur(self) -> Tensor:
        """By how much a loss must differ from this one to mean anything."""
        return self.loss * _LOSS_ROUNDING + 4 * self.rounding * self.loss.sqrt()


class _Proposal(NamedTuple):
    z: Tensor  # (n, k): the point to try
    step: Tensor  # (n, k): the whole step, in the chart's coordinates
    slope: Tensor  # of the loss along the step, which is negative
    length: Tensor  # the share of the step that is tried
    is_last: Tensor  # whether it promises too little to go on


@dataclass(frozen=True)
class Trials:
    """The rules of one solve, in which a pixel takes at most `steps` steps."""

    chart: Chart
    steps: int
    tol: float

    def begin(self, problem: Problem, z: Tensor) -> State:
        z = self.chart.nearest_covered(z)
        fit = self._evaluate(problem, z)
        H, g = self.chart.pull_back(fit.H, fit.g, z)
        return State(
            z=z,
            loss=fit.loss,
            H=H,
            g=g,
            rounding=torch.finfo(z.dtype).eps * problem.weigh(problem.X.square()).mean(1).sqrt(),
            length=torch.ones_like(fit.loss),
            repair=torch.full_like(z, torch.nan),
            taken=torch.zeros_like(fit.loss, dtype=torch.long),
            going=torch.ones_like(fit.loss, dtype=torch.bool),
            settled=torch.zeros_like(fit.loss, dtype=torch.bool),
        )

    def advance(self, problem: Problem, now: State, rounds: int) -> State:
        """Each pixel makes one trial. Off the CPU kernels, its step comes from so many active-set rounds."""
        proposal = self._propose(problem, now, rounds)
        has_steps_left = now.taken < self.steps
        ended = now.going & proposal.is_last
        going = now.going & ~ended & has_steps_left
        if can_fuse(now.z):  # Here it costs nothing to leave out the pixels that have ended.
            trial = self._evaluate_some(problem, now, proposal.z, going)
            is_harmless = proposal.step.abs().amax(1) < _SAFE_STEP
        else:
            trial = self._evaluate(problem, proposal.z)
            is_harmless = trial.loss <= now.loss + now.blur
        H, g = self.chart.pull_back(trial.H, trial.g, trial.z)

        # The slope shows an overshoot long after the loss has run out of digits.
        slope_after = (g * proposal.step).sum(1)
        step_is_good = (trial.loss <= now.loss + now.blur) & (slope_after <= -_OVERSHOOT * proposal.slope)
        repair_is_good = trial.loss < now.loss - now.blur
        accepted = going & torch.where(now.is_repairing, repair_is_good, step_is_good)
        moved = accepted | (ended & is_harmless & has_steps_left)

        # After a failed step, the next trial goes to where the two slopes put the minimum.
        cut = (proposal.slope / (proposal.slope - slope_after)).nan_to_num(0).clamp(*_CUTS)
        shorter = proposal.length * torch.where(now.is_repairing, 1, cut)
        return State(
            z=torch.where(moved.unsqueeze(1), trial.z, now.z),
            loss=torch.where(moved, trial.loss, now.loss),
            H=torch.where(moved.view(-1, 1, 1), H, now.H),
            g=torch.where(moved.unsqueeze(1), g, now.g),
            rounding=now.rounding,
            length=torch.where(accepted, 1, shorter),
            repair=self._repair(now, trial, failed=~accepted & ~now.is_repairing),
            taken=now.taken + accepted,
            going=going,
            settled=now.settled | ended,
        )

    def _propose(self, problem: Problem, now: State, rounds: int) -> _Proposal:
        w = self.chart.enter(now.z)
        limits = self._limits(problem)
        if can_fuse(w):
            target = solve_programmes(now.H, now.g, w, limits, self.chart.summed)
            is_exact = torch.ones_like(now.going)
        else:
            target, is_exact = active_set_rounds(now.H, now.g, w, limits, self.chart.summed, rounds)
        step = target - w
        slope = (now.g * step).sum(1)
        length = now.length.minimum(self.chart.longest(w, step))

        # In a black pixel the steps shrink ever more slowly, so the tolerance grows once patience has run out.
        tol = self.tol * EASING ** (now.taken - PATIENCE).clamp(0, _MOST_EASINGS)
        is_promising = -slope > tol * now.loss + now.rounding.square() * w.shape[1]
        is_visible = length * step.abs().amax(1) > max(_SMALLEST_STEP, torch.finfo(w.dtype).eps)
        is_worth_trying = (is_promising | ~is_exact) & is_visible

        z = self.chart.leave(torch.lerp(w, target, length.unsqueeze(1)))
        z = torch.where(now.is_repairing.unsqueeze(1), now.repair, z)
        return _Proposal(z, step, slope, length, is_last=~is_worth_trying)

    def _limits(self, problem: Problem) -> Tensor:
        """The chart's, with an upper bound of zero on each spectrum that a pixel may not hold."""
        limits = self.chart.limits()
        if problem.allowed is None:
            return limits
        limits = limits.repeat(len(problem.X), 1, 1)
        limits[:, 1, : problem.m].masked_fill_(~problem.allowed, 0)
        return limits

    def _evaluate(self, problem: Problem, z: Tensor) -> Fit:
        """In the quickest way that is accurate enough."""
        if can_fuse(z) and self.tol > _FINEST_BY_DIFFERENCES:
            return evaluate_by_differences(problem, z, self.chart.bounds)
        return evaluate(problem, z, centred=z.dtype == torch.float32)

    def _evaluate_some(self, problem: Problem, now: State, z: Tensor, wanted: Tensor) -> Fit:
        """The other pixels keep their present values."""
        trial = Fit(z, now.loss.clone(), now.H.clone(), now.g.clone())
        rows = wanted.nonzero().flatten()
        if len(rows):
            part = problem if len(rows) == len(z) else problem.rows(rows)
            fit = self._evaluate(part, z[rows])
            trial.loss[rows] = fit.loss
            trial.H[rows] = fit.H
            trial.g[rows] = fit.g
        return trial

    def _repair(self, now: State, trial: Fit, failed: Tensor) -> Tensor:
        """A step that left the valley is off mainly in brightness, which a Newton step of the last unknown restores."""
        if trial.z.shape[1] == self.chart.m:  # The model has no unknown of its own.
            return torch.full_like(trial.z, torch.nan)
        last = trial.z[:, -1]
        gradient = trial.g[:, -1]
        curvature = trial.H[:, -1, -1]
        lower, upper = self.chart.bounds[:, -1]
        shift = (last - gradient / curvature).clamp(lower, upper).maximum(last - _REPAIR_REACH * last.abs()) - last

        promised_loss = trial.loss + shift * (2 * gradient + shift * curvature)
        has_risen = trial.loss > now.loss + now.blur
        is_hopeful = promised_loss - now.loss < _REPAIR_LEAVES * (trial.loss - now.loss)
        repaired = torch.cat([trial.z[:, :-1], (last + shift).unsqueeze(1)], 1)
        return torch.where((failed & has_risen & is_hopeful).unsqueeze(1), repaired, torch.nan)

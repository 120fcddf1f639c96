"""The plain torch back end: Gauss–Newton for any model, on any device, in float32 or float64.

All pixels step together, under masks and in fixed shapes. Only at a few set turns does the host wait to learn how many
are still moving, and go on with those. On the CPU waiting is free, so there it looks after every turn.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.backend import can_fuse
from .._kernels.pixels import RETRIES
from .._models import LINEAR
from . import fused
from .charts import Chart, LightShares
from .evaluation import evaluate, losses_at
from .problem import Convergence, Fit, Problem
from .trials import State, Trials

# The turns after which the host looks. Most pixels end within the first few, and the gaps grow with the stragglers.
_EARLY_LOOKS = (4, 7, 11, 17, 28, 50, 100)
_LATER_LOOKS_EVERY = 500
_LONGEST_RECORD = 100_000  # Steps beyond so many are recorded together.
_SINGLE_TOL = torch.finfo(torch.float32).eps / 100  # The least tolerance that float32 can meet.
# The linear optimum is only a start, so it need not be exact.
_START_STEPS = 50
_START_TOL = 1e-6
_HIGHEST_START = 0.99  # Of p. Nearer to 1 the model is black, and says little about the abundances.


class _Outcome(NamedTuple):
    """How a solve ended. All but `falls` have a row to each pixel."""

    z: Tensor
    loss: Tensor
    taken: Tensor
    settled: Tensor
    falls: Tensor  # by how much each step lowered the sum of the losses

    def record(self, rows: Tensor, before: State, now: State) -> None:
        """Enter one turn of the pixels in these rows."""
        self.z[rows] = now.z
        self.loss[rows] = now.loss
        self.taken[rows] = now.taken
        self.settled[rows] = now.settled
        step = before.taken.clamp(max=len(self.falls) - 1)
        self.falls.index_add_(0, step, torch.where(before.going, before.loss - now.loss, 0))


def solve(
    problem: Problem,
    start: Tensor | None,
    bounds: Tensor | None,
    steps: int,
    tol: float,
    curvature: bool,
    convergence: Convergence | None,
) -> Fit:
    """See `solve_pixels`."""
    X = problem.X
    bounds = problem.model.bounds(problem.m) if bounds is None else bounds
    bounds = bounds.to(X.dtype).to(X.device)
    z = _cold_start(problem) if start is None else start.to(X)
    z = z.clamp(bounds[0], bounds[1])
    if len(X) == 0:
        return evaluate(problem, z)
    if steps == 0:
        return evaluate(problem, z) if curvature else _without_curvature(z, losses_at(problem, z))

    traits = problem.model.traits
    if (
        can_fuse(X)
        and traits.polynomial
        and not traits.illuminated
        and problem.E.dim() == 2
        and problem.allowed is None
    ):
        fit = fused.solve(problem, z, bounds, steps, tol, False, convergence)
        return evaluate(problem, fit.z) if curvature else fit

    chart = LightShares(problem.m, bounds) if problem.model.traits.bounces else Chart(problem.m, bounds)
    tol = max(tol, _SINGLE_TOL) if X.dtype == torch.float32 else tol
    end = _descend(problem, z, Trials(chart, steps, tol), tell_settled=convergence is not None)
    if convergence is not None:
        convergence.add(end.falls[: int(end.taken.max())].tolist(), float(end.loss.sum()), int((~end.settled).sum()))
    return evaluate(problem, end.z) if curvature else _without_curvature(end.z, end.loss)


def _descend(problem: Problem, z: Tensor, trials: Trials, tell_settled: bool) -> _Outcome:
    """With `tell_settled`, a pixel that has used up its steps stays for one more turn, to show whether it is done."""
    n, k = z.shape
    now = trials.begin(problem, z)
    falls = z.new_zeros(min(trials.steps, _LONGEST_RECORD) + 1)
    outcome = _Outcome(now.z.clone(), now.loss.clone(), now.taken.clone(), now.settled.clone(), falls)
    rows = torch.arange(n, device=z.device)  # The pixels that `now` and `problem` still hold.
    for turn in range(1, 2 * trials.steps + RETRIES + 1):
        # The first step may have to fix or release every variable. Later ones change few.
        rounds = 2 * k if turn == 1 or trials.steps == 1 else 3 + k // 3
        before = now
        now = trials.advance(problem, before, rounds)
        outcome.record(rows, before, now)
        if can_fuse(z) or turn in _EARLY_LOOKS or turn % _LATER_LOOKS_EVERY == 0:
            is_wanted = now.going if tell_settled else now.going & (now.taken < trials.steps)
            staying = is_wanted.nonzero().flatten()
            if len(staying) == 0:
                break
            now = now.rows(staying)
            problem = problem.rows(staying)
            rows = rows[staying]
    return outcome


def _without_curvature(z: Tensor, loss: Tensor) -> Fit:
    k = z.shape[1]
    return Fit(z, loss, z.new_empty(0, k, k), z.new_empty(0, k))


def _cold_start(problem: Problem) -> Tensor:
    """The abundances start at the linear optimum where the CPU kernel can find it, and elsewhere evenly mixed."""
    model = problem.model
    X = problem.X
    m = problem.m
    z = X.new_tensor([variable.start for variable in model.variables(m)]).repeat(len(X), 1)
    if can_fuse(X):
        z[:, :m] = fused.solve(problem._replace(model=LINEAR), None, None, _START_STEPS, _START_TOL, False, None).z
    elif problem.allowed is not None:
        z[:, :m] = problem.allowed / problem.allowed.sum(1, keepdim=True)
    if model.traits.bounces and len(model.unknowns) == 1:
        z[:, m] = _probability_of_even_mixture(problem)
    return z


def _probability_of_even_mixture(problem: Problem) -> Tensor:
    """The paper's update: the least-squares p in y − x = p y (1 − x), with y the mean of the spectra."""
    y = problem.E.mean(-2)
    if problem.E.dim() == 3:
        y = y.repeat_interleave(problem.group_size, 0)
    darkening = y * (1 - problem.X)
    weighted = problem.weigh(darkening)
    p = (weighted * (y - problem.X)).sum(1) / (weighted * darkening).sum(1)
    return p.nan_to_num(0).clamp(0, _HIGHEST_START)

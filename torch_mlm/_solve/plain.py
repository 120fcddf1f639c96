"""The plain torch back end: Gauss–Newton for any model, on any device, in float32 or float64.

All pixels step together, under masks and in fixed shapes. Only at a few set steps does the host wait to learn how many
are still moving, and go on with those. On the CPU waiting is free, so there it looks after every step.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.compile import as_array, can_fuse
from .._kernels.differences import normal_equations
from .._kernels.pixels import EASING, PATIENCE, RETRIES
from .._math.tensors import tile_values
from .._models import LINEAR
from . import fused
from .charts import Chart, Escaping
from .problem import Convergence, Fit, Problem
from .programmes import pivot, solve_programmes

_LOOKS = (4, 7, 11, 17, 28, 50, 100)


class _State(NamedTuple):
    z: Tensor
    loss: Tensor
    H: Tensor  # by the chart's coordinates, as is g
    g: Tensor
    length: Tensor  # of the next trial, as a share of the whole step
    repair: Tensor  # a rejected trial with its brightness restored, which is tried next; otherwise NaN
    taken: Tensor
    going: Tensor
    settled: Tensor


def evaluate(problem: Problem, z: Tensor, centred: bool = False) -> Fit:
    """`centred` leaves out of H and g what the sum to one makes idle, which saves digits."""
    (n, k), m, parts = z.shape, problem.m, []
    size = max(1, tile_values(z.device) // 4 // (k * problem.X.shape[1]))
    for rows in (slice(start, start + size) for start in range(0, max(n, 1), size)):
        model, X, E, weights, _ = problem.rows(rows)
        x, J = model.jacobian(E, z[rows])
        if centred:
            J = torch.cat([J[:, :m] - z[rows, None, :m] @ J[:, :m], J[:, m:]], 1)
        residual = x - X
        weighed = residual if weights is None else residual * weights
        H = (J if weights is None else J * weights.unsqueeze(1)) @ J.mT
        parts.append(((weighed * residual).sum(1), H, (J @ weighed.unsqueeze(2)).squeeze(2)))
    return Fit(z, *(torch.cat(column) for column in zip(*parts, strict=True)))


def _losses(problem: Problem, z: Tensor) -> Tensor:
    size, parts = max(1, tile_values(z.device) // 8 // problem.X.shape[1]), []
    for rows in (slice(start, start + size) for start in range(0, len(z), size)):
        model, X, E, weights, _ = problem.rows(rows)
        parts.append(((model.spectra(E, z[rows]) - X).square() * (1 if weights is None else weights)).sum(1))
    return torch.cat(parts)


def _evaluate_quickly(problem: Problem, z: Tensor, bounds: Tensor) -> Fit:
    """On the CPU, by differences, in a fifth of the time. They are good to 10⁻⁷, and the loss at the optimum to the
    square of that."""
    (n, k), bands = z.shape, problem.X.shape[1]
    steps = 1e-8 * (1 + z.abs()) * torch.where(bounds[1] - z < z - bounds[0], -3, 3)
    moved = z.unsqueeze(1) + torch.nn.functional.pad(torch.diag_embed(steps), (0, 0, 0, 1))
    gram, size = np.empty((n, k + 1, k + 1)), max(1, tile_values(z.device) // 4 // ((k + 1) * bands))
    for rows in (slice(start, start + size) for start in range(0, n, size)):
        part, at = problem.rows(rows), moved[rows]
        values = part.model.spectra(*((part.E, at.flatten(0, 1)) if part.E.dim() == 2 else (part.E.unsqueeze(1), at)))
        if values.dtype != torch.float64:
            return evaluate(problem, z)
        X, _, roots = fused.arrays_of(part)
        normal_equations(
            as_array(values).reshape(-1, k + 1, bands), steps[rows].numpy(), X, roots, gram[rows], 0, len(X)
        )
    products = torch.from_numpy(gram)
    return Fit(z, products[:, k, k], products[:, :k, :k], products[:, k, :k])


def _survey(problem: Problem, z: Tensor, chart: Chart, tol: float) -> Fit:
    if can_fuse(z) and tol > 1e-13:
        return _evaluate_quickly(problem, z, chart.bounds)
    return evaluate(problem, z, z.dtype == torch.float32)


def _cold_start(problem: Problem) -> Tensor:
    """On the CPU the linear optimum, and elsewhere an even mixture, at the P that the paper's update gives it."""
    model, X, E, weights, allowed = problem
    m, z = problem.m, X.new_tensor([unknown.start for unknown in model.variables(problem.m)]).repeat(len(X), 1)
    if can_fuse(X):
        z[:, :m] = fused.solve(problem._replace(model=LINEAR), None, None, 50, 1e-6, False, None).z
    elif allowed is not None:
        z[:, :m] = allowed / allowed.sum(1, keepdim=True)
    if model.traits.bounces and len(model.unknowns) == 1:
        y = E.mean(-2) if E.dim() == 2 else E.mean(1).repeat_interleave(len(X) // len(E), 0)
        v = y * (1 - X)
        weighed = v if weights is None else v * weights
        z[:, m] = ((weighed * (y - X)).sum(1) / (weighed * v).sum(1)).nan_to_num(0).clamp(0, 0.99)
    return z


def _step(problem: Problem, chart: Chart, now: _State, rounds: int, steps: int, tol: float, rounding: Tensor) -> _State:
    """Each pixel makes one trial. `rounding` is the error of one weighted residual."""
    eps, m, w, limits = torch.finfo(now.z.dtype).eps, problem.m, chart.enter(now.z), chart.limits()
    if problem.allowed is not None:
        limits = limits.repeat(len(w), 1, 1)
        limits[:, 1, :m] = torch.where(problem.allowed, limits[:, 1, :m], 0)
    if can_fuse(w):
        target, exact = solve_programmes(now.H, now.g, w, limits, chart.summed), now.going
    else:
        target, exact = pivot(now.H, now.g, w, limits, chart.summed, rounds)
    step = target - w
    slope, size, length = (now.g * step).sum(1), step.abs().amax(1), now.length.minimum(chart.longest(w, step))
    promising = (
        -slope > tol * EASING ** (now.taken - PATIENCE).clamp(0, 200) * now.loss + rounding.square() * w.shape[1]
    )
    ended = now.going & ~((promising | ~exact) & (length * size > max(1e-13, eps)))
    going = now.going & ~ended & (now.taken < steps)
    repairing, blur = now.repair[:, :1].isfinite(), now.loss * 1e-12 + 4 * rounding * now.loss.sqrt()
    z = torch.where(repairing, now.repair, chart.leave(torch.lerp(w, target, length.unsqueeze(1))))
    if can_fuse(z):  # Here it costs nothing to leave out the pixels that have ended.
        trial, rows = Fit(z, now.loss.clone(), now.H.clone(), now.g.clone()), going.nonzero().flatten()
        if len(rows):
            part = problem if len(rows) == len(z) else problem.rows(rows)
            _, trial.loss[rows], trial.H[rows], trial.g[rows] = _survey(part, z[rows], chart, tol)
        ended_well = size < 1e-4  # So short a step needs no check.
    else:
        trial = _survey(problem, z, chart, tol)
        ended_well = trial.loss <= now.loss + blur
    H, g = chart.pull(trial.H, trial.g, z)
    after, repairing = (g * step).sum(1), repairing.squeeze(1)
    # The slope shows an overshoot long after the loss has run out of digits.
    good = going & (trial.loss <= now.loss + blur) & (after <= -0.5 * slope) & ~repairing
    good |= going & repairing & (trial.loss < now.loss - blur)
    repair = torch.full_like(z, torch.nan)
    if z.shape[1] > m:  # A step that left the valley is off mainly in brightness, which the last unknown can restore.
        last, pull, bend = z[:, -1], trial.g[:, -1], trial.H[:, -1, -1]
        shift = (last - pull / bend).clamp(chart.bounds[0, -1], chart.bounds[1, -1]).maximum(
            last - 0.95 * last.abs()
        ) - last
        hopeful = trial.loss + shift * (2 * pull + shift * bend) - now.loss < 0.1 * (trial.loss - now.loss)
        wanted = ~good & ~repairing & hopeful & (trial.loss > now.loss + blur)
        repair = torch.where(wanted.unsqueeze(1), torch.cat([z[:, :-1], (last + shift).unsqueeze(1)], 1), repair)
    cut = torch.where(repairing, 1, (slope / (slope - after)).nan_to_num(0).clamp(0.1, 0.6))
    moved = good | (ended & ended_well & (now.taken < steps))
    return _State(
        torch.where(moved.unsqueeze(1), z, now.z),
        torch.where(moved, trial.loss, now.loss),
        torch.where(moved.view(-1, 1, 1), H, now.H),
        torch.where(moved.unsqueeze(1), g, now.g),
        torch.where(good, 1, length * cut),
        repair,
        now.taken + good,
        going,
        now.settled | ended,
    )


def solve(
    problem: Problem,
    start: Tensor | None,
    bounds: Tensor | None,
    steps: int,
    tol: float,
    curvature: bool,
    convergence: Convergence | None,
) -> Fit:
    model, X, m = problem.model, problem.X, problem.m
    limits = (model.bounds(m) if bounds is None else bounds).to(X.dtype).to(X.device)
    z = (_cold_start(problem) if start is None else start.to(X)).clamp(limits[0], limits[1])
    if steps == 0 and not curvature and len(X):
        return Fit(z, _losses(problem, z), z.new_empty(0, 0, 0), z.new_empty(0, 0))
    if steps == 0 or len(X) == 0:
        return evaluate(problem, z)
    chart = (Escaping if model.traits.bounces else Chart)(m, limits)
    (n, k), eps = z.shape, torch.finfo(X.dtype).eps
    if isinstance(chart, Escaping):
        z[:, m] = z[:, m].clamp(max=1 - 8 * eps)
    first, going = _survey(problem, z, chart, tol), torch.ones_like(z[:, 0], dtype=torch.bool)
    counts, ones = torch.zeros_like(going, dtype=torch.long), torch.ones_like(first.loss)
    now = _State(z, first.loss, *chart.pull(first.H, first.g, z), ones, z * torch.nan, counts, going, ~going)
    rounding = eps * (X.square() * (1 if problem.weights is None else problem.weights)).mean(1).sqrt()
    part, rows, falls = problem, torch.arange(n, device=X.device), X.new_zeros(min(steps, 100_000) + 1)
    z, loss, taken, settled = whole = [t.clone() for t in (now.z, now.loss, now.taken, now.settled)]
    for turn in range(1, 2 * steps + RETRIES + 1):
        rounds = 2 * k if turn == 1 or steps == 1 else 3 + k // 3
        before, now = now, _step(part, chart, now, rounds, steps, max(tol, eps / 100 * (eps > 1e-10)), rounding[rows])
        falls.index_add_(
            0, before.taken.clamp(max=len(falls) - 1), torch.where(before.going, before.loss - now.loss, 0)
        )
        for values, piece in zip(whole, (now.z, now.loss, now.taken, now.settled), strict=True):
            values[rows] = piece
        if can_fuse(X) or turn in _LOOKS or turn % 500 == 0:
            wanted = now.going if convergence is not None else now.going & (now.taken < steps)
            if not (left := int(wanted.sum())):
                break
            kept = wanted.byte().argsort(descending=True, stable=True)[:left]
            now, rows, part = _State(*(t[kept] for t in now)), rows[kept], part.rows(kept)
    if convergence is not None:
        convergence.add(falls[: int(taken.max())].tolist(), float(loss.sum()), int((~settled).sum()))
    return evaluate(problem, z) if curvature else Fit(z, loss, z.new_empty(0, k, k), z.new_empty(0, k))

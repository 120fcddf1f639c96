"""One pixel's constrained least squares, by Gauss–Newton in float64.

Each step solves the quadratic programme of the loss's expansion exactly, in the coordinates w of `chart.py`. A trial
that overshoots is first offered a better brightness, and then shortened.
"""

from typing import NamedTuple

import numpy as np

from .chart import chain_rule, escaping_share, from_chart, is_lit, to_chart
from .compile import allocator, helper
from .quadratic import ActiveSet, Bounds, Programme, make_active_set, minimise
from .residuals import Evaluation, Pixel, evaluate, find_curvature, find_gradient
from .simd import DOUBLE, scratch, scratch_row

# At p = 1 exactly the model is black and w no longer holds a, so a step may go only this share of the way there.
REACH = 0.95
RETRIES = 20  # Trials that may be rejected, beyond one to each step.

# In a black pixel the steps shrink ever more slowly, and change nothing that the data say. So after PATIENCE steps, the
# tolerance grows by the factor EASING with each.
PATIENCE = 40
EASING = 1.07
_MOST_EASINGS = 200  # By then the tolerance has grown a millionfold.

_SMALLEST_STEP = 1e-13  # Less than this changes only the last digits of w.
LOSS_ROUNDING = 1e-12  # The relative change of the loss that rounding alone can cause.

# Sizes of a step in w, as shares of the light that escapes.
_STALE = 0.01  # The curvature is kept until the steps add up to this.
_SAFE = 1e-4  # The expansion holds for so short a last step, which therefore needs no trial.
_IN_VALLEY = 1e-5  # A step this short cannot have left the valley.

OVERSHOOT = 0.5  # A trial is rejected where the loss rises with over this share of the slope that it first fell with.
_SHORTEST_CUT = 0.1  # A rejected trial is cut back to where the slope seems to vanish, but to no less than this share
_LONGEST_CUT = 0.6  # and no more than this one.
_HOPEFUL = 0.1  # A better brightness is tried if it promises to leave no more than this share of a trial's rise.
_DIMMEST = 0.05  # That may cut the illumination to this share of itself, but not to black.


class Stopping(NamedTuple):
    steps: int
    tol: float  # A pixel has settled when a step promises less than this share of its loss.
    judges_end: bool  # Whether to find out if it has settled after the last allowed step, at the cost of one more.


class Outcome(NamedTuple):
    steps: int
    settled: bool
    evaluation: Evaluation


class Point(NamedTuple):
    z: np.ndarray
    w: np.ndarray
    gradient: np.ndarray  # by w


class Descent(NamedTuple):
    """The memory that `descend` works in."""

    J: np.ndarray
    H: np.ndarray
    w: np.ndarray
    gradient: np.ndarray
    trial: Point
    target: np.ndarray  # The w at which a whole step ends.
    bounds: Bounds  # of w
    active_set: ActiveSet


@allocator
def make_descent(k: int, bands: int) -> Descent:
    """For up to k unknowns. J and the gradients have room for an illumination factor, even where there is none."""
    return Descent(
        J=scratch(k + 1, bands, DOUBLE),
        H=scratch(k, k, DOUBLE),
        w=scratch_row(k, DOUBLE),
        gradient=scratch_row(k + 1, DOUBLE),
        trial=Point(z=scratch_row(k, DOUBLE), w=scratch_row(k, DOUBLE), gradient=scratch_row(k + 1, DOUBLE)),
        target=scratch_row(k, DOUBLE),
        bounds=Bounds(scratch_row(k, DOUBLE), scratch_row(k, DOUBLE)),
        active_set=make_active_set(k, k),
    )


@helper
def eased(tol: float, steps_overdue: int) -> float:
    """The tolerance after so many steps beyond one's patience."""
    return tol * EASING ** min(steps_overdue, _MOST_EASINGS) if steps_overdue > 0 else tol


@helper
def _bound_chart(of_z: Bounds, k: int, of_w: Bounds) -> None:
    """The sum to one and `_longest_share` do the work of the upper bounds, except where a variable is fixed."""
    for u in range(k):
        of_w.lower[u] = of_z.lower[u]
        of_w.upper[u] = np.inf if of_z.lower[u] < of_z.upper[u] else of_z.upper[u]


@helper
def _evaluate_with_gradient(pixel: Pixel, m: int, point: Point) -> Evaluation:
    evaluation = evaluate(pixel, m, point.z)
    find_gradient(pixel, m, evaluation, chain_rule(point.z, point.w, m), point.gradient)
    return evaluation


@helper
def slope_towards(gradient: np.ndarray, w: np.ndarray, target: np.ndarray) -> float:
    """Of half the loss, along the step from w to the target."""
    slope = 0.0
    for u in range(len(w)):
        slope += gradient[u] * (target[u] - w[u])
    return slope


@helper
def _largest_change(w: np.ndarray, target: np.ndarray) -> float:
    size = 0.0
    for u in range(len(w)):
        size = max(size, abs(target[u] - w[u]))
    return size


@helper
def _longest_share(escaping: float, escaping_at_target: float, highest_p: float) -> float:
    """The share of a step that keeps p within its bound, and within REACH of black."""
    darkest = 1 - highest_p if highest_p > 0 else 0.0
    room = max(min(REACH * escaping, escaping - darkest), 0.0)
    fall = escaping - escaping_at_target
    return room / fall if fall > room else 1.0


@helper
def _restore_brightness(z: np.ndarray, m: int, bounds: Bounds, trial: Evaluation, loss_before: float) -> bool:
    """Give a rejected trial's last unknown Newton's step, if that promises to undo its rise. Returns whether it did.

    A step that has left the valley is off mainly in brightness, which p or the illumination can restore.
    """
    last = len(z) - 1
    gradient = trial.light_gradient if is_lit(z, m) else trial.p_gradient
    shift = min(max(-gradient / trial.last_curvature, bounds.lower[last] - z[last]), bounds.upper[last] - z[last])
    promised = trial.loss + shift * (2 * gradient + shift * trial.last_curvature)
    if not promised - loss_before < _HOPEFUL * (trial.loss - loss_before):
        return False
    z[last] = max(z[last] + shift, _DIMMEST * z[last]) if is_lit(z, m) else z[last] + shift
    return True


@helper
def secant_cut(slope_here: float, slope_at_trial: float) -> float:
    """The share of a rejected trial's length to try next, by the secant of the slope. It copes with NaN."""
    share = slope_here / (slope_here - slope_at_trial)
    return min(share, _LONGEST_CUT) if share > _SHORTEST_CUT else _SHORTEST_CUT


@helper
def _move_to(here: Point, trial: Point) -> None:
    for u in range(len(here.z)):
        here.z[u] = trial.z[u]
        here.w[u] = trial.w[u]
        here.gradient[u] = trial.gradient[u]


@helper
def descend(
    pixel: Pixel, m: int, z: np.ndarray, bounds: Bounds, stopping: Stopping, falls: np.ndarray, memory: Descent
) -> Outcome:
    """Move z towards the pixel's optimum. Each step's fall of the loss is added to its entry of `falls`, if any."""
    k = len(z)
    here = Point(z, memory.w[:k], memory.gradient)
    trial = Point(memory.trial.z[:k], memory.trial.w[:k], memory.trial.gradient)
    target = memory.target[:k]
    programme = Programme(memory.H, here.gradient, here.w, memory.bounds, summed=k, most_free=k)
    _bound_chart(bounds, k, programme.bounds)
    to_chart(z, m, here.w)
    now = _evaluate_with_gradient(pixel, m, here)

    taken = 0
    has_moved = True
    drift = np.inf  # How far w has moved since the curvature was computed.
    escaping = slope = size = length = 0.0
    for _ in range(2 * stopping.steps + RETRIES):
        if has_moved:
            if taken == stopping.steps and not stopping.judges_end:
                break
            escaping = escaping_share(here.w, m)
            if drift > _STALE * escaping:
                find_curvature(pixel, m, k, chain_rule(z, here.w, m), memory.J, programme.H)
                drift = 0.0
            minimise(programme, target, memory.active_set)
            slope = slope_towards(here.gradient, here.w, target)
            size = _largest_change(here.w, target)
            length = _longest_share(escaping, escaping_share(target, m), bounds.upper[m])

        is_promising = -slope > eased(stopping.tol, taken - PATIENCE) * now.loss
        if not (is_promising and length * size > _SMALLEST_STEP):
            if length == 1 and size < _SAFE * escaping and taken < stopping.steps:
                from_chart(target, m, z)
            return Outcome(taken, True, now)
        if taken == stopping.steps:
            break

        for u in range(k):
            trial.w[u] = target[u] + (1 - length) * (here.w[u] - target[u])
        from_chart(trial.w, m, trial.z)
        then = _evaluate_with_gradient(pixel, m, trial)
        slope_at_trial = slope_towards(trial.gradient, here.w, target)
        # The slope shows an overshoot long after the loss has run out of digits.
        has_moved = then.loss <= now.loss * (1 + LOSS_ROUNDING) and slope_at_trial <= -OVERSHOOT * slope
        if not has_moved and size > _IN_VALLEY * escaping:
            if _restore_brightness(trial.z, m, bounds, then, now.loss):
                to_chart(trial.z, m, trial.w)
                then = _evaluate_with_gradient(pixel, m, trial)
                has_moved = then.loss < now.loss * (1 - LOSS_ROUNDING)

        if has_moved:
            if len(falls) > 0:
                falls[min(taken, len(falls) - 1)] += now.loss - then.loss
            _move_to(here, trial)
            now = then
            taken += 1
            drift += size
        else:
            length *= secant_cut(slope, slope_at_trial)
    return Outcome(taken, False, now)

"""The pixel solver: Gauss–Newton for any model, on any device, with all pixels in step and on the last axis.

A pixel's step leads to the constrained minimum of its expansion. A step along a curved valley ends up its side, so a
trial that fails may make a detour: its own step, back down to the floor. If that fails too, the step is shortened.

Pixels that have ended leave the batch. An accelerator is asked which those are only at a few set turns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.tensors import is_host
from .problem import Descents, Problem, Stopping, Witness
from .programmes import take
from .steps import Chart, Steps

DETOURS = 2  # So many may follow a trial of the whole step.
TRIALS_PER_STEP = 3  # On average, and beyond SPARE_TRIALS.
SPARE_TRIALS = 30
OVERSHOOT = 0.5  # A trial has gone too far if the loss climbs there at over this share of the rate at which it fell,
GOOD_FALL = 0.25  # unless it has fallen by this share of what that rate promised.
SHORTEST_CUT = 0.1  # After a failed trial, the next is from this share of its length
LONGEST_CUT = 0.6  # to this one.
REGROWTH = 2.0  # After a good trial, the next is longer by this factor, up to the whole step.
SAFE_STEP = 1e-4  # So short a last step needs no trial.
SMALLEST_STEP = 1e-13  # A shorter one changes only the last digits.
LOSS_ROUNDING = 1e-12  # The share of a loss that its sum can be off by.
LONGEST_RECORD = 1000  # Later steps are recorded together.

# Where the data say little the steps shrink ever more slowly. So after PATIENCE steps the tolerance grows by the factor
# EASING with each, until it has grown a millionfold.
PATIENCE = 40
EASING = 1.07
MOST_EASINGS = 200

_SINGLE_TOL = 1e-9  # The least that float32 can meet.
_LOOKS = (4, 6, 9, 14, 22, 36, 60)  # Most pixels end within a few turns, and the gaps grow with the stragglers.
_LATER_LOOKS_EVERY = 100


class _State(NamedTuple):
    """Of the pixels that are still in the batch. Points and steps are (k, n)."""

    pixels: Tensor  # their numbers
    rounding: Tensor  # the error of the weighted residual's norm
    best: Tensor  # the point that was last accepted
    loss: Tensor  # there
    step: Tensor  # from there
    slope: Tensor  # of half the loss along that step, which is negative
    length: Tensor  # the share of the step that is being tried
    cut: Tensor  # the share of that which is tried next, if it fails
    detours: Tensor  # how many have followed this trial
    trial: Tensor  # the point that is evaluated next
    taken: Tensor  # how many steps
    settled: Tensor
    going: Tensor


def descend(
    problem: Problem, z: Tensor, losses: Tensor, bounds: Tensor, stopping: Stopping, witness: Witness | None = None
) -> Descents:
    """Move the unknowns z (n, k) within `bounds` (2, k), and fill in their `losses`. The work is in z's type."""
    n = len(z)
    eps = torch.finfo(z.dtype).eps
    least_tol = stopping.tol if z.dtype == torch.float64 else max(stopping.tol, _SINGLE_TOL)
    chart = Chart(problem, bounds, z)
    steps = Steps(problem, chart, z, stopping.tol)
    first = chart.point_of(z).contiguous()
    zeros = z.new_zeros(n)
    heaviest = 1 if problem.weights is None else problem.weights.amax(1).sqrt().to(z.dtype)
    now = _State(
        pixels=torch.arange(n, device=z.device),
        rounding=eps * heaviest * problem.X.norm(dim=1).to(z.dtype),
        best=first,
        loss=zeros,
        step=torch.zeros_like(first),
        slope=zeros,
        length=zeros + 1,
        cut=zeros,
        detours=zeros,
        trial=first,
        taken=zeros.long() - 1,  # The start is accepted like a step.
        settled=zeros > 0,
        going=zeros == 0,
    )
    falls = z.new_zeros(min(stopping.steps, LONGEST_RECORD) + 1)
    taken_by_all, settled_of_all = now.taken.clone(), now.settled.clone()

    last_turn = TRIALS_PER_STEP * stopping.steps + SPARE_TRIALS
    for turn in range(last_turn + 1):
        loss, gradient, target, is_exact = steps.propose(now.pixels, now.trial, turn)
        step = target - now.trial
        slope = (gradient * step).sum(0)

        # Judge the trial. Its slope shows an overshoot long after the loss has run out of digits.
        fall = now.loss - loss
        blur = LOSS_ROUNDING * now.loss + now.rounding * now.loss.sqrt()
        slope_after = (gradient * now.step).sum(0)
        is_measured = (slope_after <= -OVERSHOOT * now.slope) | (fall > -2 * GOOD_FALL * now.length * now.slope)
        is_direct = now.detours == 0
        is_good = torch.where(is_direct, (fall >= -blur) & is_measured, fall > blur)
        accepted = now.going & (is_good | (turn == 0))
        may_detour = (now.length == 1) & (now.detours < DETOURS)
        detouring = now.going & ~accepted & may_detour & (fall < -blur) & (fall > slope)
        if turn > 0:
            falls.index_add_(0, now.taken.clamp(max=LONGEST_RECORD), fall.where(accepted, 0))

        # A failed step is cut back to where its two slopes put the minimum.
        secant = (now.slope / (now.slope - slope_after)).nan_to_num(0).clamp(SHORTEST_CUT, LONGEST_CUT)
        cut = secant.where(is_direct, now.cut)
        length = (now.length * torch.where(accepted, REGROWTH, cut.where(now.going & ~detouring, 1))).clamp(max=1)
        best = now.trial.where(accepted, now.best)
        loss = loss.where(accepted, now.loss)
        step = step.where(accepted, now.step)
        slope = slope.where(accepted, now.slope)
        taken = now.taken + accepted

        tol = least_tol * EASING ** (taken - PATIENCE).clamp(0, MOST_EASINGS)
        is_promising = (-slope > tol * loss + now.rounding.square()) | (accepted & ~is_exact)
        size = length * step.abs().amax(0)
        settled = now.settled | (now.going & ~(is_promising & (size > max(SMALLEST_STEP, eps))))
        going = ~settled & (taken < stopping.steps)
        is_whole = detouring | (accepted & (length == 1))
        ahead = target.where(is_whole, (best + length * step).clamp(chart.lower, chart.upper))
        takes_last = accepted & settled & (taken < stopping.steps) & (size < SAFE_STEP)
        now = now._replace(
            best=ahead.where(takes_last, best),
            loss=loss,
            step=step,
            slope=slope,
            length=length,
            cut=cut,
            detours=(now.detours + 1) * detouring,
            trial=ahead,
            taken=taken,
            settled=settled,
            going=going,
        )
        if witness:
            witness(turn, now.pixels, chart.unknowns_at(now.best))

        if is_host(z.device) or turn in (*_LOOKS, last_turn) or (turn + 1) % _LATER_LOOKS_EVERY == 0:
            staying = going.nonzero()[:, 0] if turn < last_turn else now.pixels[:0]
            if len(staying) < len(going):
                z.index_copy_(0, now.pixels, chart.unknowns_at(now.best))
                losses.index_copy_(0, now.pixels, loss)
                taken_by_all.index_copy_(0, now.pixels, taken)
                settled_of_all.index_copy_(0, now.pixels, settled)
                if len(staying) == 0:
                    break
                now = _State(*(take(values, staying) for values in now))
    return Descents(falls, taken_by_all.max(), (~settled_of_all).sum())

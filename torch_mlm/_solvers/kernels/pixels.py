"""The twin of the pixel solver in `_solvers/descent.py`, for the models of one `Family`, a pixel at a time.

The bands are the long axis here, and are padded with some of no weight to fill whole vectors.
"""

from typing import NamedTuple

import numpy as np

from .. import descent, steps
from .compile import aligned_zeros, helper, kernel
from .products import add_rows, dots, gram
from .programmes import ActiveSet, Programme, begin, make_active_set, minimise_one

_LEAST_DENOMINATOR = 1e-12  # It vanishes for a white blend at p = 1.
_ROUNDING = float(np.finfo(np.float64).eps)
# The promises fall by about the same factor from step to step, which tells what a step will leave. But the descent
# ends at a steady rate, which a quicker fall than this may hide.
QUICKEST_FALL = 1e-2
_STALE = 0.01  # The curvature is kept until the steps add up to this.


class Formula(NamedTuple):
    """A `Family`, and which unknowns follow the abundances."""

    sun: np.ndarray
    returned: float
    bend: float
    has_own: bool
    is_lit: bool
    signs: np.ndarray  # (k,): −1 for p and 1 for s where they are in logarithms, and otherwise 0
    shapes: np.ndarray  # of the extra directions


class ProblemArrays(NamedTuple):
    """A `Problem`. Each array has a row to every pixel, or one for all."""

    X: np.ndarray
    E: np.ndarray
    roots: np.ndarray  # of the weights
    scale: np.ndarray  # of the extra directions
    allowed: np.ndarray
    strength: np.ndarray  # of the price
    centre: np.ndarray


class _OnePixel(NamedTuple):
    """The same for one pixel."""

    x: np.ndarray
    E: np.ndarray
    roots: np.ndarray
    scale: np.ndarray
    allowed: np.ndarray
    strength: np.ndarray
    centre: np.ndarray


class _Evaluation(NamedTuple):
    """What `_evaluate` leaves. From `by_blend` on, the spectra are times the weights' roots."""

    z: np.ndarray  # (k,)
    light: np.ndarray  # (k,): the derivative of each unknown by its coordinate
    gradient: np.ndarray  # (k,), by the coordinates
    weighed: np.ndarray  # The unknowns that the next step weighs.
    amounts: np.ndarray  # Room for a number to each of them.
    numbers: np.ndarray  # 0, 1, 2, ...
    blend: np.ndarray
    strayed: np.ndarray
    by_blend: np.ndarray
    by_own: np.ndarray
    by_light: np.ndarray
    residual: np.ndarray
    product: np.ndarray  # Room for one more.
    J: np.ndarray


class _Route(NamedTuple):
    """Points and steps, all (k,)."""

    best: np.ndarray
    step: np.ndarray
    trial: np.ndarray
    target: np.ndarray


class Rules(NamedTuple):
    steps: int
    tol: float
    holds_few: bool
    lower: np.ndarray  # (k,), in the coordinates
    upper: np.ndarray


def make_memory(k: int, weighed: int, bands: int) -> tuple[_Route, _Evaluation, Programme, ActiveSet]:
    """For k unknowns, of which a step weighs so many."""
    rows = weighed + 2  # `gram` works in threes.
    by_unknown = np.zeros(k), np.ones(k), np.zeros(k), np.zeros(k + 1, np.int64), np.zeros(k + 1), np.arange(k)
    at = _Evaluation._make([*by_unknown, *aligned_zeros((7, bands)), aligned_zeros((rows, bands))])
    programme = Programme(np.zeros((rows, rows)), *np.zeros((5, weighed)))
    return _Route(*np.zeros((4, k))), at, programme, make_active_set(weighed, weighed)


@helper
def _evaluate(formula: Formula, pixel: _OnePixel, point: np.ndarray, at: _Evaluation, with_gradient: bool) -> float:
    """The loss at the point."""
    m, bands = pixel.E.shape
    k = len(point)
    directions = len(formula.shapes)
    first_direction = k - directions
    z, gradient = at.z, at.gradient
    held = 0
    for u in range(m):
        z[u] = at.amounts[held] = point[u]
        at.weighed[held] = u
        held += point[u] != 0
    for u in range(m, k):
        sign = formula.signs[u]
        at.light[u] = np.exp(sign * point[u]) if sign != 0 else 1.0
        z[u] = point[u] if sign == 0 else 1 - at.light[u] if sign < 0 else at.light[u]

    for j in range(bands):
        at.blend[j] = 0.0
    add_rows(at.blend, at.amounts, pixel.E, at.weighed, held, bands)
    if directions > 0:
        for j in range(bands):
            at.strayed[j] = 0.0
        add_rows(at.strayed, z[first_direction:], formula.shapes, at.numbers, directions, bands)
        for j in range(bands):
            at.strayed[j] *= pixel.scale[j]

    c = z[m] if formula.has_own else 0.0
    s = z[first_direction - 1] if formula.is_lit else 1.0
    returned, bend = formula.returned, formula.bend
    loss = own_gradient = light_gradient = 0.0
    for u in range(k):
        loss += pixel.strength[u] * (z[u] - pixel.centre[u]) ** 2
    if not with_gradient:
        for j in range(bands):
            y = at.blend[j]
            ratio = (1 - c * formula.sun[j]) / max(1 - c * returned * y, _LEAST_DENOMINATOR)
            loss += (pixel.roots[j] * (s * (ratio + c * bend * y) * y + at.strayed[j] - pixel.x[j])) ** 2
        return loss

    for j in range(bands):
        y, sun, root = at.blend[j], formula.sun[j], pixel.roots[j]
        inverse = 1 / max(1 - c * returned * y, _LEAST_DENOMINATOR)
        ratio = (1 - c * sun) * inverse
        by_light = root * (ratio + c * bend * y) * y
        by_own = s * root * ((returned * ratio * y - sun) * inverse + bend * y) * y
        residual = s * by_light + root * (at.strayed[j] - pixel.x[j])
        at.by_blend[j] = s * root * (ratio * inverse + 2 * c * bend * y)
        at.by_own[j], at.by_light[j], at.residual[j] = by_own, by_light, residual
        loss += residual * residual
        own_gradient += by_own * residual
        light_gradient += by_light * residual

    shared = 0.0  # What the abundances' gradients have in common, which no step feels.
    for j in range(bands):
        at.product[j] = at.by_blend[j] * at.residual[j]
        shared += at.product[j] * at.blend[j]
    dots(gradient, pixel.E, m, at.product, bands)
    for u in range(m):
        gradient[u] -= shared
    if formula.has_own:
        gradient[m] = own_gradient
    if formula.is_lit:
        gradient[first_direction - 1] = light_gradient
    if directions > 0:
        for j in range(bands):
            at.product[j] = pixel.roots[j] * pixel.scale[j] * at.residual[j]
        dots(gradient[first_direction:], formula.shapes, directions, at.product, bands)

    for u in range(k):
        gradient[u] = (gradient[u] + pixel.strength[u] * (z[u] - pixel.centre[u])) * at.light[u]
    return loss


@helper
def _choose(pixel: _OnePixel, point: np.ndarray, at: _Evaluation, holds_few: bool, room: int) -> int:
    """List the unknowns that the step weighs, of which there is `room` for so many. Returns their number."""
    m = len(pixel.E)
    weighed, gradient = at.weighed, at.gradient
    count = 0
    for u in range(m):
        weighed[count] = u
        count += point[u] != 0 or (pixel.allowed[u] and not holds_few)

    if holds_few:  # The newcomers are kept in the order of their gradients.
        first = count
        last = min(first + steps.NEWCOMERS, room - (len(point) - m))
        worst = np.inf
        for u in range(m if last > first else 0):
            if gradient[u] < worst and point[u] == 0 and pixel.allowed[u]:
                count = min(count + 1, last)
                place = count - 1
                while place > first and gradient[weighed[place - 1]] > gradient[u]:
                    weighed[place] = weighed[place - 1]
                    place -= 1
                weighed[place] = u
                worst = gradient[weighed[count - 1]] if count == last else np.inf

    for u in range(m, len(point)):
        weighed[count] = u
        count += 1
    return count


@helper
def _find_curvature(formula: Formula, pixel: _OnePixel, at: _Evaluation, count: int, H: np.ndarray) -> None:
    """By the weighed unknowns, at the point that was last evaluated."""
    m, bands = pixel.E.shape
    first_direction = len(at.z) - len(formula.shapes)
    J = at.J
    for c in range(count):
        u = at.weighed[c]
        if u < m:
            for j in range(bands):
                J[c, j] = at.by_blend[j] * (pixel.E[u, j] - at.blend[j])
        elif u < first_direction:
            by_unknown = at.by_own if u == m and formula.has_own else at.by_light
            light = at.light[u]
            for j in range(bands):
                J[c, j] = light * by_unknown[j]
        else:
            for j in range(bands):
                J[c, j] = pixel.roots[j] * pixel.scale[j] * formula.shapes[u - first_direction, j]
    gram(H, J, count)
    for c in range(count):
        u = at.weighed[c]
        H[c, c] += pixel.strength[u] * at.light[u] ** 2


@helper
def _pose(
    formula: Formula, rules: Rules, m: int, point: np.ndarray, at: _Evaluation, count: int, to: Programme
) -> None:
    for c in range(count):
        u = at.weighed[c]
        reach = np.inf if formula.signs[u] == 0 else steps.LONGEST_LOG_STEP
        to.g[c] = at.gradient[u]
        to.z[c] = point[u]
        to.lower[c] = max(rules.lower[u], point[u] - reach)
        to.upper[c] = min(rules.upper[u], point[u] + reach)
        to.summed[c] = u < m


@helper
def _descend(
    formula: Formula,
    pixel: _OnePixel,
    rules: Rules,
    path: _Route,
    at: _Evaluation,
    programme: Programme,
    work: ActiveSet,
    falls: np.ndarray,
    is_settled: bool,
) -> tuple[float, int, bool]:
    """Move `path.best`. Returns the loss, the number of steps, and whether the pixel has settled."""
    best, step, trial, target = path
    k = len(best)
    signal = 0.0
    for j in range(0 if is_settled else len(pixel.x)):
        signal += (pixel.roots[j] * pixel.x[j]) ** 2
    rounding = _ROUNDING * np.sqrt(signal)
    for u in range(k):
        trial[u] = best[u]
        step[u] = 0.0

    loss = slope = size = cut = left = 0.0
    length = 1.0
    drift = np.inf  # How far the pixel has moved since its curvature was computed.
    taken = -1
    detours = count = moves = 0
    for turn in range(descent.TRIALS_PER_STEP * rules.steps + descent.SPARE_TRIALS + 1):
        trial_loss = _evaluate(formula, pixel, trial, at, not is_settled)
        if is_settled and (turn == 0 or trial_loss <= loss):
            for u in range(k):
                best[u] = trial[u]
            return trial_loss, taken + 1, True
        if is_settled:
            return loss, taken, True
        fall = loss - trial_loss
        blur = descent.LOSS_ROUNDING * loss + rounding * np.sqrt(loss)
        if detours == 0:
            slope_after = 0.0
            for u in range(k):
                slope_after += at.gradient[u] * step[u]
            is_measured = slope_after <= -descent.OVERSHOOT * slope or fall > -2 * descent.GOOD_FALL * length * slope
            accepted = turn == 0 or (fall >= -blur and is_measured)
            secant = slope / (slope - slope_after)
            cut = min(secant, descent.LONGEST_CUT) if secant > descent.SHORTEST_CUT else descent.SHORTEST_CUT
        else:
            accepted = fall > blur
        detouring = not accepted and length == 1 and detours < descent.DETOURS and fall < -blur

        trial_slope = trial_size = 0.0
        if accepted or detouring:
            is_fresh = rules.holds_few or drift > _STALE or not accepted
            count = _choose(pixel, trial, at, rules.holds_few, len(programme.z))
            _pose(formula, rules, len(pixel.E), trial, at, count, programme)
            if is_fresh:
                _find_curvature(formula, pixel, at, count, programme.H)
                moves = begin(programme, count, work)
                drift = 0.0
            moves = minimise_one(programme, count, work, moves, count)
            for u in range(k):
                target[u] = trial[u]
            for c in range(count):
                u = at.weighed[c]
                target[u] = min(max(programme.z[c], rules.lower[u]), rules.upper[u])
                trial_slope += at.gradient[u] * (target[u] - trial[u])
                trial_size = max(trial_size, abs(target[u] - trial[u]))
            drift += trial_size
            detouring = detouring and fall > trial_slope

        if accepted:
            if turn > 0:
                falls[min(taken, len(falls) - 1)] += fall
            for u in range(k):
                best[u] = trial[u]
                step[u] = target[u] - trial[u]
            is_steady = turn > 0 and length == 1 and detours == 0
            left = -trial_slope * (min(max(trial_slope / slope, QUICKEST_FALL), 1.0) if is_steady else 1.0)
            loss, slope, size = trial_loss, trial_slope, trial_size
            length = min(descent.REGROWTH * length, 1.0)
            taken += 1
        elif not detouring:
            length *= cut
        detours = detours + 1 if detouring else 0
        is_whole = detouring or (accepted and length == 1)
        for u in range(k):
            trial[u] = target[u] if is_whole else min(max(best[u] + length * step[u], rules.lower[u]), rules.upper[u])
        if not is_whole:
            drift = np.inf

        overdue = min(taken - descent.PATIENCE, descent.MOST_EASINGS)
        tol = rules.tol * descent.EASING ** float(overdue) if overdue > 0 else rules.tol
        if not (-slope > tol * loss + rounding**2 and length * size > descent.SMALLEST_STEP):
            if accepted and taken < rules.steps and length * size < descent.SAFE_STEP:
                for u in range(k):
                    best[u] = trial[u]
            return loss, taken, True
        if taken == rules.steps:
            break
        is_settled = accepted and is_whole and rules.holds_few and left < tol * loss
    return loss, taken, False


@kernel
def descend_each(
    formula: Formula,
    pixels: ProblemArrays,
    rules: Rules,
    points: np.ndarray,
    settled: np.ndarray,
    losses: np.ndarray,
    falls: np.ndarray,
    path: _Route,
    at: _Evaluation,
    programme: Programme,
    work: ActiveSet,
) -> int:
    """Move the points (n, k) that have not `settled`, and fill in all the losses. Returns the most steps taken."""
    most_steps = 0
    X, E, roots, scale, allowed, strength, centre = pixels
    for i in range(len(X)):
        pixel = _OnePixel(
            X[i],
            E[min(i, len(E) - 1)],
            roots[min(i, len(roots) - 1)],
            scale[min(i, len(scale) - 1)],
            allowed[min(i, len(allowed) - 1)],
            strength[min(i, len(strength) - 1)],
            centre[min(i, len(centre) - 1)],
        )
        own_path = _Route(points[i], path.step, path.trial, path.target)
        losses[i], taken, settled[i] = _descend(formula, pixel, rules, own_path, at, programme, work, falls, settled[i])
        most_steps = max(most_steps, taken)
    return most_steps

"""The twin of the head start in `_solvers/start.py`: unguarded steps in float32, for a `Family` with no bend.

Here the pixels are on the last axis, `LANES` at a time, so even the work on a small matrix fills the vectors. The
constraints are a mask: solve with the fixed variables held, and flip each variable whose place or slope is wrong.
"""

from typing import NamedTuple

import numpy as np

from .. import steps
from .compile import aligned_zeros, helper, kernel
from .pixels import QUICKEST_FALL, Formula, ProblemArrays, Rules

LANES = 64
BLOCK = 8  # Bands whose products are summed before the sum is stored.
_ROUNDS = 5  # Of flipping. A pixel that needs more goes on from there in its next step.

_ZERO, _ONE = np.float32(0), np.float32(1)  # Python's numbers would bring float64 in.
_LEAST_DENOMINATOR = np.float32(1e-6)
_RIDGE = np.float32(1e-6)  # As a share of the curvature, of which float32 has no more digits.
_SOUND_PIVOT = np.float32(2e-5)  # With a smaller share, the ridge could hide a step that is still worth taking.
_TINY = np.float32(1e-20)
_HELD = np.float32(1e18)  # A curvature that holds a variable where it is told.
_REACH = np.float32(steps.LONGEST_LOG_STEP)
_ROUNDING = 1e-14  # The square of a residual's rounding, over that of the reflectance.


class _Lanes(NamedTuple):
    """All in float32, with the lanes last."""

    x: np.ndarray  # (bands, LANES)
    roots: np.ndarray
    scale: np.ndarray
    J: np.ndarray  # (k + 1, BLOCK × LANES): the Jacobian and the residual, in one block of bands
    products: np.ndarray  # (k + 1, k + 1, LANES): of J's rows, in the lower triangle
    system: np.ndarray  # (k + 2, k + 1, LANES): the unknowns' equations, that of the sum, and their right side
    point: np.ndarray  # (k + 1, LANES), as are the next six
    z: np.ndarray
    light: np.ndarray  # the derivative of each unknown by its coordinate
    lowest: np.ndarray  # of the step
    highest: np.ndarray
    side: np.ndarray  # −1 for a variable that is fixed at its lower bound, 1 at its upper, and 0 for a free one
    step: np.ndarray  # Its last row is the multiplier of the sum.
    blend: np.ndarray  # (BLOCK × LANES,), as are the next two
    slope: np.ndarray
    work: np.ndarray
    rest: np.ndarray  # (LANES,): 1 less the model's own unknown. Near p = 1, it has the digits that p lacks.
    signal: np.ndarray  # (LANES,): the weighted pixel's square
    doubt: np.ndarray  # (LANES,): above 0 if the step is not surely that of the exact solver


def make_lanes(k: int, bands: int) -> _Lanes:
    def lanes(*shape: int) -> np.ndarray:
        return aligned_zeros((*shape, LANES), np.float32)

    tile = _Lanes._make(
        [
            *lanes(3, bands),
            lanes(k + 1, BLOCK).reshape(k + 1, -1),
            lanes(k + 1, k + 1),
            lanes(k + 2, k + 1),
            *lanes(7, k + 1),
            *lanes(3, BLOCK).reshape(3, -1),
            *lanes(3),
        ]
    )
    tile.light.fill(1)
    return tile


@helper
def _transpose(out: np.ndarray, values: np.ndarray, waiting: np.ndarray) -> None:
    """The rows of the waiting pixels, or the one that all share. Spare lanes repeat the last."""
    for lane in range(LANES):
        row = values[min(waiting[min(lane, len(waiting) - 1)], len(values) - 1)]
        for j in range(len(row)):
            out[j, lane] = row[j]


@helper
def _blend(out: np.ndarray, amounts: np.ndarray, spectra: np.ndarray, first: int) -> None:
    """Add the spectra's amounts to one block of bands."""
    for u in range(len(spectra)):
        amount = amounts[u]
        for j in range(BLOCK):
            value = np.float32(spectra[u, first + j])
            for lane in range(LANES):
                out[j * LANES + lane] += value * amount[lane]


@helper
def _fill_block(formula: Formula, E: np.ndarray, tile: _Lanes, first: int) -> None:
    """J, in the bands from `first` on. Its rows are by the unknowns, and not yet by their coordinates."""
    m = len(E)
    J, y, slope, work = tile.J, tile.blend, tile.slope, tile.work
    k = len(J) - 1
    first_direction = k - len(formula.shapes)
    for at in range(BLOCK * LANES):
        y[at] = work[at] = _ZERO
    _blend(y, tile.z, E, first)
    _blend(work, tile.z[first_direction:], formula.shapes, first)

    # The rows of unknowns that the model lacks are overwritten.
    by_own, by_light, residual = J[m if formula.has_own else 0], J[first_direction - 1 if formula.is_lit else 1], J[k]
    s = tile.z[first_direction - 1] if formula.is_lit else tile.light[k]
    returned = np.float32(formula.returned)
    rest = tile.rest
    for j in range(BLOCK):
        sun = np.float32(formula.sun[first + j])
        x, roots, scale = tile.x[first + j], tile.roots[first + j], tile.scale[first + j]
        for lane in range(LANES):
            at = j * LANES + lane
            thrown_back = returned * y[at]
            inverse = _ONE / max(_ONE - thrown_back + rest[lane] * thrown_back, _LEAST_DENOMINATOR)
            ratio = (_ONE - sun + rest[lane] * sun) * inverse
            unlit = ratio * y[at]
            lit_root = s[lane] * roots[lane] * inverse
            slope[at] = lit_root * ratio
            by_own[at] = lit_root * (ratio * thrown_back - sun) * y[at]
            by_light[at] = roots[lane] * unlit
            residual[at] = roots[lane] * (s[lane] * unlit + work[at] * scale[lane] - x[lane])

    for u in range(m):
        row = J[u]
        for j in range(BLOCK):
            value = np.float32(E[u, first + j])
            for lane in range(LANES):
                row[j * LANES + lane] = slope[j * LANES + lane] * (value - y[j * LANES + lane])
    for u in range(first_direction, k):
        row = J[u]
        for j in range(BLOCK):
            value = np.float32(formula.shapes[u - first_direction, first + j])
            for lane in range(LANES):
                row[j * LANES + lane] = value * tile.roots[first + j, lane] * tile.scale[first + j, lane]


@helper
def _expand(formula: Formula, pixels: ProblemArrays, waiting: np.ndarray, tile: _Lanes) -> None:
    """The products at the tile's points, by the coordinates."""
    J, products, z, light = tile.J, tile.products, tile.z, tile.light
    k = len(J) - 1
    for u in range(k):
        sign = np.float32(formula.signs[u])
        for lane in range(LANES):
            z[u, lane] = tile.point[u, lane]
        for lane in range(LANES if sign != 0 else 0):
            light[u, lane] = np.exp(sign * tile.point[u, lane])
            z[u, lane] = light[u, lane] if sign > 0 else _ONE - light[u, lane]
    m = pixels.E.shape[1]
    for lane in range(LANES):
        tile.rest[lane] = _ONE if not formula.has_own else light[m, lane] if formula.signs[m] < 0 else _ONE - z[m, lane]

    for first in range(0, len(tile.x), BLOCK):
        _fill_block(formula, pixels.E[0], tile, first)
        kept = _ONE if first > 0 else _ZERO
        for u in range(k + 1):
            for v in range(u + 1):
                out, left, right = products[u, v], J[u], J[v]
                for lane in range(LANES):
                    total = out[lane] if kept > 0 else _ZERO
                    for j in range(BLOCK):
                        total += left[j * LANES + lane] * right[j * LANES + lane]
                    out[lane] = total

    for lane in range(len(waiting)):
        strength = pixels.strength[min(waiting[lane], len(pixels.strength) - 1)]
        centre = pixels.centre[min(waiting[lane], len(pixels.centre) - 1)]
        for u in range(k):
            if strength[u] > 0:
                products[u, u, lane] += strength[u]
                products[k, u, lane] += strength[u] * (z[u, lane] - centre[u])
                products[k, k, lane] += strength[u] * (z[u, lane] - centre[u]) ** 2
    for u in range(k + 1):
        for v in range(u + 1):
            for lane in range(LANES):
                products[u, v, lane] *= light[u, lane] * light[v, lane]


@helper
def _subtract(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for lane in range(LANES):
        out[lane] -= left[lane] * right[lane]


@helper
def _solve_face(m: int, tile: _Lanes) -> None:
    """Newton's step with each fixed variable sent to its bound, by Gaussian elimination."""
    products, system, step, doubt = tile.products, tile.system, tile.step, tile.doubt
    k = len(products) - 1
    price, factor = step[k], tile.work  # A price on leaving the sum changes no step, and makes each pivot positive.
    for lane in range(LANES):
        price[lane] = system[k, k, lane] = system[k + 1, k, lane] = doubt[lane] = _ZERO
    for u in range(m):
        for lane in range(LANES):
            price[lane] += products[u, u, lane] * abs(tile.point[u, lane])
    for u in range(k):
        summed = _ONE if u < m else _ZERO
        for v in range(u + 1):
            for lane in range(LANES):
                system[u, v, lane] = products[u, v, lane] + summed * price[lane]
        for lane in range(LANES):
            side = tile.side[u, lane]
            held = _HELD * abs(side)
            wall = tile.lowest[u, lane] if side < 0 else tile.highest[u, lane] if side > 0 else _ZERO
            step[u, lane] = _SOUND_PIVOT * system[u, u, lane]
            system[u, u, lane] += _RIDGE * system[u, u, lane] + _TINY + held
            system[k, u, lane] = summed
            system[k + 1, u, lane] = held * wall - products[k, u, lane]

    for u in range(k + 1):
        for lane in range(LANES if u < k else 0):
            doubt[lane] += _ZERO if system[u, u, lane] > step[u, lane] else _ONE
        for lane in range(LANES):
            system[u, u, lane] = _ONE / system[u, u, lane]
        for v in range(u + 1, k + 2):
            for lane in range(LANES):
                factor[lane] = system[v, u, lane] * system[u, u, lane]
            for other in range(u + 1, min(v, k) + 1):
                _subtract(system[v, other], factor, system[other, u])
    for u in range(k, -1, -1):
        for v in range(u + 1, k + 1):
            _subtract(system[k + 1, u], system[v, u], step[v])
        for lane in range(LANES):
            step[u, lane] = system[k + 1, u, lane] * system[u, u, lane]


@helper
def _flip(m: int, tile: _Lanes) -> bool:
    """Fix the variables that have passed a bound, and free those that pull away from theirs. Returns if any did."""
    products, step, pull = tile.products, tile.step, tile.work
    k = len(products) - 1
    flips = _ZERO
    for u in range(k):
        summed = _ONE if u < m else _ZERO
        for lane in range(LANES):
            pull[lane] = -products[k, u, lane] - summed * step[k, lane]
        for v in range(k):
            _subtract(pull, products[max(u, v), min(u, v)], step[v])
        for lane in range(LANES):
            side, lowest, highest = tile.side[u, lane], tile.lowest[u, lane], tile.highest[u, lane]
            passed = -_ONE if step[u, lane] < lowest else _ONE if step[u, lane] > highest else _ZERO
            stays = side * pull[lane] >= 0 or lowest == highest
            new_side = passed if side == 0 else side if stays else _ZERO
            tile.side[u, lane] = new_side
            tile.doubt[lane] += abs(new_side - side)
            flips += abs(new_side - side)
    return bool(flips > 0)


@helper
def _find_step(formula: Formula, rules: Rules, m: int, tile: _Lanes) -> None:
    for u in range(len(rules.lower)):
        lower, upper = np.float32(rules.lower[u]), np.float32(rules.upper[u])
        reach = np.float32(np.inf) if formula.signs[u] == 0 else _REACH
        for lane in range(LANES):
            lowest, highest = max(lower - tile.point[u, lane], -reach), min(upper - tile.point[u, lane], reach)
            tile.lowest[u, lane], tile.highest[u, lane] = lowest, highest
            tile.side[u, lane] = -_ONE if lowest >= 0 else _ONE if highest <= 0 else _ZERO
    for _ in range(_ROUNDS):
        _solve_face(m, tile)
        if not _flip(m, tile):
            break


@helper
def _take_step(rules: Rules, m: int, tile: _Lanes, lane: int, point: np.ndarray) -> float:
    """Returns what the step promised. One that is not finite is not taken."""
    k = len(point)
    promise = 0.0
    for u in range(k):
        promise -= tile.products[k, u, lane] * tile.step[u, lane]
    if not abs(promise) < np.inf:
        return np.nan
    total = 0.0
    for u in range(k):
        side = tile.side[u, lane]
        lowest, highest = tile.lowest[u, lane], tile.highest[u, lane]
        moved = np.float64(tile.point[u, lane]) + min(max(tile.step[u, lane], lowest), highest)
        on_bound = rules.lower[u] if side < 0 else rules.upper[u]
        is_held = side != 0 and abs(on_bound - point[u]) < _REACH
        point[u] = on_bound if is_held else min(max(moved, rules.lower[u]), rules.upper[u])
        total += point[u] if u < m else 0.0
    for u in range(m):
        point[u] = point[u] / total if total > 0 else 1 / m
    return abs(promise)


@helper
def _load(pixels: ProblemArrays, waiting: np.ndarray, tile: _Lanes, is_first: bool) -> None:
    for out, values in ((tile.x, pixels.X), (tile.roots, pixels.roots), (tile.scale, pixels.scale)):
        if len(values) > 1 or is_first:
            _transpose(out, values, waiting)
    for lane in range(LANES):
        tile.signal[lane] = _ZERO
    for j in range(len(tile.x)):
        for lane in range(LANES):
            tile.signal[lane] += (tile.roots[j, lane] * tile.x[j, lane]) ** 2


@kernel
def step_roughly(
    formula: Formula,
    pixels: ProblemArrays,
    rules: Rules,
    together: int,
    points: np.ndarray,
    settled: np.ndarray,
    promises: np.ndarray,
    queue: np.ndarray,
    tile: _Lanes,
) -> None:
    """Move the points (n, k) of the pixels in the `queue`, until they have `settled` or float32 has no more to give.

    All take the first `together` steps. `promises` (n,) start at zero, and keep what each pixel's last step promised.
    """
    m, k = pixels.E.shape[1], points.shape[1]
    count = len(queue)
    for turn in range(rules.steps - together + 1):
        staying = 0
        for first in range(0, count, LANES):
            waiting = queue[first : min(first + LANES, count)]
            _load(pixels, waiting, tile, turn == 0 and first == 0)
            for steps_left in range(together - 1 if turn == 0 else 0, -1, -1):
                _transpose(tile.point, points, waiting)
                _expand(formula, pixels, waiting, tile)
                _find_step(formula, rules, m, tile)
                for lane in range(len(waiting)):
                    i = waiting[lane]
                    promise = _take_step(rules, m, tile, lane, points[i])
                    left = promise * min(max(promise / promises[i], QUICKEST_FALL), 1.0) if promises[i] > 0 else promise
                    promises[i] = promise
                    floor = _ROUNDING * k * tile.signal[lane] / len(tile.x)
                    enough = rules.tol * tile.products[k, k, lane]
                    settled[i] = tile.doubt[lane] == 0 and left + floor < enough
                    if steps_left == 0 and not settled[i] and promise > max(floor, enough / 10):
                        queue[staying] = i
                        staying += 1
        count = staying

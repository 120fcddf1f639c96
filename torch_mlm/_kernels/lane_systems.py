"""Rough solutions of small quadratic programmes, one in each lane of a vector, for `head_start.py`.

Minimise ½ δᵀ H δ + g · δ, with b + δ ≥ 0 and Σ (b + δ) ≤ 1. Lanes cannot branch, so the method guesses which shares end
at zero, holds those by a huge penalty, solves, and corrects all of its guesses at once.

Every array has a column to each pixel. A symmetric matrix has a row to each pair u ≤ v, as `count_pairs` lists them.
"""

from typing import NamedTuple

import numpy as np

from .compile import allocator, helper
from .products import count_pairs
from .simd import SINGLE, Vector, full, load, scratch, store, total, where_above

_GUESSES = 4
_PENALTY = 1e18  # It swamps any H, and is far from overflow in float32.
_RIDGE = 1e-6  # As a share of the diagonal: some times the rounding of float32.
_TINY = 1e-20


class Systems(NamedTuple):
    H: np.ndarray
    gradient: np.ndarray
    is_zero: np.ndarray  # The guess, as 1 or 0. It is kept from one solve to the next.
    step: np.ndarray  # δ
    factor: np.ndarray  # H with the penalties, and then its elimination, with the diagonal inverted.
    response: np.ndarray  # H⁻¹ times a vector of ones: how the step answers the multiplier of the sum.
    new_gradient: np.ndarray  # After the step.


@allocator
def make_systems(m: int, pixels: int) -> Systems:
    return Systems(
        H=scratch(count_pairs(m), pixels, SINGLE),
        gradient=scratch(m, pixels, SINGLE),
        is_zero=scratch(m, pixels, SINGLE),
        step=scratch(m, pixels, SINGLE),
        factor=scratch(count_pairs(m), pixels, SINGLE),
        response=scratch(m, pixels, SINGLE),
        new_gradient=scratch(m, pixels, SINGLE),
    )


@helper
def _penalise(systems: Systems, shares: np.ndarray, m: int, i: int) -> None:
    """Set up the matrix and its two right sides."""
    diagonal = 0
    for u in range(m):
        penalty = _PENALTY * load(systems.is_zero, u, i)
        store(systems.factor, diagonal, i, (1 + _RIDGE) * load(systems.H, diagonal, i) + penalty + _TINY)
        for pair in range(diagonal + 1, diagonal + m - u):
            store(systems.factor, pair, i, load(systems.H, pair, i))
        store(systems.step, u, i, -load(systems.gradient, u, i) - penalty * load(shares, u, i))
        store(systems.response, u, i, full(shares, 1.0))
        diagonal += m - u


@helper
def _eliminate(factor: np.ndarray, step: np.ndarray, response: np.ndarray, m: int, i: int) -> None:
    """Gaussian elimination on the upper triangle, and on both right sides."""
    diagonal = 0
    for u in range(m):
        inverse = 1.0 / load(factor, diagonal, i)
        own_step = load(step, u, i)
        own_response = load(response, u, i)
        later_diagonal = diagonal + m - u
        for v in range(u + 1, m):
            pair = diagonal + v - u
            ratio = load(factor, pair, i) * inverse
            for offset in range(m - v):
                later = later_diagonal + offset
                store(factor, later, i, load(factor, later, i) - ratio * load(factor, pair + offset, i))
            store(step, v, i, load(step, v, i) - ratio * own_step)
            store(response, v, i, load(response, v, i) - ratio * own_response)
            later_diagonal += m - v
        store(factor, diagonal, i, inverse)
        diagonal += m - u


@helper
def _substitute_back(factor: np.ndarray, step: np.ndarray, response: np.ndarray, m: int, i: int) -> None:
    diagonal = count_pairs(m)
    for u in range(m - 1, -1, -1):
        diagonal -= m - u
        own_step = load(step, u, i)
        own_response = load(response, u, i)
        for v in range(u + 1, m):
            entry = load(factor, diagonal + v - u, i)
            own_step -= entry * load(step, v, i)
            own_response -= entry * load(response, v, i)
        inverse = load(factor, diagonal, i)
        store(step, u, i, own_step * inverse)
        store(response, u, i, own_response * inverse)


@helper
def _limit_sum(step: np.ndarray, response: np.ndarray, shares: np.ndarray, m: int, i: int) -> Vector:
    """Where the step would take the sum above one, bring it back to one. Returns Lagrange's multiplier for that."""
    new_sum = sum_response = full(shares, 0.0)
    for u in range(m - 1, -1, -1):
        new_sum = new_sum + load(shares, u, i) + load(step, u, i)
        sum_response += load(response, u, i)
    multiplier = where_above(new_sum, 1.0, (new_sum - 1.0) / sum_response, 0.0)
    for u in range(m):
        store(step, u, i, load(step, u, i) - multiplier * load(response, u, i))
    return multiplier


@helper
def _guess_again(systems: Systems, shares: np.ndarray, multiplier: Vector, m: int, i: int) -> bool:
    """Hold the shares that went negative, and free those that want to rise. Returns whether any guess changed."""
    H = systems.H
    step = systems.step
    new_gradient = systems.new_gradient
    for u in range(m):
        store(new_gradient, u, i, load(systems.gradient, u, i) + multiplier)

    changes = full(shares, 0.0)
    diagonal = 0
    for u in range(m):
        own_step = load(step, u, i)
        own_gradient = load(new_gradient, u, i) + load(H, diagonal, i) * own_step
        for v in range(u + 1, m):
            entry = load(H, diagonal + v - u, i)
            own_gradient += entry * load(step, v, i)
            store(new_gradient, v, i, load(new_gradient, v, i) + entry * own_step)
        diagonal += m - u

        was_zero = load(systems.is_zero, u, i)
        shortfall = -load(shares, u, i) - own_step
        reason_to_hold = where_above(was_zero, 0.5, own_gradient, shortfall)
        is_zero = where_above(reason_to_hold, 0.0, 1.0, 0.0)
        store(systems.is_zero, u, i, is_zero)
        changes += (is_zero - was_zero) * (is_zero - was_zero)
    return total(changes) > 0


@helper
def solve_constrained(systems: Systems, shares: np.ndarray, m: int, i: int) -> None:
    """Fill `systems.step` for the vector of pixels from i on."""
    for _ in range(_GUESSES):
        _penalise(systems, shares, m, i)
        _eliminate(systems.factor, systems.step, systems.response, m, i)
        _substitute_back(systems.factor, systems.step, systems.response, m, i)
        multiplier = _limit_sum(systems.step, systems.response, shares, m, i)
        if not _guess_again(systems, shares, multiplier, m, i):
            break

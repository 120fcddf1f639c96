"""An archetype's update: the weighted average of the pixels that is nearest to a target, at a price for its weights.

Minimise ½ ‖b U − target‖² + price · KL(b ‖ softmax(prior)) over weights b that sum to one. At the optimum,
b = softmax(prior + U d) for a dual variable d with one entry to each column of U. So Newton's method works on the few
entries of d, and minimises ½ price ‖d‖² − d · target + log Σ exp(prior + U d).
"""

import math
from typing import NamedTuple

import numpy as np

from .compile import helper, kernel
from .factor import Factor, FreeSet, add_variable, find_step, make_factor

_STEPS = 20
_SETTLED = 1e-6  # In nats: a step that promises less is not taken.
_TRIALS = 30  # Of a step's length.
_SHORTENING = 3.0  # The factor from one trial to the next.
_NEGLIGIBLE = 30.0  # A weight this many powers of e below the largest is zero.
_SLIGHT = 1e-4  # The Hessian only steers, so it leaves out weights below this share of an even one.


class _Dual(NamedTuple):
    U: np.ndarray  # (n, k)
    prior: np.ndarray  # (n,)
    target: np.ndarray  # (k,)
    price: float


@helper
def _softmax_in_place(values: np.ndarray) -> float:
    """Returns log Σ exp of the values."""
    top = -np.inf
    for i in range(len(values)):
        top = max(top, values[i])
    mass = 0.0
    for i in range(len(values)):
        values[i] = math.exp(values[i] - top) if values[i] > top - _NEGLIGIBLE else 0.0
        mass += values[i]
    for i in range(len(values)):
        values[i] /= mass
    return top + math.log(mass)


@helper
def _objective(problem: _Dual, dual: np.ndarray, weights: np.ndarray) -> float:
    """It also fills `weights` with b."""
    U, prior, target, price = problem
    for i in range(len(U)):
        logit = prior[i]
        for u in range(len(dual)):
            logit += U[i, u] * dual[u]
        weights[i] = logit
    value = 0.0
    for u in range(len(dual)):
        value += dual[u] * (0.5 * price * dual[u] - target[u])
    return value + _softmax_in_place(weights)


@helper
def _find_mean(U: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> None:
    for u in range(len(mean)):
        mean[u] = 0.0
    for i in range(len(U)):
        if weights[i] > 0:
            for u in range(len(mean)):
                mean[u] += weights[i] * U[i, u]


@helper
def _find_hessian(problem: _Dual, weights: np.ndarray, mean: np.ndarray, H: np.ndarray) -> None:
    """It is the pixels' covariance under the weights, with the price added to its diagonal."""
    U = problem.U
    n, k = U.shape
    for u in range(k):
        for v in range(k):
            H[u, v] = 0.0
    for i in range(n):
        if weights[i] > _SLIGHT / n:
            for u in range(k):
                weighted = weights[i] * (U[i, u] - mean[u])
                for v in range(k):
                    H[u, v] += weighted * (U[i, v] - mean[v])
    for u in range(k):
        H[u, u] += problem.price


@helper
def _newton_step(H: np.ndarray, gradient: np.ndarray, factor: Factor) -> float:
    """Put the step in `factor.step`. Returns the rate at which the objective falls along it."""
    free = FreeSet(summed=0, pivot=0, size=0)  # No sum is kept, so the pivot is never used.
    for u in range(len(gradient)):
        free = add_variable(factor, free, H, u)
    find_step(factor, free, gradient)
    fall = 0.0
    for u in range(len(gradient)):
        fall -= gradient[u] * factor.step[u]
    return fall


@helper
def _search_line(
    problem: _Dual, dual: np.ndarray, value: float, step: np.ndarray, trial: np.ndarray, weights: np.ndarray
) -> float:
    """Shorten the step until the objective falls below `value`, and take it. Returns the new objective."""
    length = 1.0
    new_value = value
    for _ in range(_TRIALS):
        for u in range(len(dual)):
            trial[u] = dual[u] + length * step[u]
        new_value = _objective(problem, trial, weights)
        if new_value < value:
            break
        length /= _SHORTENING
    for u in range(len(dual)):
        dual[u] = trial[u]
    return new_value


@kernel
def nearest_average(
    U: np.ndarray, prior: np.ndarray, target: np.ndarray, price: float, dual: np.ndarray, average: np.ndarray
) -> None:
    """Move `dual` from where it is to the optimum, and fill `average` with b U."""
    n, k = U.shape
    problem = _Dual(U, prior, target, price)
    weights = np.zeros(n)
    gradient = np.zeros(k)
    trial = np.zeros(k)
    H = np.zeros(k * k).reshape(k, k)
    factor = make_factor(k)

    value = _objective(problem, dual, weights)
    for _ in range(_STEPS):
        _find_mean(U, weights, average)
        _find_hessian(problem, weights, average, H)
        for u in range(k):
            gradient[u] = average[u] + price * dual[u] - target[u]
        if not _newton_step(H, gradient, factor) > _SETTLED:
            return
        value = _search_line(problem, dual, value, factor.step, trial, weights)

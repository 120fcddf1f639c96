"""An archetype's update: the weighted average of the pixels that is nearest to a target, at a price for its weights."""

import math

import numpy as np

from .compile import helper, kernel
from .factor import STEP, append, find_step, make_factor

_NEGLIGIBLE = 30.0  # A weight this many powers of e below the largest is zero.


@helper
def _objective(logits: np.ndarray, dual: np.ndarray, target: np.ndarray, price: float, weights: np.ndarray) -> float:
    """Also fills `weights` with the softmax of `logits`."""
    top, total, value = -np.inf, 0.0, 0.0
    for logit in logits:
        top = max(top, logit)
    for i in range(len(logits)):
        weights[i] = math.exp(logits[i] - top) if logits[i] > top - _NEGLIGIBLE else 0.0
        total += weights[i]
    for i in range(len(logits)):
        weights[i] /= total
    for c in range(len(dual)):
        value += dual[c] * (0.5 * price * dual[c] - target[c])
    return value + top + math.log(total)


@helper
def _add_product(out: np.ndarray, base: np.ndarray, U: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(U)):
        value = base[i]
        for c in range(len(vector)):
            value += U[i, c] * vector[c]
        out[i] = value


@kernel
def nearest_average(
    U: np.ndarray, prior: np.ndarray, target: np.ndarray, price: float, dual: np.ndarray, z: np.ndarray
) -> None:
    """Minimise ½‖b U − target‖² + price · KL(b ‖ prior) over the weights b, by Newton's method on the `dual`, where
    b = softmax(prior + U dual). z gets b U."""
    (n, k), factor = U.shape, make_factor(U.shape[1])
    logits, weights, hessian = np.zeros(n), np.zeros(n), np.zeros((k, k))
    gradient, moved, step = np.zeros(k), np.zeros(k), factor[1][STEP]
    _add_product(logits, prior, U, dual)
    value = _objective(logits, dual, target, price, weights)
    for _ in range(20):
        z[:], hessian[:] = 0.0, 0.0
        for i in range(n):
            for c in range(k if weights[i] > 0 else 0):
                z[c] += weights[i] * U[i, c]
        for i in range(n):
            for c in range(k if weights[i] > 1e-4 / n else 0):
                pull = weights[i] * (U[i, c] - z[c])
                for other in range(k):
                    hessian[c, other] += pull * (U[i, other] - z[other])
        for c in range(k):
            hessian[c, c] += price
            gradient[c] = z[c] + price * dual[c] - target[c]
            append(hessian, 0, 0, c, c, factor)
        find_step(gradient, 0, 0, k, factor)
        promised = 0.0
        for c in range(k):
            promised -= gradient[c] * step[c]
        if not promised > 1e-6:
            return
        for _ in range(30):
            for c in range(k):
                moved[c], step[c] = dual[c] + step[c], step[c] / 3
            _add_product(logits, prior, U, moved)
            trial = _objective(logits, moved, target, price, weights)
            if trial < value:
                break
        value = trial
        for c in range(k):
            dual[c] = moved[c]

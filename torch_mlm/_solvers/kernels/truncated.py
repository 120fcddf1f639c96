"""The twin of `_solvers/truncated.py`, a pixel at a time."""

import math
from typing import Any

import numpy as np

from ..walls import (
    CLEAR,
    LEAST_CAVITY,
    LEAST_VARIANCE,
    NARROWEST,
    ROOT_2PI,
    SETTLED,
    SWEEPS,
    Normal,
    Tilted,
    Truncated,
    Walls,
)
from .compile import helper, kernel

_FAR_OUTSIDE = -25.0  # Standard deviations beyond which the normal tail is replaced by its series.


@helper
def _normal_tail(t: float) -> tuple[float, float]:
    """Φ(t) as its logarithm, and the inverse Mills ratio φ(t) / Φ(t)."""
    if t < _FAR_OUTSIDE:
        ratio = -t - 1 / t + 2 / t**3 - 10 / t**5
        return -0.5 * t * t - math.log(ratio * ROOT_2PI), ratio
    tail = 0.5 * math.erfc(-t / math.sqrt(2))
    return math.log(tail), math.exp(-0.5 * t * t) / (ROOT_2PI * tail)


@helper
def _tilt(cavity: Normal, walls: Any, wall: int, t: float) -> Tilted:
    """The cavity's mean lies t standard deviations inside the wall. The moments are from the wall, in the same unit."""
    deviation = math.sqrt(cavity.variance)
    log_tail, ratio = _normal_tail(t)
    inside = 1 / (1 + walls.spike[wall] * ratio / deviation)
    first_moment = inside * (t + ratio)
    second_moment = inside * (1 + t * (t + ratio))
    share = min(max(second_moment - first_moment * first_moment, NARROWEST), 1.0)
    normal = Normal(walls.position[wall] + walls.sign[wall] * deviation * first_moment, cavity.variance * share)
    return Tilted(normal, inside, log_tail - math.log(inside))


@helper
def _log_growth(before: Normal, after: Normal) -> float:
    """The logarithm of the factor by which a site multiplies the mass, if it turns the one Gaussian into the other."""
    exponents = after.mean**2 / after.variance - before.mean**2 / before.variance
    return 0.5 * (math.log(after.variance / before.variance) + exponents)


@helper
def _follow(found: Truncated, i: int, u: int, old: Normal, new: Normal, regression: np.ndarray) -> None:
    """Give variable u its new mean and variance. The others follow by their regression on it."""
    mean = found.mean
    covariance = found.covariance
    k = len(regression)
    for v in range(k):
        regression[v] = covariance[i, u, v] / old.variance
    for v in range(k):
        mean[i, v] += regression[v] * (new.mean - old.mean)
        narrowing = regression[v] * (old.variance - new.variance)
        for other in range(k):
            covariance[i, v, other] -= narrowing * regression[other]


@helper
def _sweep_walls(found: Any, walls: Any, i: int, log_scales: np.ndarray, regression: np.ndarray) -> float:
    """Update each of pixel i's sites once. Returns the largest change of a mean or a variance, in its own units."""
    change = 0.0
    for wall in range(len(log_scales)):
        u = walls.variable[wall]
        old = Normal(found.mean[i, u], max(found.covariance[i, u, u], LEAST_VARIANCE))
        cavity_variance = old.variance / max(1 - found.tau[i, wall] * old.variance, LEAST_CAVITY)
        cavity = Normal(cavity_variance * (old.mean / old.variance - found.nu[i, wall]), cavity_variance)
        clearance = walls.sign[wall] * (cavity.mean - walls.position[wall]) / math.sqrt(cavity.variance)
        if clearance > CLEAR and found.tau[i, wall] == 0:
            continue
        tilted = _tilt(cavity, walls, wall, clearance)
        new = tilted.normal

        found.tau[i, wall] += 1 / new.variance - 1 / old.variance
        found.nu[i, wall] += new.mean / new.variance - old.mean / old.variance
        found.on_wall[i, wall] = 1 - tilted.inside
        found.log_mass[i] += _log_growth(old, new)
        log_scales[wall] = tilted.log_mass - _log_growth(cavity, new)
        _follow(found, i, u, old, new, regression)
        change = max(change, abs(new.mean - old.mean) / math.sqrt(old.variance))
        change = max(change, abs(new.variance / old.variance - 1))
    return change


@kernel
def truncate_each(
    found: Truncated, walls: Walls, regression: np.ndarray, log_scales: np.ndarray, first: int, last: int
) -> None:
    """Here the two records hold arrays. The next two have room for a number to each variable and to each wall."""
    log_mass = found.log_mass
    for i in range(first, last):
        for wall in range(len(log_scales)):
            log_scales[wall] = 0.0
        for _ in range(SWEEPS):
            if _sweep_walls(found, walls, i, log_scales, regression) < SETTLED:
                break
        for wall in range(len(log_scales)):
            log_mass[i] += log_scales[wall]

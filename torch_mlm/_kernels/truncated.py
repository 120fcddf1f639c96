"""Gaussians cut off at the constraints, by expectation propagation: fused, and in plain torch.

A wall multiplies the density by 1 where `sign (z[variable] − position)` is positive and by 0 elsewhere, plus `spike`
times a point mass on the wall, which says that materials are often absent.

Expectation propagation stands a Gaussian site exp(−½ τ z² + ν z) in for each wall. In turn for each, it takes that site
out, which leaves the cavity. It puts the true wall in, which gives the tilted distribution. It then sets the site so
that the Gaussian has the tilted mean and variance. Each site's scale is kept as well, for the total mass.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import as_array, can_fuse
from .compile import helper, kernel
from .threads import in_turns

_SWEEPS = 12
_SETTLED = 1e-3  # A sweep that changes no mean or variance by more, in its own units, is the last.
_CLEAR = 6.0  # Standard deviations from a wall at which it no longer matters.
_FAR_OUTSIDE = -25.0  # Standard deviations beyond which the normal tail is replaced by its series.
_NARROWEST = 1e-4  # The least share of its variance that a wall leaves, so that later updates keep their digits.
_LEAST_VARIANCE = 1e-300
_LEAST_CAVITY = 1e-12  # The least share of the precision that is left when a site is taken out.
_ROOT_2PI = math.sqrt(2 * math.pi)

# A thread takes a run of pixels at a time, each of which costs the cube of its number of variables.
_WORK_PER_RUN = 2_000_000
_LONGEST_RUN = 256


class Walls(NamedTuple):
    """One entry to a wall."""

    variable: Tensor
    position: Tensor
    sign: Tensor
    spike: Tensor


class Truncated(NamedTuple):
    mean: Tensor  # (n, k)
    covariance: Tensor  # (n, k, k)
    log_mass: Tensor  # (n,), of the Gaussian times the walls
    tau: Tensor  # (n, walls)
    nu: Tensor  # (n, walls)
    on_wall: Tensor  # (n, walls), the probability of the point mass


class _Normal(NamedTuple):
    """Of one variable: numbers in the kernel, and tensors over the pixels in plain torch."""

    mean: Any
    variance: Any


class _Tilted(NamedTuple):
    normal: _Normal  # with its mean and variance
    inside: Any  # The probability of not being on the wall.
    log_mass: Any


def truncate(mean: Tensor, covariance: Tensor, walls: Walls, fused: bool = True) -> Truncated:
    """The moments and mass of each Gaussian between the walls, in float64. Covariances may be singular."""
    n, k = mean.shape
    found = Truncated(
        mean=mean.clone(memory_format=torch.contiguous_format),
        covariance=covariance.clone(memory_format=torch.contiguous_format),
        log_mass=mean.new_zeros(n),
        tau=mean.new_zeros(n, len(walls.sign)),
        nu=mean.new_zeros(n, len(walls.sign)),
        on_wall=mean.new_zeros(n, len(walls.sign)),
    )
    if fused and can_fuse(mean):
        found_arrays = Truncated._make(map(as_array, found))
        wall_arrays = Walls._make(map(as_array, walls))
        run_length = min(_WORK_PER_RUN // k**3 + 1, _LONGEST_RUN)
        in_turns(lambda first, last: _truncate_each(found_arrays, wall_arrays, first, last), n, run_length)
    else:
        _truncate_torch(found, walls)
    return found


def _tilt_torch(cavity: _Normal, position: float, sign: float, spike: float) -> _Tilted:
    deviation = cavity.variance.sqrt()
    t = sign * (cavity.mean - position) / deviation
    log_tail = torch.special.log_ndtr(t)
    ratio = torch.exp(-0.5 * t * t - log_tail) / _ROOT_2PI
    inside = 1 / (1 + spike * ratio / deviation)
    first_moment = inside * (t + ratio)
    second_moment = inside * (1 + t * (t + ratio))
    share = (second_moment - first_moment * first_moment).clamp(_NARROWEST, 1)
    normal = _Normal(position + sign * deviation * first_moment, cavity.variance * share)
    return _Tilted(normal, inside, log_tail - inside.log())


def _log_growth_torch(before: _Normal, after: _Normal) -> Tensor:
    exponents = after.mean**2 / after.variance - before.mean**2 / before.variance
    return 0.5 * ((after.variance / before.variance).log() + exponents)


def _truncate_torch(found: Truncated, walls: Walls) -> None:
    mean, covariance, log_mass, tau, nu, on_wall = found
    log_scales = torch.zeros_like(tau)
    listed = list(zip(*(column.tolist() for column in walls), strict=True))
    for _ in range(_SWEEPS):
        for wall, (u, position, sign, spike) in enumerate(listed):
            old = _Normal(mean[:, u].clone(), covariance[:, u, u].clamp(min=_LEAST_VARIANCE))
            cavity_variance = old.variance / (1 - tau[:, wall] * old.variance).clamp(min=_LEAST_CAVITY)
            cavity = _Normal(cavity_variance * (old.mean / old.variance - nu[:, wall]), cavity_variance)
            tilted = _tilt_torch(cavity, position, sign, spike)
            new = tilted.normal

            tau[:, wall] += 1 / new.variance - 1 / old.variance
            nu[:, wall] += new.mean / new.variance - old.mean / old.variance
            on_wall[:, wall] = 1 - tilted.inside
            log_mass += _log_growth_torch(old, new)
            log_scales[:, wall] = tilted.log_mass - _log_growth_torch(cavity, new)

            regression = covariance[:, u] / old.variance.unsqueeze(1)
            mean += regression * (new.mean - old.mean).unsqueeze(1)
            narrowing = (old.variance - new.variance).view(-1, 1, 1)
            covariance -= regression.unsqueeze(2) * regression.unsqueeze(1) * narrowing
    log_mass += log_scales.sum(1)


@helper
def _normal_tail(t: float) -> tuple[float, float]:
    """Φ(t) as its logarithm, and the inverse Mills ratio φ(t) / Φ(t)."""
    if t < _FAR_OUTSIDE:
        ratio = -t - 1 / t + 2 / t**3 - 10 / t**5
        return -0.5 * t * t - math.log(ratio * _ROOT_2PI), ratio
    tail = 0.5 * math.erfc(-t / math.sqrt(2))
    return math.log(tail), math.exp(-0.5 * t * t) / (_ROOT_2PI * tail)


@helper
def _tilt(cavity: _Normal, walls: Any, wall: int, t: float) -> _Tilted:
    """The cavity's mean lies t standard deviations inside the wall. The moments are from the wall, in the same unit."""
    deviation = math.sqrt(cavity.variance)
    log_tail, ratio = _normal_tail(t)
    inside = 1 / (1 + walls.spike[wall] * ratio / deviation)
    first_moment = inside * (t + ratio)
    second_moment = inside * (1 + t * (t + ratio))
    share = min(max(second_moment - first_moment * first_moment, _NARROWEST), 1.0)
    normal = _Normal(walls.position[wall] + walls.sign[wall] * deviation * first_moment, cavity.variance * share)
    return _Tilted(normal, inside, log_tail - math.log(inside))


@helper
def _log_growth(before: _Normal, after: _Normal) -> float:
    """The logarithm of the factor by which a site multiplies the mass, if it turns the one Gaussian into the other."""
    exponents = after.mean**2 / after.variance - before.mean**2 / before.variance
    return 0.5 * (math.log(after.variance / before.variance) + exponents)


@helper
def _follow(found: Truncated, i: int, u: int, old: _Normal, new: _Normal, regression: np.ndarray) -> None:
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
        old = _Normal(found.mean[i, u], max(found.covariance[i, u, u], _LEAST_VARIANCE))
        cavity_variance = old.variance / max(1 - found.tau[i, wall] * old.variance, _LEAST_CAVITY)
        cavity = _Normal(cavity_variance * (old.mean / old.variance - found.nu[i, wall]), cavity_variance)
        clearance = walls.sign[wall] * (cavity.mean - walls.position[wall]) / math.sqrt(cavity.variance)
        if clearance > _CLEAR and found.tau[i, wall] == 0:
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
def _truncate_each(found: Truncated, walls: Walls, first: int, last: int) -> None:
    """Here the two records hold arrays."""
    log_mass = found.log_mass
    regression = np.zeros(found.mean.shape[1])
    log_scales = np.zeros(len(walls.sign))
    for i in range(first, last):
        for wall in range(len(log_scales)):
            log_scales[wall] = 0.0
        for _ in range(_SWEEPS):
            if _sweep_walls(found, walls, i, log_scales, regression) < _SETTLED:
                break
        for wall in range(len(log_scales)):
            log_mass[i] += log_scales[wall]

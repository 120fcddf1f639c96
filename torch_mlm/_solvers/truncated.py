"""Gaussians cut off at the constraints, by expectation propagation.

A wall multiplies the density by 1 where `sign (z[variable] − position)` is positive and by 0 elsewhere, plus `spike`
times a point mass on the wall, which says that materials are often absent.

Expectation propagation stands a Gaussian site exp(−½ τ z² + ν z) in for each wall. In turn for each, it takes that site
out, which leaves the cavity. It puts the true wall in, which gives the tilted distribution. It then sets the site so
that the Gaussian has the tilted mean and variance. Each site's scale is kept as well, for the total mass.
"""

import numpy as np
import torch
from torch import Tensor

from .._common.tensors import is_host
from .backend import as_array, compiles
from .programmes import take
from .threads import in_turns
from .walls import LEAST_CAVITY, LEAST_VARIANCE, NARROWEST, ROOT_2PI, SETTLED, SWEEPS, Normal, Tilted, Truncated, Walls

# A thread takes a run of pixels at a time, each of which costs the cube of its number of variables.
_WORK_PER_RUN = 2_000_000
_LONGEST_RUN = 256


def truncate(mean: Tensor, covariance: Tensor, walls: Walls) -> Truncated:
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
    if compiles(mean.device):
        from .kernels.truncated import truncate_each

        arrays = Truncated._make(map(as_array, found)), Walls._make(map(as_array, walls))

        def run(first: int, last: int) -> None:
            truncate_each(*arrays, np.zeros(k), np.zeros(len(walls.sign)), first, last)

        in_turns(run, n, min(_WORK_PER_RUN // k**3 + 1, _LONGEST_RUN))
    else:
        _propagate(found, walls)
    return found


def _tilt(cavity: Normal, position: float, sign: float, spike: float) -> Tilted:
    deviation = cavity.variance.sqrt()
    t = sign * (cavity.mean - position) / deviation
    log_tail = torch.special.log_ndtr(t)
    ratio = torch.exp(-0.5 * t * t - log_tail) / ROOT_2PI
    inside = 1 / (1 + spike * ratio / deviation)
    first_moment = inside * (t + ratio)
    share = (inside + first_moment * (t - first_moment)).clamp_(NARROWEST, 1)
    normal = Normal(position + sign * deviation * first_moment, cavity.variance * share)
    return Tilted(normal, inside, log_tail - inside.log())


def _log_growth(before: Normal, after: Normal) -> Tensor:
    """The logarithm of the factor by which a site multiplies the mass, if it turns the one Gaussian into the other."""
    exponents = after.mean**2 / after.variance - before.mean**2 / before.variance
    return 0.5 * ((after.variance / before.variance).log() + exponents)


def _propagate(found: Truncated, walls: Walls) -> None:
    """With the pixels on the last axis. On the host, those that have settled leave."""
    listed = list(zip(*(column.tolist() for column in walls), strict=True))
    now = Truncated(*(values.movedim(0, -1).clone(memory_format=torch.contiguous_format) for values in found))
    pixels = torch.arange(len(found.mean), device=found.mean.device)
    for _ in range(SWEEPS if listed else 0):
        log_scale, change = _sweep(now, listed)
        for whole, part in zip(found, now._replace(log_mass=now.log_mass + log_scale), strict=True):
            whole[pixels] = part.movedim(-1, 0)
        if is_host(pixels.device):
            staying = (change >= SETTLED).nonzero()[:, 0]
            if len(staying) == 0:
                break
            pixels = pixels[staying]
            now = Truncated(*(take(values, staying) for values in now))


def _sweep(now: Truncated, walls: list[tuple[int, float, float, float]]) -> tuple[Tensor, Tensor]:
    """Update each site once. Returns the sites' log scale, and the largest change of a mean or a variance."""
    mean, covariance, log_mass, tau, nu, on_wall = now
    steps = []
    for wall, (u, position, sign, spike) in enumerate(walls):
        old = Normal(mean[u].clone(), covariance[u, u].clamp(min=LEAST_VARIANCE))
        cavity_variance = old.variance / (1 - tau[wall] * old.variance).clamp_(min=LEAST_CAVITY)
        cavity = Normal(cavity_variance * (old.mean / old.variance - nu[wall]), cavity_variance)
        new, inside, tilted_log_mass = _tilt(cavity, position, sign, spike)
        steps.append((*old, *cavity, *new, inside, tilted_log_mass))

        # The other variables follow by their regression on this one.
        regression = covariance[u] / old.variance
        mean.addcmul_(regression, new.mean - old.mean)
        covariance.addcmul_(regression.unsqueeze(1), regression * (new.variance - old.variance))

    *moments, inside, tilted_log_mass = map(torch.stack, zip(*steps, strict=True))
    old, cavity, new = Normal(*moments[:2]), Normal(*moments[2:4]), Normal(*moments[4:])
    tau += 1 / new.variance - 1 / old.variance
    nu += new.mean / new.variance - old.mean / old.variance
    on_wall.copy_(1 - inside)
    log_mass += _log_growth(old, new).sum(0)
    change = ((new.mean - old.mean).abs() / old.variance.sqrt()).maximum((new.variance / old.variance - 1).abs())
    return (tilted_log_mass - _log_growth(cavity, new)).sum(0), change.amax(0)

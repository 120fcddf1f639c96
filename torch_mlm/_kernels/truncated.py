"""Gaussians cut off at the constraints, by expectation propagation (EP): fused, and in plain torch.

Variable u is multiplied by a wall: 1 where `sign[u] (z[u] − wall[u])` is positive, plus `spike` times a point mass on
the wall, which says that materials are often absent. EP stands a Gaussian site exp(−½ τ z² + ν z) in for each wall.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compile import as_array, can_fuse, helper, in_turns, kernel

_SWEEPS = 12
_SETTLED = 1e-3
_CLEAR = 6.0  # Standard deviations from a wall at which it no longer matters.
_FAR = -25.0  # Beyond this the normal tail is replaced by its series.
_NARROWEST = 1e-4  # The least share of its variance that a wall leaves, so that later updates keep their digits.
_ROOT_2PI = math.sqrt(2 * math.pi)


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


def truncate(mean: Tensor, covariance: Tensor, walls: Walls, fused: bool = True) -> Truncated:
    """The moments and mass of each Gaussian between the walls, in float64. Covariances may be singular."""
    sites = (mean.new_zeros(len(mean), len(walls.sign)) for _ in range(3))
    mean, covariance = (t.clone(memory_format=torch.contiguous_format) for t in (mean, covariance))
    out = Truncated(mean, covariance, mean.new_zeros(len(mean)), *sites)
    if fused and can_fuse(mean):
        arrays = [as_array(t) for t in (*out, *walls)]
        in_turns(lambda i, j: _truncate(*arrays, i, j), len(mean), min(2_000_000 // mean.shape[1] ** 3 + 1, 256))
    else:
        _truncate_torch(out, walls)
    return out


def _truncate_torch(out: Truncated, walls: Walls) -> None:
    mean, covariance, log_mass, tau, nu, on_wall = out
    scales = torch.zeros_like(tau)
    for _ in range(_SWEEPS):
        for w, (u, position, sign, spike) in enumerate(zip(*(t.tolist() for t in walls), strict=True)):
            mu, variance = mean[:, u].clone(), covariance[:, u, u].clamp(min=1e-300)
            free = variance / (1 - tau[:, w] * variance).clamp(min=1e-12)
            centre, deviation = free * (mu / variance - nu[:, w]), free.sqrt()
            t = sign * (centre - position) / deviation
            log_tail = torch.special.log_ndtr(t)
            ratio = torch.exp(-0.5 * t * t - log_tail) / _ROOT_2PI
            inside = 1 / (1 + spike * ratio / deviation)
            first = inside * (t + ratio)
            share = (inside * (1 + t * (t + ratio)) - first * first).clamp(_NARROWEST, 1)
            target, narrowed = position + sign * deviation * first, free * share
            d_tau, d_nu = 1 / narrowed - 1 / variance, target / narrowed - mu / variance
            tau[:, w], nu[:, w], on_wall[:, w] = tau[:, w] + d_tau, nu[:, w] + d_nu, 1 - inside
            log_mass += 0.5 * ((narrowed / variance).log() + target**2 / narrowed - mu**2 / variance)
            scales[:, w] = log_tail - inside.log() - 0.5 * (share.log() + target**2 / narrowed - centre**2 / free)
            column = covariance[:, u] / variance.unsqueeze(1)
            mean += column * (target - mu).unsqueeze(1)
            covariance -= column.unsqueeze(2) * column.unsqueeze(1) * (variance - narrowed).view(-1, 1, 1)
    log_mass += scales.sum(1)


@helper
def _tail(t: float) -> tuple[float, float]:
    """log Φ(t), and φ(t) / Φ(t)."""
    if t < _FAR:
        ratio = -t - 1 / t + 2 / t**3 - 10 / t**5
        return -0.5 * t * t - math.log(ratio * _ROOT_2PI), ratio
    tail = 0.5 * math.erfc(-t / math.sqrt(2))
    return math.log(tail), math.exp(-0.5 * t * t) / (_ROOT_2PI * tail)


@kernel
def _truncate(
    means: np.ndarray,
    covariances: np.ndarray,
    log_mass: np.ndarray,
    tau: np.ndarray,
    nu: np.ndarray,
    on_wall: np.ndarray,
    variable: np.ndarray,
    position: np.ndarray,
    sign: np.ndarray,
    spike: np.ndarray,
    first_row: int,
    last_row: int,
) -> None:
    k = means.shape[1]
    column, scales = np.zeros(k), np.zeros(len(sign))
    for i in range(first_row, last_row):
        scales[:] = 0
        for _ in range(_SWEEPS):
            moved = 0.0
            for w in range(len(sign)):
                u = variable[w]
                mu, variance = means[i, u], max(covariances[i, u, u], 1e-300)
                free = variance / max(1 - tau[i, w] * variance, 1e-12)
                centre, deviation = free * (mu / variance - nu[i, w]), math.sqrt(free)
                t = sign[w] * (centre - position[w]) / deviation
                if t > _CLEAR and tau[i, w] == 0:
                    continue
                log_tail, ratio = _tail(t)
                inside = 1 / (1 + spike[w] * ratio / deviation)
                first = inside * (t + ratio)
                share = min(max(inside * (1 + t * (t + ratio)) - first * first, _NARROWEST), 1.0)
                target, narrowed = position[w] + sign[w] * deviation * first, free * share
                tau[i, w] += 1 / narrowed - 1 / variance
                nu[i, w] += target / narrowed - mu / variance
                on_wall[i, w] = 1 - inside
                log_mass[i] += 0.5 * (math.log(narrowed / variance) + target**2 / narrowed - mu**2 / variance)
                scales[w] = log_tail - 0.5 * (math.log(share * inside**2) + target**2 / narrowed - centre**2 / free)
                moved = max(moved, abs(target - mu) / math.sqrt(variance), abs(narrowed / variance - 1))
                for v in range(k):
                    column[v] = covariances[i, u, v] / variance
                for v in range(k):
                    means[i, v] += column[v] * (target - mu)
                    factor = column[v] * (variance - narrowed)
                    for other in range(k):
                        covariances[i, v, other] -= factor * column[other]
            if moved < _SETTLED:
                break
        log_mass[i] += scales.sum()

"""The likeliest simplex in a hull, given that abundances are spread over it and seen through noise.

New coordinates are a Q, where Q's rows sum to one. The likelihood is log|det Q| plus the mean log of the mass that
each pixel's Gaussian has inside the simplex. Newton steps multiply Q by I + Δ.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.truncated import Truncated, Walls, truncate
from .._math.small import parts


class Cloud(NamedTuple):
    """Each pixel's coordinates in the hull, as a Gaussian."""

    mean: Tensor  # (n, m)
    covariance: Tensor  # (n, m, m)

    def moved(self, Q: Tensor) -> "Cloud":
        covariance = torch.empty_like(self.covariance, memory_format=torch.contiguous_format)
        for rows in parts(covariance):
            covariance[rows] = (self.covariance[rows] @ Q).mT @ Q
        return Cloud(self.mean @ Q, covariance)

    def rows(self, index: Tensor | slice) -> "Cloud":
        return Cloud(self.mean[index], self.covariance[index])

    def blurred(self, share: float) -> "Cloud":
        """With more noise: `share` of the spread that uniform abundances have."""
        m = self.mean.shape[1]
        return Cloud(self.mean, self.covariance + share**2 / (m * (m + 1)) * (torch.eye(m).to(self.mean) - 1 / m))


class Simplex(NamedTuple):
    Q: Tensor
    spikes: Tensor  # (m,), the prior weight of each abundance being exactly zero
    likelihood: float = -math.inf  # per pixel, as a density in the hull's own coordinates


def _evaluate(cloud: Cloud, Q: Tensor, spikes: Tensor, outliers: float) -> tuple[Simplex, Truncated, Tensor]:
    """The simplex with its likelihood, each pixel's posterior, and the probability that it is not an outlier."""
    m = len(Q)
    moved = cloud.moved(Q)
    inside = truncate(*moved, Walls(torch.arange(m, device=Q.device), Q.new_zeros(m), Q.new_ones(m), spikes))
    # Hundreds of deviations outside, the sites lose their digits and the mass can come out as anything.
    deviations = moved.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-24).sqrt()
    sound = (inside.log_mass < 1 + (4 * spikes / deviations).log1p().sum(1)) & ((inside.mean.sum(1) - 1).abs() < 1e-3)
    beyond = -0.5 * (moved.mean / deviations).amin(1).clamp(max=0).square()  # The furthest wall's tail stands in.
    log_mass = torch.where(sound, inside.log_mass, beyond).clamp(min=-1e5) - math.log(_prior(spikes.cpu().numpy())[0])
    log_mass += torch.linalg.slogdet(Q).logabsdet
    # The outliers' density stays fixed in the cloud's coordinates, or a simplex would gain by shrinking to nothing.
    mixed = log_mass.logaddexp(Q.new_tensor(outliers * math.factorial(m - 1)).log())
    return Simplex(Q, spikes, float(mixed.mean())), inside, (log_mass - mixed).exp() * sound


def _prior(spikes: np.ndarray) -> tuple[float, np.ndarray]:
    """The prior's total mass over all faces of the simplex, and the probability that each material is absent."""
    m = len(spikes)
    volumes = np.array([1 / math.factorial(m - 1 - j) for j in range(m)])
    sums = np.zeros((m + 1, m))  # Row k: the elementary symmetric polynomials without material k. Last row: with all.
    sums[:, 0] = 1
    for k in range(m):
        sums[:, 1:] += (spikes[k] * (np.arange(m + 1) != k))[:, None] * sums[:, :-1]
    total = float(sums[m] @ volumes)
    return total, spikes * (sums[:m, :-1] @ volumes[1:]) / total


def _spikes_for(absent: Tensor, spikes: Tensor) -> Tensor:
    """The weights under which each material is absent this often, by iterative scaling."""
    wanted, weights = absent.clamp(1e-6, 1 - 1e-4).cpu().numpy(), spikes.cpu().numpy()
    for _ in range(10):
        now = _prior(weights)[1].clip(1e-12, 1 - 1e-12)
        weights = (weights * (wanted * (1 - now) / (now * (1 - wanted))) ** 0.5).clip(1e-7, 1e4)
    return torch.from_numpy(weights).to(spikes)


def _newton_system(inside: Truncated, weights: Tensor, held: int) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient and curvature in a basis of the allowed Δ, and that basis."""
    n, m = inside.mean.shape
    eye = torch.eye(m).to(weights)
    gradient, curvature = eye * weights.mean(), eye.new_zeros(m * m, m * m)
    for part in parts(inside.covariance):
        rows = slice(None) if weights[part].min() > 1e-9 else weights[part] > 1e-9
        mean, covariance, tau, nu = (t[part][rows] for t in (inside.mean, inside.covariance, inside.tau, inside.nu))
        kept = weights[part][rows].unsqueeze(1)
        pull, tau_w = (nu - tau * mean) * kept, tau * kept
        gradient += (mean.T @ pull - (covariance * tau_w.unsqueeze(1)).sum(0)) / n
        stiffness = torch.diag_embed(tau_w) - tau_w.unsqueeze(2) * covariance * tau.unsqueeze(1)
        curvature += (mean.unsqueeze(2) * mean.unsqueeze(1)).flatten(1).T @ stiffness.flatten(1) / n
    curvature = curvature.view(m, m, m, m).transpose(1, 2).reshape(m * m, -1)
    basis = torch.block_diag(*[torch.linalg.eigh(eye - 1 / m).eigenvectors[:, 1:]] * m)[:, held * (m - 1) :]
    return (gradient.flatten() @ basis).nan_to_num(0, 0, 0), (basis.T @ curvature @ basis).nan_to_num(0, 0, 0), basis


def climb(cloud: Cloud, start: Simplex, held: int, tol: float, outliers: float = 0.0, steps: int = 30) -> Simplex:
    """Raise the likelihood until a step gains less than `tol`. Spikes above zero are learned too."""
    m, damping = len(start.Q), 1.0
    best, inside, weights = _evaluate(cloud, start.Q, start.spikes, outliers)
    for _ in range(steps if m > max(held, 1) else 0):
        before = best.likelihood
        if best.spikes.any():
            absent = weights @ inside.on_wall.nan_to_num() / weights.sum().clamp(min=1e-9)
            trial = _evaluate(cloud, best.Q, _spikes_for(absent, best.spikes), outliers)
            if trial[0].likelihood > best.likelihood:
                best, inside, weights = trial
        gradient, curvature, basis = _newton_system(inside, weights, held)
        values, vectors = torch.linalg.eigh(curvature)
        for _ in range(6):
            step = vectors @ (gradient @ vectors / (values.abs() + damping))
            delta = (basis @ step).view(m, m)
            delta = delta / max(1.0, 2 * float(torch.linalg.matrix_norm(delta, 2)))
            trial = _evaluate(cloud, best.Q + best.Q @ delta, best.spikes, outliers)
            if trial[0].likelihood > best.likelihood or gradient @ step < 2 * tol:
                break
            damping = max(6 * damping, 0.1 * float(values.abs().median()))
        if trial[0].likelihood > best.likelihood:
            (best, inside, weights), damping = trial, max(damping / 4, 0.3)
        if not best.likelihood - before > tol:
            break
    return best


def anneal(cloud: Cloud, start: Simplex, held: int, shares: tuple[float, ...]) -> Simplex:
    """Climb through ever less blur. Sharp walls alone would catch on single pixels."""
    Q, spikes, likelihood = start
    for share in shares:
        moved = climb(cloud.moved(Q).blurred(share), Simplex(torch.eye(len(Q)).to(Q), spikes), held, 1e-3, 0.0, 15)
        Q, spikes, likelihood = Q @ moved.Q, moved.spikes, moved.likelihood + float(torch.linalg.slogdet(Q).logabsdet)
    return Simplex(Q, spikes, likelihood)

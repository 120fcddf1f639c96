"""The likeliest simplex round a cloud of points, given that they are spread over it and seen through noise.

A point's coordinates in a simplex are a Q, where Q's rows sum to one. The likelihood is log|det Q| plus the mean log of
the mass that each point's Gaussian has inside the simplex. Newton steps multiply Q by I + Δ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.tensors import parts
from ..._solvers.drivers import Damping
from ..._solvers.noise import Noise
from ..._solvers.truncated import truncate
from ..._solvers.walls import Truncated, Walls
from .affine_fit import AffineFit

# A point counts if 1 − P is so many times the typical error of P. Below that, its own error is far from Gaussian.
_CLEAR = 20.0
_FEWEST_CLEAR = 0.6  # The share of the points that counts, however noisy they are.

_LEAST_LOG_MASS = -1e5  # It keeps one stray point from deciding the mean.
_SCALING_ROUNDS = 10  # Of iterative scaling. Each Newton step goes on from the last one's.
_TRIALS = 6  # Of one step.
_LONGEST_STEP = 0.5  # The norm of Δ. Below 1, the simplex cannot turn inside out.
_LEAST_DAMPING = 0.3  # The curvature leaves out that of log|det Q|, which is about 1.
_ROUGH_TOL = 1e-3  # In nats to a point. A blurred climb only prepares the next.
_STEPS = 8  # Where the model holds, a climb takes fewer. Where it does not, it would creep on.


class Cloud(NamedTuple):
    """Each pixel's affine coordinates, as a Gaussian."""

    mean: Tensor  # (n, m)
    covariance: Tensor  # (n, m, m)

    @classmethod
    def of(cls, affine: AffineFit, noise: Noise) -> "Cloud":
        m = len(affine.E)
        return cls(affine.abundances, affine.covariance(noise)[:, :m, :m])

    @classmethod
    def unbiased(cls, affine: AffineFit, noise: Noise) -> "Cloud":
        """The points that a simplex is to enclose.

        The data give each material's light, (1 − p) a. Dividing that by a noisy 1 − p throws points outwards, most of
        all beyond a dark endmember. So each point is moved back to first order, and the vaguest are left out.
        """
        if not affine.model.traits.bounces:
            return cls.of(affine, noise)
        m = len(affine.E)
        covariance = affine.covariance(noise)
        p = affine.fit.z[:, m]
        # Evenly spread abundances are denser among the lights, by about this power, where less light escapes.
        power = m
        mean = affine.abundances + power * covariance[:, :m, m] / (1 - p).unsqueeze(1)
        error = covariance[:, m, m].median().clamp(min=0).sqrt()
        highest = max(1 - _CLEAR * error, p.quantile(_FEWEST_CLEAR))
        return cls(mean, covariance[:, :m, :m]).rows(p <= highest)

    @property
    def deviations(self) -> Tensor:
        return self.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-24).sqrt()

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
        uniform = (torch.eye(m).to(self.mean) - 1 / m) / (m * (m + 1))
        return Cloud(self.mean, self.covariance + share**2 * uniform)


class Simplex(NamedTuple):
    Q: Tensor
    spikes: Tensor  # (m,), the prior weight of each abundance being exactly zero
    likelihood: float = -math.inf  # per pixel, as a density in the cloud's own coordinates


class _Posterior(NamedTuple):
    simplex: Simplex
    inside: Truncated  # each point's Gaussian, cut off at the simplex's walls
    belonging: Tensor  # (n,): 1, or 0 for a point so far outside that its moments mean nothing


class _Faces(NamedTuple):
    mass: float  # over all the faces of the simplex
    absent: np.ndarray  # (m,), the probability that each material is absent


class _NewtonSystem(NamedTuple):
    gradient: Tensor
    curvature: Tensor
    basis: Tensor  # of the allowed Δ, in which the other two are given


def climb(cloud: Cloud, start: Simplex, held: int, tol: float) -> Simplex:
    """Raise the likelihood until a step gains less than `tol`. Spikes above zero are learned too.

    The first `held` vertices stay.
    """
    best = _evaluate(cloud, start.Q, start.spikes)
    if len(start.Q) <= max(held, 1):
        return best.simplex
    damping = Damping(1.0, rise=6, fall=4, trials=_TRIALS, least=_LEAST_DAMPING)
    for _ in range(_STEPS):
        before = best.simplex.likelihood
        if best.simplex.spikes.any():
            trial = _evaluate(cloud, best.simplex.Q, _likelier_spikes(best))
            best = max(best, trial, key=lambda posterior: posterior.simplex.likelihood)
        best = _newton_step(cloud, best, held, damping, tol)
        if not best.simplex.likelihood - before > tol:
            break
    return best.simplex


def anneal(cloud: Cloud, start: Simplex, held: int, blurs: Sequence[float]) -> Simplex:
    """Climb through ever less blur. Sharp walls alone would catch on single pixels."""
    simplex = start
    for blur in blurs:
        unmoved = Simplex(torch.eye(len(start.Q)).to(start.Q), simplex.spikes)
        moved = climb(cloud.moved(simplex.Q).blurred(blur), unmoved, held, _ROUGH_TOL)
        Q = simplex.Q @ moved.Q
        simplex = Simplex(Q, moved.spikes, moved.likelihood + float(torch.linalg.slogdet(Q).logabsdet))
    return simplex


def _evaluate(cloud: Cloud, Q: Tensor, spikes: Tensor) -> _Posterior:
    m = len(Q)
    moved = cloud.moved(Q)
    inside = truncate(*moved, Walls(torch.arange(m, device=Q.device), Q.new_zeros(m), Q.new_ones(m), spikes))

    # Hundreds of deviations outside, the mass loses its digits and can come out as anything. It is then above what is
    # possible, or its mean has left the flat, and the Gaussian's tail beyond the furthest wall stands in for it.
    deviations = moved.deviations
    possible = inside.log_mass < 1 + (4 * spikes / deviations).log1p().sum(1)
    sound = possible & ((inside.mean.sum(1) - 1).abs() < 1e-3)
    tail = -0.5 * (moved.mean / deviations).amin(1).clamp(max=0).square()
    log_mass = torch.where(sound, inside.log_mass, tail).clamp(min=_LEAST_LOG_MASS)
    log_density = log_mass - math.log(_faces(spikes.cpu().numpy()).mass) + torch.linalg.slogdet(Q).logabsdet
    return _Posterior(Simplex(Q, spikes, float(log_density.mean())), inside, sound.to(Q))


def _faces(spikes: np.ndarray) -> _Faces:
    m = len(spikes)
    volumes = np.array([1 / math.factorial(m - 1 - absent) for absent in range(m)])
    sums = np.zeros((m + 1, m))  # Row k: the elementary symmetric polynomials without material k. Last row: with all.
    sums[:, 0] = 1
    for k in range(m):
        factors = np.where(np.arange(m + 1) == k, 0, spikes[k])
        sums[:, 1:] += factors[:, None] * sums[:, :-1]
    mass = float(sums[m] @ volumes)
    return _Faces(mass, spikes * (sums[:m, :-1] @ volumes[1:]) / mass)


def _likelier_spikes(posterior: _Posterior) -> Tensor:
    """The weights under which the prior has each material absent as often as the posterior has it."""
    absent = posterior.belonging @ posterior.inside.on_wall.nan_to_num() / posterior.belonging.sum().clamp(min=1e-9)
    wanted = absent.clamp(1e-6, 1 - 1e-4).cpu().numpy()
    spikes = posterior.simplex.spikes.cpu().numpy()
    for _ in range(_SCALING_ROUNDS):
        now = _faces(spikes).absent.clip(1e-12, 1 - 1e-12)
        odds_ratio = wanted * (1 - now) / (now * (1 - wanted))
        spikes = (spikes * odds_ratio**0.5).clip(1e-7, 1e4)
    return torch.from_numpy(spikes).to(absent)


def _newton_step(cloud: Cloud, now: _Posterior, held: int, damping: Damping, tol: float) -> _Posterior:
    """A likelier simplex, if one is found."""
    Q, spikes, likelihood = now.simplex
    gradient, curvature, basis = _newton_system(now, held)
    values, vectors = torch.linalg.eigh(curvature)
    for level in damping.levels(float(values.abs().median()) / 10):
        step = vectors @ (gradient @ vectors / (values.abs() + level))
        delta = (basis @ step).view_as(Q)
        delta = delta / max(1.0, float(torch.linalg.matrix_norm(delta, 2)) / _LONGEST_STEP)
        trial = _evaluate(cloud, Q + Q @ delta, spikes)
        if trial.simplex.likelihood > likelihood:
            damping.ease()
            return trial
        if gradient @ step / 2 < tol:
            break
    return now


def _newton_system(posterior: _Posterior, held: int) -> _NewtonSystem:
    inside, belonging = posterior.inside, posterior.belonging
    n, m = inside.mean.shape
    eye = torch.eye(m).to(belonging)
    gradient = eye * belonging.mean()
    curvature = eye.new_zeros(m * m, m * m)
    for part in parts(inside.covariance):
        counted = belonging[part] > 0
        rows = slice(None) if counted.all() else counted
        mean, covariance, tau, nu = (t[part][rows] for t in (inside.mean, inside.covariance, inside.tau, inside.nu))
        weights = belonging[part][rows].unsqueeze(1)
        pull = (nu - tau * mean) * weights
        weighted_tau = tau * weights
        gradient += (mean.T @ pull - (covariance * weighted_tau.unsqueeze(1)).sum(0)) / n
        stiffness = torch.diag_embed(weighted_tau) - weighted_tau.unsqueeze(2) * covariance * tau.unsqueeze(1)
        curvature += (mean.unsqueeze(2) * mean.unsqueeze(1)).flatten(1).T @ stiffness.flatten(1) / n
    curvature = curvature.view(m, m, m, m).transpose(1, 2).reshape(m * m, -1)

    # Each row of Δ sums to zero, and the rows of held vertices are zero.
    zero_sums = torch.linalg.eigh(eye - 1 / m).eigenvectors[:, 1:]
    basis = torch.block_diag(*[zero_sums] * m)[:, held * (m - 1) :]
    gradient = (gradient.flatten() @ basis).nan_to_num(0, 0, 0)
    return _NewtonSystem(gradient, (basis.T @ curvature @ basis).nan_to_num(0, 0, 0), basis)

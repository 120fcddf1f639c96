"""The endmembers' uncertainty, and what it and the noise mean for each pixel."""

from dataclasses import replace

import torch
from torch import Tensor

from .._finders.base import Finding, Task
from .._finders.bins import Bins
from .._finders.blind import FINDERS
from .._finders.screening import screen
from .._kernels.compile import can_fuse
from .._kernels.inverse import constrained_inverse
from .._models import Physics
from .._solve.noise import Noise, measure_noise
from .._solve.pixels import solve_pixels
from .._solve.problem import Fit, Problem
from .._solve.programmes import solve_programmes
from .posterior import group_intervals, marginals, summarise

REFITS = 8


def estimate_noise(X: Tensor, E: Tensor, model: Physics) -> Noise:
    """From a sample's fit, which is weighted by a first estimate so that no noisy band spills into the others."""
    most = min(4000, 2_000_000 // X.shape[1], 4_000_000 // len(E) ** 2 + 30)
    problem, (lower, upper), z = Problem(model, X[:: len(X) // most + 1].double(), E), model.bounds(len(E)), None
    for _ in range(2):
        z = (fit := solve_pixels(problem, z, steps=20, tol=1e-4, curvature=True)).z
        noise = measure_noise(problem, fit, (z > lower) & (z < upper))
        if noise.weights.max() < 1.3 * noise.weights.min():
            break
        problem = problem._replace(weights=noise.weights)
    return noise


def endmember_deviations(X: Tensor, finding: Finding, task: Task) -> Tensor:
    """(..., m, bands), whose squares sum to E's squared error: a jackknife's, and the bias that noise causes.

    The jackknife refits E to parts of the pixels. The bias grows with the noise's variance, so it is the further shift
    that doubling the variance causes. Adding one draw of noise with either sign cancels the draw's own effect.
    """
    bins, m = Bins(X, task.model.traits.treats_bands_alike), task.m
    X, E = screen(bins.pixels, m, task.generator).X, bins.narrow(finding.E)
    n, start, task = len(X), replace(finding, E=E), task._replace(given=E[: task.held])

    def refit(pixels: Tensor) -> Tensor:
        return FINDERS[finding.kind].again(pixels, start, task).nan_to_num(0).clamp(0, 1)

    # Averages are made of the few purest pixels, and need larger parts than a simplex. In them, noise cancels.
    averaged, order = finding.spikes is None, torch.arange(n)
    size = max(n // (REFITS if averaged else 2 * REFITS), min(n // 2, 40 * m), m)
    refits = torch.stack([refit(X[order.roll(j * n // REFITS)[:size]]) for j in range(REFITS)])
    deviations = (refits - E) * (size / max(n - size, 1) / REFITS) ** 0.5
    if not averaged:
        some = X[: 750 * m]
        added = estimate_noise(some, E, task.model).draw(some, task.generator)
        plain, *noisy = (refit(some + sign * added) for sign in (0, 1, -1))
        deviations = torch.cat([deviations, (sum(noisy) / 2 - plain).unsqueeze(0)])
    return bins.widen(deviations.flatten(0, 1)).view(len(deviations), m, -1)


def _features(z: Tensor, m: int) -> Tensor:
    p = z[:, m : m + 1].clamp(min=0) if z.shape[1] > m else z[:, :1] * 0
    return torch.cat([z[:, :m], z[:, :m] * p, z[:, :m] * p.square()], 1)


def drift_of(X: Tensor, E: Tensor, deviations: Tensor, noise: Noise, model: Physics) -> Tensor:
    """How a pixel's optimum follows each deviation of E, as a regression on `_features`: (features, deviations × k)."""
    X, m = X[:: len(X) // (200 * len(E)) + 1].double(), len(E)
    fit = solve_pixels(Problem(model, X, E, noise.weights), tol=1e-4, curvature=True)
    covariance = constrained_inverse(fit.H, 1.0, m)
    problems = (Problem(model, X, E + deviation, noise.weights) for deviation in deviations)
    pulls = torch.stack([solve_pixels(moved, fit.z, steps=0, curvature=True).g - fit.g for moved in problems], 1)
    features = _features(fit.z, m)
    ridge = 1e-4 * len(X) * torch.eye(3 * m).to(features)
    return torch.linalg.solve(features.T @ features + ridge, features.T @ (pulls @ covariance).flatten(1))


def assess(
    X: Tensor,
    E: Tensor,
    z: Tensor,
    model: Physics,
    noise: Noise,
    drift: Tensor | None,
    confidence: float,
    members: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """For the estimates z: their errors (n, k), their intervals (n, k, 2), the p-value of scattering, and the
    intervals of the classes whose `members` (classes, m) are given."""
    (n, k), m, problem = z.shape, len(E), Problem(model, X if can_fuse(X) else X.double(), E, noise.weights)
    fit = noise.as_likelihood(problem, solve_pixels(problem, z, tol=1e-3, curvature=True))
    # A pixel that fits clearly worse than the noise explains is taken to be that much noisier.
    scale = (fit.loss / max(X.shape[1] - m, 1) / (1 + 3 * (2 / noise.dimensions(m)) ** 0.5)).clamp(min=1)

    def expand(rows: Tensor, at: Tensor) -> Fit:
        part = problem.rows(rows)
        return noise.as_likelihood(part, solve_pixels(part, at, steps=0, curvature=True))

    moves = None if drift is None else (_features(z, m) @ drift).view(n, -1, k)
    found, grouped = marginals(model, m, fit, scale, expand), None
    error, interval = summarise(found, z, m, confidence, 0.0 if moves is None else moves.square().sum(1))
    if members is not None:
        extra = 0.0 if moves is None else (moves[..., :m] @ members.T).square().sum(1)
        grouped = group_intervals(found, z[:, :m], interval, members, confidence, extra)
    p_value = (
        _scattering(model, m, fit, scale).where(z[:, m] != 0, 1) if model.traits.bounces else torch.ones_like(scale)
    )
    return error, interval, p_value, grouped


def _scattering(model: Physics, m: int, fit: Fit, scale: Tensor) -> Tensor:
    """The p-value of the likelihood ratio against P = 0, in the likelihood's expansion round the fit."""
    bounds, lowest = model.bounds(m).to(fit.z), []
    without, fixed = fit.z.clone(), bounds.clone()
    without[:, m], fixed[:, m] = 0, 0
    for start, limits in ((fit.z, bounds), (without, fixed)):
        gradient = fit.g + (fit.H * (start - fit.z).unsqueeze(1)).sum(2)
        step = solve_programmes(fit.H, gradient, start, limits, m) - fit.z
        lowest.append((step * (2 * fit.g + (fit.H * step.unsqueeze(1)).sum(2))).sum(1))
    # P = 0 is on the boundary, where half of all linear pixels end, unless P may be negative.
    ratio, tails = (lowest[1] - lowest[0]) / scale, 2 if bounds[0, m] < 0 else 1
    return torch.where(ratio > 1e-9, tails * torch.special.ndtr(-ratio.clamp(min=0).sqrt()), 1)

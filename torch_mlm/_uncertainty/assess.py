"""The noise, the endmembers' uncertainty, and what the two mean for each pixel."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._finders.blind import refit
from .._finders.screening import screen
from .._finders.stages import Finding
from .._math.noise import QUIETEST, band_variances
from .._math.small import constrained_inverse
from .._models import MixingModel
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .posterior import marginals, summarise

REFITS = 8


class Noise(NamedTuple):
    variances: Tensor  # (bands,), the sensor's
    misfit: Tensor  # (), by how much a typical pixel's residual exceeds them

    @property
    def weights(self) -> Tensor:
        """(1, bands), under which residuals have unit variance."""
        return (self.variances * self.misfit).reciprocal().unsqueeze(0)


def estimate_noise(X: Tensor, E: Tensor, model: MixingModel) -> Noise:
    """Per band by regression on the other bands or, from few pixels, by the residuals. Few bands share one variance."""
    (n, bands), m, some = X.shape, len(E), X[:: len(X) // 1500 + 1]
    bounds = model._bounds(m)
    floor = QUIETEST * X[:100].double().square().mean()
    regressed = bands >= 20 + 2 * m and n >= 3 * bands
    variances = band_variances(X) if regressed else X.new_ones(bands, dtype=torch.float64)
    # A band that was interpolated from its neighbours looks noiseless, and must not take all the weight.
    variances = variances.clamp(min=0.01 * variances.median())
    fit = solve_pixels(Problem(model, some, E, variances.reciprocal().unsqueeze(0)), tol=1e-4)
    if not regressed and bands >= 20 and n >= 30:
        variances = (some - model._mix(E, fit.z)).square().mean(0)
        variances = variances + 0.1 * variances.median() + floor
        fit = solve_pixels(Problem(model, some, E, variances.reciprocal().unsqueeze(0)), fit.z, tol=1e-4)
    spare = (bands + 1 - ((fit.z > bounds[0]) & (fit.z < bounds[1])).sum(1)).clamp(min=1)
    level = (fit.loss / (spare * (1 - 2 / (9 * spare)) ** 3)).median().maximum(floor / variances.mean())
    return Noise(variances, level) if regressed else Noise(variances * level, torch.ones_like(level))


def endmember_deviations(X: Tensor, finding: Finding, E: Tensor, noise: Noise, held: int, seed: int) -> Tensor:
    """(..., m, bands), whose squares sum to E's squared error: a jackknife's, and the bias that noise causes.

    The jackknife refits E to parts of the pixels. The bias grows with the noise's variance, so it is the further shift
    that doubling the variance causes. Adding one draw of noise with either sign cancels the draw's own effect.
    """
    X = screen(X, len(E), generator := torch.Generator().manual_seed(seed)).X
    n, start, order = len(X), replace(finding, E=E), torch.arange(len(X), device=X.device)
    # Archetypes are made of the few purest pixels, and need larger parts than a simplex.
    size = max(n // (REFITS if finding.spikes is None else 2 * REFITS), min(n // 2, 40 * len(E)), len(E))
    refits = [refit(X[order.roll(j * n // REFITS)[:size]], start, held, seed + j) for j in range(REFITS)]
    scatter = (torch.stack(refits).nan_to_num(0).clamp(0, 1) - E) * (size / max(n - size, 1) / REFITS) ** 0.5
    if finding.spikes is None:  # Archetypes are averages, in which noise cancels.
        return scatter
    some = X[: 750 * len(E)]
    added = torch.randn(some.shape, generator=generator).to(some) * noise.variances.sqrt().to(some)
    plain, *noisy = (refit(some + sign * added, start, held, seed).nan_to_num(0).clamp(0, 1) for sign in (0, 1, -1))
    return torch.cat([scatter, (sum(noisy) / 2 - plain).unsqueeze(0)])


def _features(z: Tensor, m: int) -> Tensor:
    p = z[:, m : m + 1].clamp(min=0) if z.shape[1] > m else z[:, :1] * 0
    return torch.cat([z[:, :m], z[:, :m] * p, z[:, :m] * p.square()], 1)


def drift_of(X: Tensor, E: Tensor, deviations: Tensor, noise: Noise, model: MixingModel) -> Tensor:
    """How a pixel's optimum follows each deviation of E, as a regression on `_features`: (features, deviations × k)."""
    X, m, free = X[:: len(X) // (200 * len(E)) + 1], len(E), [True] * len(model._each(len(E)))
    fit = solve_pixels(Problem(model, X, E, noise.weights), tol=1e-4, curvature=True)
    covariance = constrained_inverse(fit.H.permute(1, 2, 0), 1.0, m, free).permute(2, 0, 1)
    problems = (Problem(model, X, E + deviation, noise.weights) for deviation in deviations)
    pulls = torch.stack([solve_pixels(moved, fit.z, steps=0, curvature=True).g - fit.g for moved in problems], 1)
    features = _features(fit.z, m)
    ridge = 1e-4 * len(X) * torch.eye(3 * m).to(features)
    return torch.linalg.solve(features.T @ features + ridge, features.T @ (pulls @ covariance).flatten(1))


def assess(
    X: Tensor, E: Tensor, z: Tensor, model: MixingModel, noise: Noise, drift: Tensor | None, confidence: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For the estimates z: their errors (n, k), their intervals (n, k, 2), and the p-value of scattering."""
    (n, k), m, problem = z.shape, len(E), Problem(model, X, E, noise.weights)
    fit = solve_pixels(problem, z, tol=1e-3, curvature=True)
    spare = max(X.shape[1] - m, 1)
    # A pixel that fits clearly worse than the noise explains is taken to be that much noisier.
    scale = (fit.loss / spare / (1 + 3 * (2 / spare) ** 0.5)).clamp(min=1)
    extra = 0.0 if drift is None else (_features(z, m) @ drift).view(n, -1, k).square().sum(1)
    error, interval = summarise(marginals(problem, fit, scale), z, m, confidence, extra)
    p_value = torch.ones_like(scale)
    if model._bounces:
        simpler = problem._replace(model=model._without("probability"))
        linear = solve_pixels(simpler, torch.cat([fit.z[:, :m], fit.z[:, m + 1 :]], 1), steps=20, tol=1e-4)
        root = ((linear.loss - fit.loss).clamp(min=0) / scale).sqrt()
        # P = 0 is on the boundary, where half of all linear pixels end, unless P may be negative.
        tails = 2 if model.unknowns["probability"].low < 0 else 1
        p_value = torch.where(fit.z[:, m] != 0, tails * torch.special.ndtr(-root), 1)
    return error, interval, p_value

"""The noise, as a fit's own residuals show it: its size in each band, its growth with brightness, and its correlation.

Smoothing, resampling and interpolation tie each band's noise to its neighbours', so the covariance is taken to be
banded. Whatever else a fit leaves, such as variation within a material, counts as noise too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.noise import QUIETEST
from .._math.tensors import tile_values
from .problem import Fit, Problem
from .programmes import reduced_inverse

_LONGEST_LAG = 40
_TYPICAL = 24  # Pixels that stand for all in what a fit absorbs.
_SURE = 6.0  # Standard errors at which a departure from white noise is believed.


class Noise(NamedTuple):
    """A pixel's covariance is `banded` times its `gain`."""

    banded: Tensor  # (lags, bands): row l holds the covariance of band j with band j + l
    growth: Tensor  # (2,): the gain is the first, plus the second times the pixel's mean

    @property
    def is_correlated(self) -> bool:
        return len(self.banded) > 1

    @property
    def weights(self) -> Tensor:
        """(1, bands). Spectra are smooth, so a band counts for less by all the noise that it shares with others."""
        variances = self.banded[0]
        if not self.is_correlated:
            return variances.reciprocal().unsqueeze(0)
        shared = torch.stack([self.apply(torch.ones_like(variances)), variances]).unsqueeze(1)
        together, alone = torch.nn.functional.avg_pool1d(shared, 5, 1, 2, count_include_pad=False)[:, 0]
        return (variances * (together / alone).clamp(min=1)).reciprocal().unsqueeze(0)

    def gain(self, X: Tensor) -> Tensor:
        return self.growth[0] + self.growth[1] * X.mean(1).clamp(min=0)

    def dimensions(self, m: int) -> float:
        """How many independent numbers the residual of a fit with m spectra holds."""
        ties = self.banded[1:] / _scales(self.banded[:1], len(self.banded))[1:].clamp(min=1e-300)
        return max(self.banded.shape[1] - m, 1) / (1 + 2 * float(ties.square().sum()) / self.banded.shape[1])

    def draw(self, X: Tensor, generator: torch.Generator) -> Tensor:
        """Noise for these pixels."""
        values, vectors = torch.linalg.eigh(self.apply(torch.eye(X.shape[1]).to(X)))
        white = torch.randn(X.shape, generator=generator).to(X)
        return (white * values.clamp(min=0).sqrt()) @ vectors.T * self.gain(X).sqrt().unsqueeze(1)

    def apply(self, vectors: Tensor) -> Tensor:
        """The covariance times each of (..., bands), in blocks, which is quick however many bands there are."""
        (lags, bands), out = self.banded.shape, torch.empty_like(vectors)
        for start in range(0, bands, 256):
            rows, columns = (
                torch.arange(max(start - lags, 0), min(start + 256 + lags, bands)),
                torch.arange(start, min(start + 256, bands)),
            )
            lag = (rows.unsqueeze(1) - columns).abs()
            block = self.banded.cpu()[lag.clamp(max=lags - 1), rows.unsqueeze(1).minimum(columns)] * (lag < lags)
            out[..., start : start + 256] = vectors[..., int(rows[0]) : int(rows[-1]) + 1] @ block.to(vectors)
        return out

    def as_likelihood(self, problem: Problem, fit: Fit) -> Fit:
        """The fit's H and g as those of a log-likelihood, and its loss in units of what noise alone leaves in a band.

        With correlated noise, Jᵀ W r has the covariance S = Jᵀ W Σ W J, so H becomes H S⁻¹ H and g becomes H S⁻¹ g.
        """
        W = torch.ones_like(self.banded[:1]) if problem.weights is None else problem.weights
        gain = self.gain(problem.X)
        unit = gain * (W * self.banded[0]).mean()
        if not self.is_correlated or len(gain) == 0:
            return Fit(fit.z, fit.loss / unit, fit.H / unit.view(-1, 1, 1), fit.g / unit.unsqueeze(1))
        size, parts = max(1, tile_values(W.device) // (fit.z.shape[1] * W.shape[1])), []
        for rows in (slice(start, start + size) for start in range(0, len(gain), size)):
            pulls = problem.model.jacobian(problem.rows(rows).E.to(fit.z), fit.z[rows])[1] * W
            parts.append(self.apply(pulls) @ pulls.mT)
        # A banded estimate need not be positive, and no direction is believed to be far quieter than the bands are.
        values, vectors = torch.linalg.eigh(torch.cat(parts) * gain.view(-1, 1, 1))
        floor = 0.2 * unit.unsqueeze(1) * (vectors * (fit.H @ vectors)).sum(1) + 1e-13 * values[:, -1:].abs() + 1e-300
        half = vectors.mT / values.maximum(floor).sqrt().unsqueeze(2)
        root, pull = half @ fit.H, half @ fit.g.unsqueeze(2)
        return Fit(fit.z, fit.loss / unit, root.mT @ root, (root.mT @ pull).squeeze(2))


def measure_noise(problem: Problem, fit: Fit, free: Tensor) -> Noise:
    """From a fit with its curvature, in float64. `free` (n, k) says which variables are off their bounds."""
    X, (n, bands) = problem.X, problem.X.shape
    residuals = problem.model.fitted(problem.E, fit.z).sub_(X)
    spare = (bands + 1 - free.sum(1)).clamp(min=1)
    levels = residuals.square().sum(1) / spare
    growth, usual = _growth(X.mean(1).clamp(min=0), levels + QUIETEST * X[:100].square().mean(), float(spare.median()))
    noise = Noise(torch.ones_like(X[:1]), growth)
    if bands < 20 or n < 30:  # Too few to tell the bands apart.
        return noise
    residuals = (residuals / noise.gain(X).sqrt().unsqueeze(1))[usual]
    some = usual.nonzero().flatten()[:: max(len(residuals) // _TYPICAL, 1)]
    J = problem.model.jacobian(problem.E, fit.z[some])[1]
    duals = reduced_inverse(fit.H[some], free[some], problem.m) @ (
        J if problem.weights is None else J * problem.weights
    )
    lags = min(bands // 6, _LONGEST_LAG) + 1
    seen, absorbed = _banded(residuals, residuals, lags) / len(residuals), (J.flatten(0, 1), duals.flatten(0, 1))

    def left_by(banded: Tensor) -> Tensor:
        """What residuals would show of this covariance. The fit absorbs the part that looks like a change of z."""
        spread = noise._replace(banded=banded).apply(duals)
        through = spread - (spread @ duals.mT) @ J / 2
        lost = _banded(absorbed[0], through.flatten(0, 1), lags) + _banded(through.flatten(0, 1), absorbed[0], lags)
        return torch.nn.functional.pad(banded, (0, 0, 0, lags - len(banded))) - lost / len(J)

    variances = seen[:1]
    for _ in range(3):
        variances = (variances + seen[:1] - left_by(variances)[:1]).clamp(min=0.01 * float(seen[0].median()) + 1e-6)
    scale = _scales(variances, lags)
    ties = (seen - left_by(variances))[1:] / scale[1:].clamp(min=1e-300)
    # Each band is tied to others only as far as a run of correlations shows, and three times that, since the fit has
    # absorbed the slowest part of the noise.
    tied = torch.nn.functional.avg_pool1d(ties.abs(), 3, 1, 1) > max(0.1, _SURE / len(residuals) ** 0.5)
    runs = tied.cumprod(0).sum(0).clamp(min=int(abs(ties[0].mean()) > max(0.02, _SURE / residuals.numel() ** 0.5)))
    if not runs.any():
        believed = 1 - min(2 / len(residuals) / max(float(variances.log().var()), 1e-12), 1.0)
        return noise._replace(banded=torch.lerp(variances.mean().expand_as(variances), variances, believed))
    within = torch.arange(lags).unsqueeze(1) <= 3 * runs
    banded = seen * within
    for _ in range(20):
        banded = (banded + seen - left_by(banded)) * within
    banded[0] = banded[0].maximum(variances[0] / 2)
    return noise._replace(banded=banded[: 3 * int(runs.max()) + 1])


def _banded(first: Tensor, second: Tensor, lags: int) -> Tensor:
    """(lags, bands) of firstᵀ second, laid out as `Noise.banded`."""
    bands, parts = first.shape[1], []
    second = torch.nn.functional.pad(second, (0, lags))
    for start in range(0, bands, 256):
        block = first[:, start : start + 256].T @ second[:, start : start + 256 + lags]
        parts.append(block.as_strided((lags, len(block)), (1, block.shape[1] + 1)))
    return torch.cat(parts, 1)


def _scales(variances: Tensor, lags: int) -> Tensor:
    """What turns covariances into correlations."""
    return _banded(variances.sqrt(), variances.sqrt(), lags)


def _growth(brightness: Tensor, levels: Tensor, spare: float) -> tuple[Tensor, Tensor]:
    """The line through the pixels' variances against their brightness, and which pixels are near enough to count."""
    line, design = torch.stack([levels.median(), levels.new_zeros(())]), torch.stack([brightness**0, brightness], 1)
    for _ in range(5):
        expected = design @ line
        usual = levels <= (3 + 12 / spare) * expected
        rows, target = (design / expected.unsqueeze(1))[usual], (levels / expected)[usual]
        inverse = torch.linalg.pinv(rows.T @ rows, hermitian=True)
        line = inverse @ (target @ rows)
        error = (target - rows @ line).square().mean().sqrt() * inverse[1, 1].sqrt()
        mean = levels[usual].mean()
        if len(rows) < 30 or not line[1] > _SURE * error:
            line = torch.stack([mean, 0 * mean])
        line = torch.stack([line[0].maximum(0.003 * mean), line[1]])
    return line, usual

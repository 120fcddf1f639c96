"""The noise, as a fit's own residuals show it: its size in each band, its growth with brightness, and its correlation.

Smoothing, resampling and interpolation tie each band's noise to its neighbours', so the covariance is taken to be
banded. Whatever else a fit leaves, such as variation within a material, counts as noise too.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from .._common.band_noise import QUIETEST
from .._common.sample import some_rows
from .._models import Physics
from .pixels import solve_pixels
from .problem import Fit, Problem, StopRule
from .programmes import constrained_inverse

_BLOCK = 256  # Bands at a time, which keeps the work in proportion to their number.


_SURE = 6.0  # Standard errors at which a departure from white noise is believed.
_FEWEST_PIXELS = 30  # With fewer, neither a growth nor a difference between the bands can be told from chance.
_FEWEST_BANDS = 20  # With fewer, a fit absorbs too much of each band's noise to leave it measurable.
_QUIETEST_DIRECTION = 0.2  # No combination of bands is believed to have less than this share of their usual noise.
_SMOOTHED_BANDS = 5  # The share of its noise that a band has in common with others is averaged over so many.

_GROWTH_ROUNDS = 5  # Of refitting the line with the weights and outliers that the last one gives.
_DARKEST_GAIN = 0.003  # A black pixel has at least this share of the mean variance, or it would outweigh all others.

_LONGEST_LAG = 40
_BANDS_PER_LAG = 6  # A correlation over more than a sixth of the spectrum cannot be told from a material.
_TYPICAL_PIXELS = 24  # So many stand for all in what a fit absorbs.
_VARIANCE_ROUNDS = 3  # Of adding back what the fit absorbed.
_COVARIANCE_ROUNDS = 10  # Likewise, of each kind. It absorbs far more of correlated noise, so this converges slowly.
_LEAST_CORRELATION = 0.1  # Of one band with another, to count.
_LEAST_MEAN_CORRELATION = 0.02  # Of all bands with their next, to count.
_HIDDEN_REACH = 3  # Correlations reach so many times further than they show, since a fit absorbs their slowest part.

# The sample is cut to these limits, which bound the memory of its residuals and of its curvatures.
_MOST_PIXELS = 4000
_MOST_VALUES = 2_000_000
_MOST_CURVATURE_ENTRIES = 4_000_000

_ROUGHLY = StopRule(steps=20, tol=1e-4)  # A fit's residuals hardly change in its last steps.
_EVEN = 1.3  # Where the bands' weights differ by less than this factor, a weighted fit would leave the same residuals.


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
        row_sums = self.apply(torch.ones_like(variances))
        inflation = (_smoothed(row_sums) / _smoothed(variances)).clamp(min=1)
        return (variances * inflation).reciprocal().unsqueeze(0)

    def gain(self, X: Tensor) -> Tensor:
        """(n,), for pixels (n, bands)."""
        return self.growth[0] + self.growth[1] * _brightness(X)

    def apply(self, vectors: Tensor) -> Tensor:
        """The covariance at a gain of 1, times each of (..., bands)."""
        return multiply(self.banded, vectors)

    def dimensions(self, m: int) -> Tensor:
        """How many independent numbers the residual of a fit with m spectra holds."""
        bands = self.banded.shape[1]
        shared = _correlations(self.banded, self.banded[:1]).square().sum()
        return max(bands - m, 1) / (1 + 2 * shared / bands)

    def draw(self, X: Tensor, generator: torch.Generator) -> Tensor:
        """Noise for these pixels."""
        covariance = self.apply(torch.eye(X.shape[1]).to(X))
        variances, axes = torch.linalg.eigh(covariance)
        white = torch.randn(X.shape, generator=generator).to(X)
        return (white * variances.clamp(min=0).sqrt()) @ axes.T * self.gain(X).sqrt().unsqueeze(1)

    def as_likelihood(self, problem: Problem, fit: Fit) -> Fit:
        """The fit's H and g as those of a log-likelihood, and its loss in units of what noise alone leaves in a band.

        With correlated noise, Jᵀ W r has the covariance S = Jᵀ W Σ W J, so H becomes H S⁻¹ H and g becomes H S⁻¹ g.
        """
        gain = self.gain(problem.X)
        unit = gain * problem.weigh(self.banded[:1]).mean()
        if not self.is_correlated or len(gain) == 0:
            return Fit(fit.z, fit.loss / unit, fit.H / unit.view(-1, 1, 1), fit.g / unit.unsqueeze(1))

        variances, axes = torch.linalg.eigh(self._gradient_covariance(problem, fit.z) * gain.view(-1, 1, 1))
        # A banded estimate need not be positive, so each variance gets a floor from what white noise would give.
        curvatures = (axes * (fit.H @ axes)).sum(1)
        rounding = 1e-13 * variances[:, -1:].abs() + 1e-300
        floor = _QUIETEST_DIRECTION * unit.unsqueeze(1) * curvatures + rounding
        whitening = axes.mT / variances.maximum(floor).sqrt().unsqueeze(2)
        white_H = whitening @ fit.H
        white_g = whitening @ fit.g.unsqueeze(2)
        return Fit(fit.z, fit.loss / unit, white_H.mT @ white_H, (white_H.mT @ white_g).squeeze(2))

    def _gradient_covariance(self, problem: Problem, z: Tensor) -> Tensor:
        """S (n, k, k), at a gain of 1."""
        tiles = []
        for rows, part in problem.tiles(spectra_per_pixel=z.shape[1]):
            _, J = part.model.jacobian(part.E.to(z), z[rows])
            weighted_J = part.weigh(J)
            tiles.append(self.apply(weighted_J) @ weighted_J.mT)
        return torch.cat(tiles)


def estimate_noise(X: Tensor, E: Tensor, model: Physics) -> Noise:
    """Where the bands' noise differs, the fit is repeated with weights, so that no noisy band spills into others."""
    m, bands = E.shape
    most = min(_MOST_PIXELS, _MOST_VALUES // bands, _MOST_CURVATURE_ENTRIES // m**2 + _FEWEST_PIXELS)
    problem = Problem(model, some_rows(X, most).double(), E)
    fit = solve_pixels(problem, curvature=True, **_ROUGHLY)
    noise = _noise_left_by(problem, fit)
    if noise.weights.max() < _EVEN * noise.weights.min():
        return noise
    weighted = problem._replace(weights=noise.weights)
    return _noise_left_by(weighted, solve_pixels(weighted, fit.z, curvature=True, **_ROUGHLY))


def _noise_left_by(problem: Problem, fit: Fit) -> Noise:
    lower, upper = problem.model.bounds(problem.m)
    return measure_noise(problem, fit, (fit.z > lower) & (fit.z < upper))


def measure_noise(problem: Problem, fit: Fit, free: Tensor) -> Noise:
    """From a fit with its curvature, in float64. `free` (n, k) says which variables are off their bounds."""
    X = problem.X
    n, bands = X.shape
    residuals = problem.model.fitted(problem.E, fit.z).sub_(X)
    degrees_of_freedom = (bands + 1 - free.sum(1)).clamp(min=1)  # The sum to one gives one back.
    floor = QUIETEST * X[:100].square().mean()
    variances = residuals.square().sum(1) / degrees_of_freedom + floor
    growth, is_usual = _fit_growth(_brightness(X), variances, float(degrees_of_freedom.median()))
    white = Noise(torch.ones_like(X[:1]), growth)
    if bands < _FEWEST_BANDS or n < _FEWEST_PIXELS:
        return white

    residuals = (residuals / white.gain(X).sqrt().unsqueeze(1))[is_usual]
    typical = is_usual.nonzero().flatten()[:: max(len(residuals) // _TYPICAL_PIXELS, 1)]
    _, J = problem.model.jacobian(problem.E, fit.z[typical])
    estimators = constrained_inverse(fit.H[typical], problem.m, free=free[typical]) @ problem.weigh(J)
    return Noise(_Residuals(residuals, J, estimators).noise_covariance(), growth)


class _Residuals:
    """What a fit leaves of the noise. It has absorbed the part that looks like a change of z, which is added back.

    `values` are (n, bands). At some typical pixels, `estimators` (pixels, k, bands) turn noise into a change of z, and
    the Jacobians J of the same shape turn that into a change of the spectrum.
    """

    def __init__(self, values: Tensor, J: Tensor, estimators: Tensor) -> None:
        self.n, self.bands = values.shape
        self.J = J
        self.estimators = estimators
        self.lags = min(self.bands // _BANDS_PER_LAG, _LONGEST_LAG) + 1
        self.observed = band_of_product(values, values, self.lags) / self.n

    def noise_covariance(self) -> Tensor:
        """The banded covariance of the noise that would leave these residuals."""
        variances = self._variances()
        reach = _HIDDEN_REACH * self._correlated_lags(variances)
        if not reach.any():
            return self._shrunk(variances)
        within = torch.arange(self.lags).unsqueeze(1) <= reach
        deviations = variances.sqrt()
        scales = band_of_product(deviations, deviations, self.lags) * within
        banded = torch.zeros_like(scales)
        # Residuals say nothing of what the fit absorbs whole. So one correlation to each lag is fitted first, over all
        # the bands, and the rounds after that change it only where the residuals disagree.
        for _ in range(_COVARIANCE_ROUNDS):
            missing = (self.observed - self._left_of(banded)) * within
            banded = banded + scales * (missing.sum(1) / scales.sum(1)).nan_to_num(0).unsqueeze(1)
        for _ in range(_COVARIANCE_ROUNDS):
            banded = (banded + self.observed - self._left_of(banded)) * within
        banded[0] = banded[0].maximum(variances[0] / 2)  # Where the rounds diverge, a variance could reach zero.
        return banded[: int(reach.max()) + 1]

    def _left_of(self, banded: Tensor) -> Tensor:
        """The covariance that the residuals would have, if the noise had this one.

        With Π = Jᵀ times the estimators, that is (I − Π) Σ (I − Π)ᵀ. It is written as Σ − (JᵀT + TᵀJ), with T below.
        """
        with_z = multiply(banded, self.estimators)  # The covariance of the change of z with the noise.
        T = (with_z - (with_z @ self.estimators.mT) @ self.J / 2).flatten(0, 1)
        J = self.J.flatten(0, 1)
        absorbed = band_of_product(J, T, self.lags) + band_of_product(T, J, self.lags)
        return pad(banded, (0, 0, 0, self.lags - len(banded))) - absorbed / len(self.J)

    def _variances(self) -> Tensor:
        """(1, bands), if the bands are independent. None is below 1% of the median, however well it is fitted."""
        observed = self.observed[:1]
        floor = 0.01 * float(observed.median()) + 1e-6
        variances = observed
        for _ in range(_VARIANCE_ROUNDS):
            variances = (variances + observed - self._left_of(variances)[:1]).clamp(min=floor)
        return variances

    def _correlated_lags(self, variances: Tensor) -> Tensor:
        """(bands,): for how many lags in a row each band has more correlation than the fit alone explains."""
        excess = _correlations(self.observed - self._left_of(variances), variances)
        by_three_bands = avg_pool1d(excess.abs(), 3, stride=1, padding=1)
        is_clear = by_three_bands > max(_LEAST_CORRELATION, _SURE / self.n**0.5)
        lags = is_clear.cumprod(0).sum(0)
        # A correlation that is too weak to show in one band may still show in the mean of all.
        if abs(excess[0].mean()) > max(_LEAST_MEAN_CORRELATION, _SURE / (self.n * self.bands) ** 0.5):
            return lags.clamp(min=1)
        return lags

    def _shrunk(self, variances: Tensor) -> Tensor:
        """The variances, drawn towards their mean as far as chance explains their scatter."""
        by_chance = 2 / self.n  # The variance of the logarithm of a variance that was estimated from n values.
        scatter = max(float(variances.log().var()), 1e-12)
        believed = 1 - min(by_chance / scatter, 1.0)
        return torch.lerp(variances.mean().expand_as(variances), variances, believed)


def _fit_growth(brightness: Tensor, variances: Tensor, degrees_of_freedom: float) -> tuple[Tensor, Tensor]:
    """The line through the pixels' variances against their brightness, and which pixels are near enough to count."""
    design = torch.stack([torch.ones_like(brightness), brightness], 1)
    line = torch.stack([variances.median(), variances.new_zeros(())])
    # A pixel far above the line holds an unknown material. With few degrees of freedom, chance alone goes further.
    outlying = 3 + 12 / degrees_of_freedom
    for _ in range(_GROWTH_ROUNDS):
        expected = design @ line
        is_usual = variances <= outlying * expected
        # A variance errs in proportion to its size, so the least squares are of relative errors.
        rows = (design / expected.unsqueeze(1))[is_usual]
        targets = (variances / expected)[is_usual]
        inverse = torch.linalg.pinv(rows.T @ rows, hermitian=True)
        line = inverse @ (targets @ rows)
        intercept, slope = line
        slope_error = (targets - rows @ line).square().mean().sqrt() * inverse[1, 1].sqrt()
        mean = variances[is_usual].mean()
        if len(rows) >= _FEWEST_PIXELS and slope > _SURE * slope_error:
            line = torch.stack([intercept.maximum(_DARKEST_GAIN * mean), slope])
        else:
            line = torch.stack([mean, torch.zeros_like(mean)])
    return line, is_usual


def _brightness(X: Tensor) -> Tensor:
    return X.mean(1).clamp(min=0)


def _smoothed(by_band: Tensor) -> Tensor:
    window = _SMOOTHED_BANDS
    return avg_pool1d(by_band.unsqueeze(0), window, stride=1, padding=window // 2, count_include_pad=False)[0]


def multiply(banded: Tensor, vectors: Tensor) -> Tensor:
    """A symmetric matrix, stored as `Noise.banded` is, times each of the vectors (..., bands)."""
    lags, bands = banded.shape
    products = torch.empty_like(vectors)
    for start in range(0, bands, _BLOCK):
        stop = min(start + _BLOCK, bands)
        reached = slice(max(start - lags, 0), min(stop + lags, bands))
        rows = torch.arange(reached.start, reached.stop, device=banded.device).unsqueeze(1)
        columns = torch.arange(start, stop, device=banded.device)
        lag = (rows - columns).abs()
        block = banded[lag.clamp(max=lags - 1), rows.minimum(columns)] * (lag < lags)
        products[..., start:stop] = vectors[..., reached] @ block.to(vectors)
    return products


def band_of_product(first: Tensor, second: Tensor, lags: int) -> Tensor:
    """The diagonals of firstᵀ second, for two matrices (n, bands)."""
    second = torch.nn.functional.pad(second, (0, lags))
    parts = []
    for start in range(0, first.shape[1], _BLOCK):
        block = first[:, start : start + _BLOCK].T @ second[:, start : start + _BLOCK + lags]
        # Entry (l, j) of this view is entry (j, j + l) of the block.
        parts.append(block.as_strided((lags, len(block)), (1, block.shape[1] + 1)))
    return torch.cat(parts, 1)


def _correlations(covariances: Tensor, variances: Tensor) -> Tensor:
    """At lags from 1 on, for banded covariances and the variances (1, bands)."""
    deviations = variances.sqrt()
    scales = band_of_product(deviations, deviations, len(covariances))
    return covariances[1:] / scales[1:].clamp(min=1e-300)

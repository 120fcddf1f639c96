"""What the noise, and the error of learned spectra, mean for each pixel.

`added` is always a further variance of z, which the posterior does not know of.
"""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ..._common.sample import some_rows
from ..._models import Physics
from ..noise import Noise
from ..pixels import solve_pixels
from ..problem import Fit, Problem
from ..programmes import constrained_inverse, solve_programmes
from .posterior import Marginals, marginals

_TAIL = 5.0  # Standard deviations beyond which a Gaussian has no mass to speak of.
_BISECTIONS = 11  # They find a radius to a few thousandths of a standard deviation.
_ROUNDING = 1e-12  # What the way through u and back can leave of a P of zero.


_LEAST_RATIO = 1e-9  # A likelihood ratio below this is zero.


_PEAK_TOL = 1e-3  # The posterior is expanded with its gradient, so the peak need not be exact.
_CLEARLY_WORSE = 3.0  # A pixel counts as noisier if its loss is so many standard deviations above the noise's.

_DRIFT_PIXELS = 200  # for each material
_DRIFT_TOL = 1e-4  # The regression averages over many pixels, so each needs only a rough fit.
_VAGUE = 1.0  # A precision that keeps the covariance of a black pixel finite.
_RIDGE = 1e-4  # For each pixel of the regression. Where P is zero throughout, so are two thirds of its features.


class Uncertainty(NamedTuple):
    error: Tensor  # (n, k), as a root mean square
    interval: Tensor  # (n, k, 2)
    scattering_p_value: Tensor  # (n,)
    class_interval: Tensor | None  # (n, classes, 2)


def assess(
    X: Tensor,
    E: Tensor,
    z: Tensor,
    model: Physics,
    noise: Noise,
    drift: Tensor | None,
    confidence: float,
    members: Tensor | None = None,
) -> Uncertainty:
    """How sure the estimates z (n, k) of the pixels X are.

    `drift` comes from `drift_of`, if E was learned. `members` (classes, m) has a 1 for each spectrum of each class.
    """
    m = len(E)
    problem = Problem(model, X, E, noise.weights)
    fit = noise.as_likelihood(problem, solve_pixels(problem, z, tol=_PEAK_TOL, curvature=True))
    excess_noise = _excess_noise(fit, noise, X.shape[1], m)

    def expand(rows: Tensor, at: Tensor) -> Fit:
        part = problem.rows(rows)
        return noise.as_likelihood(part, solve_pixels(part, at, steps=0, curvature=True))

    posterior = marginals(model, m, fit, excess_noise, expand)
    moves = z.new_zeros(len(z), 0, z.shape[1]) if drift is None else _moves_by_drift(drift, z, m)
    from_spectra = moves.square().sum(1)
    interval = _intervals(posterior, z, confidence, from_spectra)

    class_interval = None
    if members is not None:
        class_variance = (moves[..., :m] @ members.T).square().sum(1)
        class_interval = _class_intervals(posterior, z[:, :m], interval, members, confidence, class_variance)

    p_value = torch.ones_like(excess_noise)
    if model.traits.bounces:
        tested = _scattering_p_value(fit, excess_noise, model.bounds(m), m)
        p_value = torch.where(z[:, m] != 0, tested, 1)  # An estimate of no scattering is never called significant.
    return Uncertainty(_errors(posterior, z, from_spectra), interval, p_value, class_interval)


def _excess_noise(fit: Fit, noise: Noise, bands: int, m: int) -> Tensor:
    """(n,): 1, or more for a pixel that fits clearly worse than the noise explains. It is taken to be that noisy."""
    loss_per_band = fit.loss / max(bands - m, 1)
    deviation = (2 / noise.dimensions(m)).sqrt()  # Of that loss, which is chi-squared over its degrees of freedom.
    return (loss_per_band / (1 + _CLEARLY_WORSE * deviation)).clamp(min=1)


def drift_of(X: Tensor, E: Tensor, deviations: Tensor, noise: Noise, model: Physics) -> Tensor:
    """(features, deviations × k): how a pixel's optimum follows each deviation of E, as a regression.

    To solve every pixel again under every deviation would take ten times as long as the run.
    """
    m = len(E)
    sample = some_rows(X, _DRIFT_PIXELS * m).double()
    problem = Problem(model, sample, E, noise.weights)
    fit = solve_pixels(problem, tol=_DRIFT_TOL, curvature=True)

    def gradient_change(deviation: Tensor) -> Tensor:
        return solve_pixels(problem._replace(E=E + deviation), fit.z, steps=0, curvature=True).g - fit.g

    changes = torch.stack([gradient_change(deviation) for deviation in deviations], 1)
    newton_steps = changes @ constrained_inverse(fit.H, m, _VAGUE)  # Their sign is of no account.
    features = _features(fit.z, m)
    ridge = _RIDGE * len(sample) * torch.eye(features.shape[1]).to(features)
    return torch.linalg.solve(features.T @ features + ridge, features.T @ newton_steps.flatten(1))


def _moves_by_drift(drift: Tensor, z: Tensor, m: int) -> Tensor:
    """(n, deviations, k): how far each deviation of E moves each of the pixels' unknowns z (n, k)."""
    return (_features(z, m) @ drift).unflatten(1, (-1, z.shape[1]))


def _features(z: Tensor, m: int) -> Tensor:
    """(n, 3 m): the abundances, times 1, p and p², where p is the model's first unknown if it has any."""
    a = z[:, :m]
    p = z[:, m : m + 1].clamp(min=0) if z.shape[1] > m else torch.zeros_like(a[:, :1])
    return torch.cat([a, a * p, a * p.square()], 1)


class _CutGaussian(NamedTuple):
    centre: Tensor
    deviation: Tensor
    lower: Tensor
    upper: Tensor

    def around(self, at: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of an interval, which stops at the bounds."""
        return (at - radius).maximum(self.lower), (at + radius).minimum(self.upper)

    def mass(self, low: Tensor, high: Tensor) -> Tensor:
        """Of the whole Gaussian, between these ends."""
        return ndtr((high - self.centre) / self.deviation) - ndtr((low - self.centre) / self.deviation)

    def nearest(self) -> Tensor:
        """The point within the bounds that is nearest to the centre."""
        return self.centre.clamp(self.lower, self.upper)

    def brought_near(self) -> "_CutGaussian":
        """With the same rate of decay at the bound, if the centre is so far outside that the tail's digits run out."""
        nearest = self.nearest()
        outside = self.centre - nearest
        shrink = (_TAIL * self.deviation / outside.abs().clamp(min=1e-300)).clamp(max=1)
        return self._replace(centre=nearest + outside * shrink**2, deviation=self.deviation * shrink)


def _slopes(posterior: Marginals) -> Tensor:
    """(n, k): how much z changes with the posterior's variables, at their mean. It is 1 but for P."""
    p = posterior.p_column
    slopes = torch.ones_like(posterior.mean)
    slopes[:, p] = posterior.mean[:, p].exp()
    return slopes


def _errors(posterior: Marginals, z: Tensor, added: Tensor) -> Tensor:
    """(n, k): the root of the estimate's mean squared distance from the truth."""
    p = posterior.p_column
    mean = posterior.mean.clone()
    mean[:, p] = 1 + posterior.offset - mean[:, p].exp()
    variance = posterior.variance * _slopes(posterior) ** 2
    return (variance + (mean - z).square() + added).sqrt()


def _intervals(posterior: Marginals, z: Tensor, confidence: float, added: Tensor) -> Tensor:
    """(n, k, 2). Each grows round the estimate, but not past a bound, until it holds `confidence` of the posterior."""
    p = posterior.p_column
    deviation = (posterior.deviation.square() + added / _slopes(posterior) ** 2).sqrt()
    marginal = _CutGaussian(posterior.centre, deviation, posterior.lower, posterior.upper).brought_near()
    at = z.clone()
    at[:, p] = (1 - z[:, p] + posterior.offset).clamp(min=1e-300).log()
    at = at.clamp(posterior.lower, posterior.upper)
    ends = torch.stack(marginal.around(at, _radius_holding(marginal, at, confidence)), 2)

    p_ends = 1 + posterior.offset.unsqueeze(2) - ends[:, p].flip(2).exp()  # P falls as u rises.
    ends[:, p] = torch.where(p_ends.abs() < _ROUNDING, 0, p_ends)
    low, high = ends.unbind(2)
    return torch.stack([low.minimum(z), high.maximum(z)], 2)


def _radius_holding(marginal: _CutGaussian, at: Tensor, confidence: float) -> Tensor:
    """By bisection, from a radius that surely holds everything."""
    wanted = confidence * marginal.mass(marginal.lower, marginal.upper)
    widest = ((marginal.nearest() - at).abs() + _TAIL * marginal.deviation).minimum(marginal.upper - marginal.lower)
    radius = widest / 2
    change = widest / 4
    for _ in range(_BISECTIONS):
        shortfall = wanted - marginal.mass(*marginal.around(at, radius))
        radius = radius + change * shortfall.sign()
        change = change / 2
    return radius


def _class_intervals(
    posterior: Marginals, A: Tensor, own: Tensor, members: Tensor, confidence: float, added: Tensor
) -> Tensor:
    """(n, classes, 2) for sums of the abundances A, from their joint posterior, taken as a Gaussian.

    `members` is (classes, m) and `added` (n, classes). A class of one spectrum has that spectrum's `own` interval.
    """
    estimate = A @ members.T
    mean = posterior.mean[:, : A.shape[1]] @ members.T
    variance = ((members @ posterior.covariance) * members).sum(2).clamp(min=0) + added
    radius = variance.sqrt() * NormalDist().inv_cdf((1 + confidence) / 2)
    low = (mean - radius).minimum(estimate)
    high = (mean + radius).maximum(estimate)

    # A sum that is near a bound may be on it, as when the class is absent.
    low = torch.where(low > radius / 2, low, 0)
    high = torch.where(1 - high > radius / 2, high, 1)
    has_several = (members.sum(1) > 1).unsqueeze(1)
    return torch.where(has_several, torch.stack([low, high], 2), own[:, members.argmax(1)])


def _scattering_p_value(fit: Fit, excess_noise: Tensor, bounds: Tensor, m: int) -> Tensor:
    """(n,): of the likelihood ratio against P = 0, in the likelihood's expansion round the fit.

    `excess_noise` (n,) is the factor by which each pixel's noise variance exceeds what the fit assumes.
    """
    without_p = fit.z.clone()
    without_p[:, m] = 0
    p_held = bounds.clone()
    p_held[:, m] = 0
    rise = _least_deviance(fit, without_p, p_held, m) - _least_deviance(fit, fit.z, bounds, m)
    ratio = rise / excess_noise

    # Unless P may be negative, P = 0 is on the boundary, where half of all linear pixels end.
    tails = 2 if bounds[0, m] < 0 else 1
    p_value = tails * torch.special.ndtr(-ratio.clamp(min=0).sqrt())
    return torch.where(ratio > _LEAST_RATIO, p_value, 1)


def _least_deviance(fit: Fit, start: Tensor, bounds: Tensor, m: int) -> Tensor:
    """(n,): the least value of −2 log likelihood within the bounds, measured from that at the fit."""
    gradient = fit.g + _times(fit.H, start - fit.z)
    step = solve_programmes(fit.H, gradient, start, bounds, m) - fit.z
    return (step * (2 * fit.g + _times(fit.H, step))).sum(1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """For matrices this small, it is quicker than a batched product."""
    return (matrices * vectors.unsqueeze(1)).sum(2)

"""From a pixel's posterior to the errors and intervals of an estimate z (n, k), which need not be its mean or its peak.

Each function takes `added`, a further variance of z that the posterior does not know of.
"""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from .posterior import Marginals

_TAIL = 5.0  # Standard deviations beyond which a Gaussian has no mass to speak of.
_BISECTIONS = 11  # They find a radius to a few thousandths of a standard deviation.
_ROUNDING = 1e-12  # What the way through u and back can leave of a P of zero.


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


def errors(posterior: Marginals, z: Tensor, added: Tensor) -> Tensor:
    """(n, k): the root of the estimate's mean squared distance from the truth."""
    p = posterior.p_column
    mean = posterior.mean.clone()
    mean[:, p] = 1 + posterior.offset - mean[:, p].exp()
    variance = posterior.variance * _slopes(posterior) ** 2
    return (variance + (mean - z).square() + added).sqrt()


def intervals(posterior: Marginals, z: Tensor, confidence: float, added: Tensor) -> Tensor:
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


def class_intervals(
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

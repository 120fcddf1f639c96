"""Each pixel's posterior under uniform priors: nearly a Gaussian that the bounds cut off.

Expectation propagation gives its marginals. P is replaced by u = log(1 − p + offset), in which a dark pixel's curved
valley is nearly straight. The offset is of the size of the noise in P, so that u stays finite where the pixel is black.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._models import Physics
from ..problem import Fit
from ..programmes import constrained_inverse
from ..truncated import truncate
from ..walls import Truncated, Walls

# The offset is so many standard deviations of p, within these limits.
_OFFSET_DEVIATIONS = 3.0
_LEAST_OFFSET = 1e-9
_GREATEST_OFFSET = 1.0

_WIDE = 0.03  # From this standard deviation of u, the posterior's middle is a better place to expand than its peak.
_RECENTRINGS = 2
_ENDLESS = 100.0  # A wall stands in for an infinite bound at so many times the unknown's size.

# Precisions that are added to the likelihood's, so that the Gaussian exists where the data say nothing.
_VAGUE = 1.0  # That of a deviation as wide as the space between the walls.
_VAGUER = 0.01  # For the abundances and u, whose walls are never far.

# Among dozens of like spectra the Gaussian can lie so far outside the walls that the digits run out. That shows in a
# mean beyond a wall, by this share of the space between them. The added precision is then multiplied by these in turn.
_ASTRAY = 0.1
_FIRMER = (1e2, 1e4, 1e6)


class Marginals(NamedTuple):
    """Each unknown as a Gaussian that is cut off at `lower` and `upper`, with P as u. Most fields are (n, k)."""

    centre: Tensor  # of the Gaussian, before the cut
    deviation: Tensor  # likewise
    lower: Tensor
    upper: Tensor
    mean: Tensor  # after the cut
    variance: Tensor  # likewise
    covariance: Tensor  # (n, m, m), of the abundances
    offset: Tensor  # (n, 1), or (n, 0) where the model has no P

    @property
    def p_column(self) -> slice:
        """Where P is among the unknowns. The slice is empty if the model has none."""
        m = self.covariance.shape[1]
        return slice(m, m + self.offset.shape[1])


class _Expansion(NamedTuple):
    """Of the negative log posterior round a point, with P as u, and the box to which it is confined."""

    at: Tensor
    gradient: Tensor
    H: Tensor
    lower: Tensor
    upper: Tensor
    vague: Tensor  # The precision that is added to H's diagonal.


def marginals(
    model: Physics, m: int, fit: Fit, excess_noise: Tensor, expand: Callable[[Tensor, Tensor], Fit]
) -> Marginals:
    """`fit` expands the negative log likelihood round its least, and `expand(rows, z)` does so round any z.

    `excess_noise` (n,) is the factor by which each pixel's noise variance exceeds what they assume.
    """
    bounds = model.bounds(m).to(fit.z)
    p = slice(m, m + 1 if model.traits.bounces else m)
    p_precision = fit.H.diagonal(dim1=1, dim2=2)[:, p].clamp(min=1e-300)
    p_deviation = (excess_noise.unsqueeze(1) / p_precision).sqrt()
    offset = (_OFFSET_DEVIATIONS * p_deviation).clamp(_LEAST_OFFSET, _GREATEST_OFFSET)
    found = _cut_off(_expand_in_u(fit, excess_noise, offset, bounds, m), offset, m)

    for _ in range(_RECENTRINGS):
        wide = (found.variance[:, p] > _WIDE**2).any(1).nonzero().flatten()
        if len(wide) == 0:
            break
        middle = found.mean[wide]
        middle[:, :m] /= middle[:, :m].sum(1, keepdim=True).clamp(min=1e-12)
        middle[:, p] = 1 + offset[wide] - middle[:, p].exp()
        expansion = _expand_in_u(expand(wide, middle), excess_noise[wide], offset[wide], bounds, m)
        _overwrite(found, wide, _cut_off(expansion, offset[wide], m))
    return found


def _overwrite(record: tuple[Tensor, ...], rows: Tensor, new: tuple[Tensor, ...]) -> None:
    for whole, part in zip(record, new, strict=True):
        whole[rows] = part


def _expand_in_u(fit: Fit, excess_noise: Tensor, offset: Tensor, bounds: Tensor, m: int) -> _Expansion:
    p = slice(m, m + offset.shape[1])
    exp_u = 1 - fit.z[:, p] + offset
    at = fit.z.clone()
    at[:, p] = exp_u.log()
    slopes = torch.ones_like(at)  # Of z by the new variables.
    slopes[:, p] = -exp_u
    scaled_slopes = slopes / excess_noise.unsqueeze(1)
    H = fit.H * (slopes.unsqueeze(2) * scaled_slopes.unsqueeze(1))
    gradient = fit.g * scaled_slopes
    gradient[:, p] -= 1  # A prior that is uniform in p is proportional to exp(u).

    reach = _ENDLESS * (1 + fit.z.abs())
    lower = bounds[0].maximum(fit.z - reach)
    upper = bounds[1].minimum(fit.z + reach)
    upper[:, :m] = 1
    lower[:, p] = (1 - bounds[1, p] + offset).log()
    upper[:, p] = (1 - bounds[0, p] + offset).log()

    vague = _VAGUE / (upper - lower) ** 2
    vague[:, : p.stop] = _VAGUER
    return _Expansion(at, gradient, H, lower, upper, vague)


def _unit_walls(m: int, k: int) -> Walls:
    """For unknowns that are measured from 0 to 1 between their own bounds, which makes all pixels' walls the same.

    The sum to one keeps the abundances below 1, and fixes a lone abundance altogether.
    """
    floored = torch.arange(1 if m == 1 else 0, k)
    capped = torch.arange(m, k)
    position = torch.cat([torch.zeros(len(floored)), torch.ones(len(capped))]).double()
    return Walls(torch.cat([floored, capped]), position, sign=1 - 2 * position, spike=torch.zeros_like(position))


def _between_walls(expansion: _Expansion, walls: Walls, m: int, firmness: float) -> Truncated:
    """With each unknown measured from 0 to 1 between its bounds."""
    covariance = constrained_inverse(expansion.H, m, firmness * expansion.vague)
    mean = expansion.at - (covariance * expansion.gradient.unsqueeze(1)).sum(2)
    width = expansion.upper - expansion.lower
    return truncate((mean - expansion.lower) / width, covariance / (width.unsqueeze(2) * width.unsqueeze(1)), walls)


def _cut_off(expansion: _Expansion, offset: Tensor, m: int) -> Marginals:
    walls = _unit_walls(m, expansion.at.shape[1])
    inside = _between_walls(expansion, walls, m, firmness=1.0)
    for firmness in _FIRMER:
        is_sound = ((inside.mean > -_ASTRAY) & (inside.mean < 1 + _ASTRAY)).all(1)
        if is_sound.all():
            break
        astray = (~is_sound).nonzero().flatten()
        part = _Expansion._make(values[astray] for values in expansion)
        _overwrite(inside, astray, _between_walls(part, walls, m, firmness))

    # Without the sites of its own walls, an unknown is the Gaussian that those walls cut.
    variance = inside.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-30)
    walled = walls.variable.to(variance.device)
    precision = (1 / variance).index_add(1, walled, -inside.tau).clamp(min=_VAGUE)
    centre = (inside.mean / variance).index_add(1, walled, -inside.nu) / precision

    width = expansion.upper - expansion.lower
    return Marginals(
        centre=expansion.lower + width * centre,
        deviation=width * precision.rsqrt(),
        lower=expansion.lower,
        upper=expansion.upper,
        mean=expansion.lower + width * inside.mean.clamp(0, 1),
        variance=variance * width**2,
        covariance=inside.covariance[:, :m, :m],
        offset=offset,
    )

"""Each pixel's posterior under uniform priors, by expectation propagation. See docs/methods.md.

P is replaced by u = log(1 − p + t₀), in which a dark pixel's curved valley is nearly straight. t₀ is of the size of
the noise in P, so that u stays finite where the pixel is black.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from .._kernels.inverse import constrained_inverse
from .._kernels.truncated import Truncated, Walls, truncate
from .._models import Physics
from .._solve.problem import Fit

_SOFT = 3.0
_VAGUE = 1.0
_ENDLESS = 100.0  # How far a wall stands in for an infinite bound.


class Marginals(NamedTuple):
    """Each variable as a Gaussian cut off at `lower` and `upper`, all (n, k), with P still as u."""

    centre: Tensor
    deviation: Tensor
    lower: Tensor
    upper: Tensor
    mean: Tensor
    variance: Tensor
    covariance: Tensor  # (n, m, m), of the abundances
    t0: Tensor  # (n, 1), or (n, 0) where the model has no P


def _approximate(fit: Fit, scale: Tensor, t0: Tensor, bounds: Tensor, m: int) -> Marginals:
    """From the likelihood's expansion round `fit.z`."""
    k, p = fit.z.shape[1], slice(m, m + t0.shape[1])
    stretch, at, t = torch.ones_like(fit.z), fit.z.clone(), 1 - fit.z[:, p] + t0
    stretch[:, p], at[:, p] = -t, t.log()
    reach = _ENDLESS * (1 + fit.z.abs())
    lower, upper = bounds[0].maximum(fit.z - reach), bounds[1].minimum(fit.z + reach)
    upper[:, :m], lower[:, p], upper[:, p] = 1, (1 - bounds[1, p] + t0).log(), (1 - bounds[0, p] + t0).log()
    # The walls are the same for all pixels once each variable is measured from 0 to 1 between its own.
    width, vague = upper - lower, torch.full_like(at, 0.01 * _VAGUE)
    vague[:, p.stop :] = _VAGUE / width[:, p.stop :] ** 2
    H = fit.H * (stretch.unsqueeze(2) * (stretch / scale.unsqueeze(1)).unsqueeze(1))
    g = fit.g * stretch / scale.unsqueeze(1)
    g[:, p] -= 1  # A prior that is uniform in p is proportional to exp(u).
    sides = [(u, 0.0, 1.0) for u in range(int(m == 1), k)] + [(u, 1.0, -1.0) for u in range(m, k)]
    variable, position, sign = at.new_tensor(sides).view(-1, 3).T.contiguous()
    walls = Walls(variable.long(), position, sign, torch.zeros_like(sign))

    def within_walls(rows: Tensor | slice, firmness: float) -> Truncated:
        covariance, size = constrained_inverse(H[rows], firmness * vague[rows], m), width[rows]
        mean = at[rows] - (covariance * g[rows].unsqueeze(1)).sum(2)
        return truncate((mean - lower[rows]) / size, covariance / (size.unsqueeze(2) * size.unsqueeze(1)), walls)

    inside = within_walls(slice(None), 1.0)
    # Among dozens of like spectra the Gaussian can lie so far outside that the digits run out. A firmer one does not.
    for firmness in (1e2, 1e4, 1e6):
        if len(lost := (~((inside.mean - 0.5).abs() < 0.6).all(1)).nonzero().flatten()):
            for whole, piece in zip(inside, within_walls(lost, firmness), strict=True):
                whole[lost] = piece
    variance = inside.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-30)
    # Without its own walls' sites, a variable is the Gaussian that those walls cut.
    precision = (1 / variance).index_add(1, walls.variable, -inside.tau).clamp(min=_VAGUE)
    centre = (inside.mean / variance).index_add(1, walls.variable, -inside.nu) / precision
    mean = lower + width * inside.mean.clamp(0, 1)
    return Marginals(
        lower + width * centre,
        width * precision.rsqrt(),
        lower,
        upper,
        mean,
        variance * width**2,
        inside.covariance[:, :m, :m],
        t0,
    )


def marginals(model: Physics, m: int, fit: Fit, scale: Tensor, expand: Callable[[Tensor, Tensor], Fit]) -> Marginals:
    """`fit` expands the log-likelihood, times `scale` (n,), round its peak, and `expand(rows, z)` round any z."""
    bounds, p = model.bounds(m).to(fit.z), slice(m, m + model.traits.bounces)
    t0 = (_SOFT * (scale.unsqueeze(1) / fit.H.diagonal(dim1=1, dim2=2)[:, p].clamp(min=1e-300)).sqrt()).clamp(1e-9, 1.0)
    found = _approximate(fit, scale, t0, bounds, m)
    for _ in range(2):  # Where the posterior is wide, its middle is a better place to expand round than its peak.
        rows = (found.variance[:, p] > 0.03**2).any(1).nonzero().flatten()
        if len(rows):
            z = found.mean[rows]
            z[:, :m] /= z[:, :m].sum(1, keepdim=True).clamp(min=1e-12)
            z[:, p] = 1 + t0[rows] - z[:, p].exp()
            again = expand(rows, z)
            for whole, piece in zip(found, _approximate(again, scale[rows], t0[rows], bounds, m), strict=True):
                whole[rows] = piece
    return found


def summarise(found: Marginals, z: Tensor, m: int, confidence: float, extra: Tensor | float) -> tuple[Tensor, Tensor]:
    """The root-mean-square error (n, k) of the estimate z, and intervals (n, k, 2). `extra` is added variance.

    An interval grows round the estimate, but not past a constraint, until it holds `confidence` of the posterior.
    """
    p = slice(m, m + found.t0.shape[1])
    t = found.mean[:, p].exp()
    stretch, at, mean = torch.ones_like(z), z.clone(), found.mean.clone()
    stretch[:, p], at[:, p] = t, (1 - z[:, p] + found.t0).clamp(min=1e-300).log()
    mean[:, p] = 1 + found.t0 - t
    error = (found.variance * stretch**2 + (mean - z).square() + extra).sqrt()

    deviation = (found.deviation.square() + extra / stretch**2).sqrt()
    # Far outside a wall only the rate of decay matters, and normal tails would run out of digits.
    nearest = found.centre.clamp(found.lower, found.upper)
    shrink = (5 * deviation / (found.centre - nearest).abs().clamp(min=1e-300)).clamp(max=1)
    centre, deviation = nearest + (found.centre - nearest) * shrink**2, deviation * shrink
    at = at.clamp(found.lower, found.upper)

    def around(radius: Tensor) -> Tensor:
        return torch.stack([(at - radius).maximum(found.lower), (at + radius).minimum(found.upper)])

    def mass(radius: Tensor) -> Tensor:
        return ndtr((around(radius) - centre) / deviation).diff(dim=0)[0]

    radius = ((nearest - at).abs() + 5 * deviation).minimum(found.upper - found.lower) / 2
    wanted, change = confidence * mass(found.upper - found.lower), radius / 2
    for _ in range(11):
        radius, change = radius + change * (wanted - mass(radius)).sign(), change / 2
    interval = around(radius).movedim(0, 2)
    interval[:, p] = 1 + found.t0.unsqueeze(2) - interval[:, p].flip(2).exp()
    interval[:, p] = torch.where(interval[:, p].abs() < 1e-12, 0, interval[:, p])
    return error, torch.stack([interval[..., 0].minimum(z), interval[..., 1].maximum(z)], 2)


def group_intervals(
    found: Marginals, A: Tensor, own: Tensor, members: Tensor, confidence: float, extra: Tensor | float
) -> Tensor:
    """(n, groups, 2) for sums of abundances, from their joint posterior. A group of one has its `own` interval."""
    at, mean = A @ members.T, found.mean[:, : A.shape[1]] @ members.T
    variance = ((members @ found.covariance) * members).sum(2).clamp(min=0) + extra
    reach = variance.sqrt() * float(torch.special.ndtri(torch.tensor((1 + confidence) / 2)))
    # A sum that is near a bound may be on it.
    low, high = (mean - reach).minimum(at).clamp(min=0), (mean + reach).maximum(at).clamp(max=1)
    low, high = low.where(low > reach / 2, 0), high.where(1 - high > reach / 2, 1)
    return torch.stack([low, high], 2).where((members.sum(1) > 1).unsqueeze(1), own[:, members.argmax(1)])

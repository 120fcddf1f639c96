"""The test of whether a pixel shows any multiple scattering."""

import torch
from torch import Tensor

from .._solve.problem import Fit
from .._solve.programmes import solve_programmes

_ROUNDING = 1e-9  # A likelihood ratio below this is zero.


def scattering_p_value(fit: Fit, excess_noise: Tensor, bounds: Tensor, m: int) -> Tensor:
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
    return torch.where(ratio > _ROUNDING, p_value, 1)


def _least_deviance(fit: Fit, start: Tensor, bounds: Tensor, m: int) -> Tensor:
    """(n,): the least value of −2 log likelihood within the bounds, measured from that at the fit."""
    gradient = fit.g + _times(fit.H, start - fit.z)
    step = solve_programmes(fit.H, gradient, start, bounds, m) - fit.z
    return (step * (2 * fit.g + _times(fit.H, step))).sum(1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """For matrices this small, it is quicker than a batched product."""
    return (matrices * vectors.unsqueeze(1)).sum(2)

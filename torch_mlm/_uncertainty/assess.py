"""What the noise, and the error of learned spectra, mean for each pixel."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._models import Physics
from .._solve.noise import Noise
from .._solve.pixels import solve_pixels
from .._solve.problem import Fit, Problem
from .endmembers import shifts
from .intervals import class_intervals, errors, intervals
from .posterior import marginals
from .scattering import scattering_p_value

_TOL = 1e-3  # The posterior is expanded with its gradient, so the peak need not be exact.
_CLEARLY_WORSE = 3.0  # Standard deviations of the loss.


class Assessment(NamedTuple):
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
) -> Assessment:
    """How sure the estimates z (n, k) of the pixels X are.

    `drift` comes from `drift_of`, if E was learned. `members` (classes, m) has a 1 for each spectrum of each class.
    """
    m = len(E)
    problem = Problem(model, X, E, noise.weights)
    fit = noise.as_likelihood(problem, solve_pixels(problem, z, tol=_TOL, curvature=True))
    excess_noise = _excess_noise(fit, noise, X.shape[1], m)

    def expand(rows: Tensor, at: Tensor) -> Fit:
        part = problem.rows(rows)
        return noise.as_likelihood(part, solve_pixels(part, at, steps=0, curvature=True))

    posterior = marginals(model, m, fit, excess_noise, expand)
    moves = z.new_zeros(len(z), 0, z.shape[1]) if drift is None else shifts(drift, z, m)
    from_spectra = moves.square().sum(1)
    interval = intervals(posterior, z, confidence, from_spectra)

    class_interval = None
    if members is not None:
        class_variance = (moves[..., :m] @ members.T).square().sum(1)
        class_interval = class_intervals(posterior, z[:, :m], interval, members, confidence, class_variance)

    p_value = torch.ones_like(excess_noise)
    if model.traits.bounces:
        tested = scattering_p_value(fit, excess_noise, model.bounds(m), m)
        p_value = torch.where(z[:, m] != 0, tested, 1)  # An estimate of no scattering is never called significant.
    return Assessment(errors(posterior, z, from_spectra), interval, p_value, class_interval)


def _excess_noise(fit: Fit, noise: Noise, bands: int, m: int) -> Tensor:
    """(n,): 1, or more for a pixel that fits clearly worse than the noise explains. It is taken to be that noisy."""
    loss_per_band = fit.loss / max(bands - m, 1)
    deviation = (2 / noise.dimensions(m)).sqrt()  # Of that loss, which is chi-squared over its degrees of freedom.
    return (loss_per_band / (1 + _CLEARLY_WORSE * deviation)).clamp(min=1)

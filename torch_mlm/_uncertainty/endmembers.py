"""The error of learned spectra, and how each pixel's unknowns follow it.

The error is held as deviations: a few changes of E whose squares sum to its squared error. Unlike a variance for each
value, they keep how the errors of bands and of materials go together, which decides what they do to a pixel.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._finders.base import Finding, Task
from .._finders.bins import Bins
from .._finders.blind import search_again
from .._finders.screening import screen
from .._models import Physics
from .._solve.noise import Noise
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .._solve.programmes import constrained_inverse
from .noise import estimate_noise

_REFITS = 8

# Pixels for each material.
_FEWEST_IN_PART = 40  # With fewer, a refit fails in ways that the whole fit does not.
_FOR_BIAS = 750
_FOR_DRIFT = 200

_DRIFT_TOL = 1e-4  # The regression averages over many pixels, so each needs only a rough fit.
_VAGUE = 1.0  # A precision that keeps the covariance of a black pixel finite.
_RIDGE = 1e-4  # For each pixel of the regression. Where P is zero throughout, so are two thirds of its features.


def endmember_deviations(X: Tensor, finding: Finding, task: Task) -> Tensor:
    """(deviations, m, bands): those of a jackknife, for a simplex the bias that noise causes, and the rivals'."""
    bins = Bins(X, task.model.traits.treats_bands_alike)
    pixels = screen(bins.pixels, task.m, task.generator).X
    E = bins.narrow(finding.E)
    start = replace(finding, E=E)
    narrow_task = task._replace(given=E[: task.held])

    def refit(some: Tensor) -> Tensor:
        return search_again(some, start, narrow_task).nan_to_num(0).clamp(0, 1)

    # The other finders average the few purest pixels. They need larger parts, and in an average the noise cancels.
    is_simplex = finding.spikes is not None
    parts = 2 * _REFITS if is_simplex else _REFITS
    deviations = _jackknife(pixels, E, parts, refit)
    if is_simplex:
        bias = _noise_bias(pixels[: _FOR_BIAS * task.m], E, task, refit)
        deviations = torch.cat([deviations, bias.unsqueeze(0)])
    deviations = bins.widen(deviations.flatten(0, 1)).view(len(deviations), task.m, -1)
    # Each proposal is as likely to be the right one.
    to_rivals = [(rival - finding.E).unsqueeze(0) / math.sqrt(len(finding.rivals) + 1) for rival in finding.rivals]
    return torch.cat([deviations, *to_rivals])


def _jackknife(X: Tensor, E: Tensor, parts: int, refit: Callable[[Tensor], Tensor]) -> Tensor:
    """Refit E to evenly spread runs of the pixels, each about one of so many `parts`.

    A refit to `size` of n pixels differs from E with (n − size) / size times the variance that E has itself.
    """
    n = len(X)
    m = len(E)
    size = max(n // parts, min(n // 2, _FEWEST_IN_PART * m), m)
    order = torch.arange(n)
    refits = torch.stack([refit(X[order.roll(turn * n // _REFITS)[:size]]) for turn in range(_REFITS)])
    return (refits - E) * math.sqrt(size / max(n - size, 1) / _REFITS)


def _noise_bias(X: Tensor, E: Tensor, task: Task, refit: Callable[[Tensor], Tensor]) -> Tensor:
    """The bias grows with the noise's variance, so it equals the further shift that doubling the variance causes.

    One draw of noise is both added and subtracted, which cancels that draw's own effect.
    """
    draw = estimate_noise(X, E, task.model).draw(X, task.generator)
    plain = refit(X)
    noisier = (refit(X + draw) + refit(X - draw)) / 2
    return noisier - plain


def _features(z: Tensor, m: int) -> Tensor:
    """(n, 3 m): the abundances, times 1, p and p², where p is the model's first unknown if it has any."""
    a = z[:, :m]
    p = z[:, m : m + 1].clamp(min=0) if z.shape[1] > m else torch.zeros_like(a[:, :1])
    return torch.cat([a, a * p, a * p.square()], 1)


def drift_of(X: Tensor, E: Tensor, deviations: Tensor, noise: Noise, model: Physics) -> Tensor:
    """(features, deviations × k): how a pixel's optimum follows each deviation of E, as a regression for `shifts`.

    To solve every pixel again under every deviation would take ten times as long as the run.
    """
    m = len(E)
    sample = X[:: len(X) // (_FOR_DRIFT * m) + 1].double()
    problem = Problem(model, sample, E, noise.weights)
    fit = solve_pixels(problem, tol=_DRIFT_TOL, curvature=True)

    def gradient_change(deviation: Tensor) -> Tensor:
        return solve_pixels(problem._replace(E=E + deviation), fit.z, steps=0, curvature=True).g - fit.g

    changes = torch.stack([gradient_change(deviation) for deviation in deviations], 1)
    newton_steps = changes @ constrained_inverse(fit.H, m, _VAGUE)  # Their sign is of no account.
    features = _features(fit.z, m)
    ridge = _RIDGE * len(sample) * torch.eye(features.shape[1]).to(features)
    return torch.linalg.solve(features.T @ features + ridge, features.T @ newton_steps.flatten(1))


def shifts(drift: Tensor, z: Tensor, m: int) -> Tensor:
    """(n, deviations, k): how far each deviation of E moves each of the pixels' unknowns z (n, k)."""
    return (_features(z, m) @ drift).unflatten(1, (-1, z.shape[1]))

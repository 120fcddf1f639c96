"""The error of learned spectra.

The error is held as deviations: a few changes of E whose squares sum to its squared error. Unlike a variance for each
value, they keep how the errors of bands and of materials go together, which decides what they do to a pixel.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._solvers.noise import estimate_noise
from .base import FoundSpectra, SearchTask
from .screening import Bins, screen
from .search import search_again

_REFITS = 8

# Pixels for each material.
_FEWEST_IN_PART = 40  # With fewer, a refit fails in ways that the whole fit does not.
_FOR_BIAS = 750


def endmember_deviations(X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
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


def _noise_bias(X: Tensor, E: Tensor, task: SearchTask, refit: Callable[[Tensor], Tensor]) -> Tensor:
    """The bias grows with the noise's variance, so it equals the further shift that doubling the variance causes.

    One draw of noise is both added and subtracted, which cancels that draw's own effect.
    """
    draw = estimate_noise(X, E, task.model).draw(X, task.generator)
    plain = refit(X)
    noisier = (refit(X + draw) + refit(X - draw)) / 2
    return noisier - plain

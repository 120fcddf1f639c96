"""Which pixels a blind search learns from."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.compile import for_each
from .._math.noise import band_variances, roughness
from .._math.subspace import pick_extremes

MOST_DROPPED = 0.05  # A fault that more pixels share than this is taken to be the scene.
_SPIKE = 7.0  # in standard deviations


class Screened(NamedTuple):
    X: Tensor  # float64, shuffled
    bright: Tensor  # rows of the brighter half
    unusual: Tensor  # rows of bright enough pixels, those furthest from the rest in the leading components first
    axes: Tensor  # the principal ones
    faults: int  # how many pixels were saturated or spiked


def screen(pixels: Tensor, m: int, generator: torch.Generator) -> Screened:
    """Leave out saturated pixels, spikes, and pixels that are mostly noise."""
    lit = (pixels.amax(1) > 0).nonzero().flatten()  # A border's fill must not even change the order.
    lit = lit if len(lit) >= m else torch.arange(len(pixels))
    X = pixels[lit[torch.randperm(len(lit), generator=generator)]].double()
    (n, bands), peaks = X.shape, X.amax(1, keepdim=True)
    gram, keep = (
        torch.stack(for_each(lambda part: part.T @ part, X.split(2048))).sum(0),
        torch.ones(n, dtype=torch.bool),
    )
    if n >= 2 * bands >= 40:
        high = (peaks.flatten() >= peaks.quantile(0.9)).nonzero().flatten()
        flat = ((X[high] == peaks[high]).sum(1) > 3) | ((X[high] > 0.99).sum(1) > bands // 4)
        keep[high[flat]] = bool(flat.sum() > MOST_DROPPED * n)
        rough = torch.cat(for_each(roughness(X, gram), X.split(1024)))
        keep &= rough <= max(_SPIKE, float(rough.quantile(1 - MOST_DROPPED)))
        gram = gram - X[~keep].T @ X[~keep]
    variance, norms = float(band_variances(X[: int(keep.sum())], gram).mean()), X.norm(dim=1)
    dark = keep & (norms < min(4 * (variance * bands) ** 0.5, float(norms.median()))) & (n > 50 * m)
    faults = int((~keep).sum())
    gram, keep = gram - X[dark].T @ X[dark], keep & ~dark
    if not keep.all():
        X, norms = X[keep], norms[keep]
    mean = X.mean(0)
    spread, axes = (t.flip(-1) for t in torch.linalg.eigh(gram / len(X) - mean.outer(mean)))
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    leading = axes[:, : 2 * m] / (spread[: 2 * m].clamp(min=0) + variance).sqrt()
    distance = (X @ leading - mean @ leading).norm(dim=1)
    bright = ((norms >= norms.median()) | (n <= 50 * m)).nonzero().flatten()
    return Screened(X, bright, distance.argsort(descending=True, stable=True), axes, faults)


def pick_start(data: Screened, X: Tensor, m: int, given: Tensor, generator: torch.Generator) -> Tensor:
    """VCA's choice among the pixels X, after the given spectra."""
    centre = X.mean(0)
    axes = torch.linalg.qr(torch.cat([centre.unsqueeze(1), data.axes[:, : m - 1]], 1)).Q
    points = X @ axes / (X @ centre).clamp(min=1e-12).unsqueeze(1)
    picked = pick_extremes(points, m - len(given), generator, given @ axes)
    return torch.cat([given, X[picked].clamp(0.001, 0.99)])

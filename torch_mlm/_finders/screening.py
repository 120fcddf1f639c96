"""Which pixels a blind search learns from."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.compile import for_each
from .._math.noise import band_variances, roughness
from .._math.subspace import pick_extremes
from .affine_fit import as_start

MOST_DROPPED = 0.05  # A fault that more pixels share than this is taken to be the scene.
FEW_PIXELS = 50  # To an endmember. With no more, none can be spared.
_FEWEST_BANDS = 20  # With fewer, a spike cannot be told from a spectrum's own shape.
_SPIKE = 7.0  # In standard deviations.
_CLIPPED_BANDS = 3  # More bands do not share a pixel's peak by chance.
_WHITE = 0.99  # A pixel is saturated too if a quarter of its bands are brighter.
_LEAST_SIGNAL = 4.0  # In norms of the noise. A darker pixel says little of any spectrum's shape.
_TILE = 2048


class Screened(NamedTuple):
    X: Tensor  # float64, shuffled
    bright: Tensor  # rows of the brighter half
    unusual: Tensor  # rows, those furthest from the rest in the leading components first
    axes: Tensor  # the principal ones
    faults: int  # how many pixels were saturated or spiked

    @property
    def suspects(self) -> Tensor:
        """The rows among which any outliers are."""
        return self.unusual[: int(MOST_DROPPED * len(self.X))]

    def extremes(self, X: Tensor, m: int, given: Tensor, generator: torch.Generator) -> Tensor:
        """A start of m spectra: the given ones, and VCA's choice among the pixels X."""
        centre = X.mean(0)
        axes = torch.linalg.qr(torch.cat([centre.unsqueeze(1), self.axes[:, : m - 1]], 1)).Q
        points = X @ axes / (X @ centre).clamp(min=1e-12).unsqueeze(1)
        picked = pick_extremes(points, m - len(given), generator, given @ axes)
        return torch.cat([given, as_start(X[picked])])


def screen(pixels: Tensor, m: int, generator: torch.Generator) -> Screened:
    """Leave out pixels that fill a border, are saturated, have spikes or are mostly noise."""
    lit = (pixels.amax(1) > 0).nonzero().flatten()  # A border's fill must not even change the order.
    if len(lit) < m:
        lit = torch.arange(len(pixels))
    X = pixels[lit[torch.randperm(len(lit), generator=generator)]].double()
    n, bands = X.shape
    few = n <= FEW_PIXELS * m

    gram = torch.stack(for_each(lambda tile: tile.T @ tile, X.split(_TILE))).sum(0)
    faulty = torch.zeros(n, dtype=torch.bool)
    if bands >= _FEWEST_BANDS and n >= 2 * bands:
        faulty = _saturated(X) | _spiked(X, gram)
    gram = gram - X[faulty].T @ X[faulty]

    variance = float(band_variances(X[: n - int(faulty.sum())], gram).mean())
    norms = X.norm(dim=1)
    least_norm = 0.0 if few else min(_LEAST_SIGNAL * (variance * bands) ** 0.5, float(norms.median()))
    dark = ~faulty & (norms < least_norm)
    gram = gram - X[dark].T @ X[dark]
    kept = ~(faulty | dark)
    if not kept.all():
        X = X[kept]
        norms = norms[kept]

    # A material or a fault stands out in the first 2m principal components, where the noise does not.
    mean = X.mean(0)
    spread, axes = (values.flip(-1) for values in torch.linalg.eigh(gram / len(X) - mean.outer(mean)))
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    whitening = axes[:, : 2 * m] / (spread[: 2 * m].clamp(min=0) + variance).sqrt()
    distances = (X @ whitening - mean @ whitening).norm(dim=1)
    bright = torch.arange(len(X)) if few else (norms >= norms.median()).nonzero().flatten()
    return Screened(X, bright, distances.argsort(descending=True, stable=True), axes, int(faulty.sum()))


def _saturated(X: Tensor) -> Tensor:
    peaks = X.amax(1, keepdim=True)
    brightest = (peaks.flatten() >= peaks.quantile(1 - 2 * MOST_DROPPED)).nonzero().flatten()
    clipped = (X[brightest] == peaks[brightest]).sum(1) > _CLIPPED_BANDS
    white = (X[brightest] > _WHITE).sum(1) > X.shape[1] // 4
    saturated = torch.zeros(len(X), dtype=torch.bool)
    if (clipped | white).sum() <= MOST_DROPPED * len(X):
        saturated[brightest] = clipped | white
    return saturated


def _spiked(X: Tensor, gram: Tensor) -> Tensor:
    rough = torch.cat(for_each(roughness(X, gram), X.split(_TILE)))
    return rough > max(_SPIKE, float(rough.quantile(1 - MOST_DROPPED)))

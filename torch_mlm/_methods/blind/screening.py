"""Which pixels and bands a blind search learns from."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import band_variances
from ..._common.geometry import pick_extremes
from ..._solvers.threads import for_each
from .affine_fit import as_start
from .even import outside_heaps

_MOST_DROPPED = 0.05  # A fault that more pixels share than this is taken to be the scene.
FEW_PIXELS = 50  # To an endmember. With no more, none can be spared.
_LEAST_SIGNAL = 5.0  # In norms of the noise. A darker pixel says little of any spectrum's shape.
_TILE = 2048

BRIGHT = 0.9  # The quantile of brightness that stands for the scene's.
DARK_LEVELS = (0.025, 0.05, 0.1)  # Of that brightness. A brighter material has a shape that the finders see.
_LEAST_SHARE = 0.03  # Of the pixels. A smaller heap of dark ones is not worth an endmember.
_STEEPNESS = 4.0  # A heap has so many times the pixels that are up to twice as bright. An even spread has as many.

_MOST_BANDS = 320  # Imaging spectrometers have fewer, and keep all of theirs.
_WIDENED_AT_ONCE = 512  # Pixels that are widened to float64 at a time.


class Screened(NamedTuple):
    X: Tensor  # float64, shuffled
    bright: Tensor  # rows of the brighter half
    unusual: Tensor  # rows, those furthest from the rest first
    axes: Tensor  # the principal ones

    @property
    def suspects(self) -> Tensor:
        """The rows among which any outliers are."""
        return self.unusual[: int(_MOST_DROPPED * len(self.X))]

    def extremes(self, X: Tensor, m: int, given: Tensor, generator: torch.Generator) -> Tensor:
        """A start of m spectra: the given ones, and VCA's choice among the pixels X."""
        centre = X.mean(0)
        axes = torch.linalg.qr(torch.cat([centre.unsqueeze(1), self.axes[:, : m - 1]], 1)).Q
        points = X @ axes / (X @ centre).clamp(min=1e-12).unsqueeze(1)
        picked = pick_extremes(points, m - len(given), generator, given @ axes)
        return torch.cat([given, as_start(X[picked])])


def screen(pixels: Tensor, m: int, generator: torch.Generator) -> Screened:
    """Leave out pixels that fill a border, are mostly noise or repeat others, and rank the rest as unusual."""
    lit = (pixels.amax(1) > 0).nonzero().flatten()  # A border's fill must not even change the order.
    if len(lit) < m:
        lit = torch.arange(len(pixels))
    X = pixels[lit[torch.randperm(len(lit), generator=generator)]].double()
    n, bands = X.shape
    few = n <= FEW_PIXELS * m

    gram = torch.stack(for_each(lambda tile: tile.T @ tile, X.split(_TILE))).sum(0)
    variance = float(band_variances(X, gram).mean())
    norms = X.norm(dim=1)
    least_norm = 0.0 if few else min(_LEAST_SIGNAL * (variance * bands) ** 0.5, float(norms.median()))
    dark = norms < least_norm
    dropped = dark if few else dark | ~outside_heaps(X, m, variance)
    gram = gram - X[dropped].T @ X[dropped]
    if dropped.any():
        X = X[~dropped]
        norms = norms[~dropped]

    # A material stands out within the first 2m principal components, where the noise does not, and a fault off them.
    mean = X.mean(0)
    spread, axes = (values.flip(-1) for values in torch.linalg.eigh(gram / len(X) - mean.outer(mean)))
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    components = X @ axes[:, : 2 * m] - mean @ axes[:, : 2 * m]
    within = (components.square() / (spread[: 2 * m].clamp(min=0) + variance)).sum(1)
    off = norms.square() - 2 * X @ mean + mean @ mean - components.square().sum(1)
    distances = within + off / (off.median() + variance)
    bright = torch.arange(len(X)) if few else (norms >= norms.median()).nonzero().flatten()
    return Screened(X, bright, distances.argsort(descending=True, stable=True), axes)


class Heap(NamedTuple):
    spectrum: Tensor  # (1, bands), the mean of its pixels
    others: Tensor  # the pixels outside it
    share: float  # of all the pixels


def dark_heap(pixels: Tensor) -> Heap | None:
    """The heap of nearly black pixels that a material such as water leaves, if there is one.

    A black pixel costs P nothing, so no misfit betrays such a material. But scattering and shade darken pixels by all
    degrees, whereas a heap has few between it and the rest of the scene.
    """
    lit = pixels.amax(1) > 0  # The rest fill a border.
    brightness = pixels.mean(1)
    if lit.sum() < FEW_PIXELS:
        return None
    for level in DARK_LEVELS:
        limit = level * brightness[lit].quantile(BRIGHT)
        inside = lit & (brightness < limit)
        beside = lit & ~inside & (brightness < 2 * limit)
        share = float(inside.sum() / lit.sum())
        if share >= _LEAST_SHARE and inside.sum() >= _STEEPNESS * beside.sum():
            return Heap(pixels[inside].double().mean(0, keepdim=True).clamp(0, 1), pixels[~inside], share)
    return None


class Bins:
    """Means of neighbouring bands. They are not `allowed` under a model that may count on every band."""

    def __init__(self, pixels: Tensor, allowed: bool) -> None:
        self._whole = pixels
        self._size = math.ceil(pixels.shape[1] / _MOST_BANDS) if allowed else 1
        self.pixels = self.narrow(pixels)

    def narrow(self, spectra: Tensor) -> Tensor:
        if self._size == 1:
            return spectra
        return torch.nn.functional.avg_pool1d(spectra.unsqueeze(1), self._size, ceil_mode=True).squeeze(1)

    def widen(self, spectra: Tensor) -> Tensor:
        """Each bin's value, and the detail within it as the pixels' own bins predict it."""
        if self._size == 1:
            return spectra
        return self._spread(spectra) + spectra @ self._detail

    def _spread(self, spectra: Tensor) -> Tensor:
        return spectra.repeat_interleave(self._size, 1)[:, : self._whole.shape[1]]

    @cached_property
    def _detail(self) -> Tensor:
        """(bins, bands): the regression of the detail on the bins."""
        binned = self.pixels.double()
        products = binned.new_zeros(binned.shape[1], self._whole.shape[1])
        for whole, few in zip(self._whole.split(_WIDENED_AT_ONCE), binned.split(_WIDENED_AT_ONCE), strict=True):
            products += few.T @ (whole - self._spread(few))
        return torch.linalg.pinv(binned.T @ binned, rtol=1e-10, hermitian=True) @ products

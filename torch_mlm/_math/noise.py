"""Noise, estimated from the pixels alone by regressing each band on the others."""

from collections.abc import Callable

import torch
from torch import Tensor

# No sensor is better than 100 dB, and the floor keeps noiseless scenes from dividing by zero.
QUIETEST = 1e-10


def _precision(gram: Tensor) -> Tensor:
    ridge = 1e-14 * gram.trace() + 1e-300
    return torch.linalg.inv(gram + ridge * torch.eye(len(gram), dtype=gram.dtype, device=gram.device))


def band_variances(pixels: Tensor, gram: Tensor | None = None) -> Tensor:
    """Each band's noise variance, in float64. It reads high with few bands, where the others predict a band badly."""
    X = pixels.double()
    n, bands = X.shape
    gram = X.T @ X if gram is None else gram
    floor = QUIETEST * gram.trace() / (n * bands) + 1e-300
    if n < 2 * bands:  # Too few pixels to regress on. Spectra are smooth, so second differences are mostly noise.
        rough = X.diff(n=2).square().median() / (6 * 0.455) if bands > 2 else floor
        return rough.maximum(floor).expand(bands).clone()
    return (1 / _precision(gram).diagonal() / (n - bands + 1)).clamp(min=floor)


def roughness(pixels: Tensor, gram: Tensor) -> Callable[[Tensor], Tensor]:
    """A function to each pixel's largest regression residual, over that band's typical one: spikes stand out."""
    precision = _precision(gram)
    typical = (pixels[:500] @ precision).abs().median(0).values / 0.6745
    precision /= typical.clamp(min=1e-300)
    return lambda tile: (tile @ precision).abs_().amax(1)


def strongest_variance(residuals: Tensor) -> float:
    """The mean square of residuals (n, bands) in the direction where it is largest.

    Each half of the pixels is measured along the other's direction, so white noise reads as its own variance.
    """
    if len(residuals) < 4:
        return float(residuals.square().mean())
    halves = residuals[0::2], residuals[1::2]
    found = sum(float((other @ _strongest_direction(own)).square().mean()) for own, other in (halves, halves[::-1])) / 2
    return max(found, float(residuals.square().mean()))


def _strongest_direction(residuals: Tensor) -> Tensor:
    direction = residuals[residuals.square().sum(1).argmax()]
    for _ in range(12):
        direction = (residuals @ direction) @ residuals
        direction = direction / direction.norm().clamp(min=1e-300)
    return direction

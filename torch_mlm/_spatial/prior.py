"""The prior's weights, from how much neighbouring pixels differ. See docs/methods.md."""

import math

import torch
from torch import Tensor

from .field import Field, Prior, ends

_LAGS = (1, 2, 4)
_AUTO = (0.5, 4.0)  # The weights of first and second differences, times their variances.
_USUAL = 0.8  # This share of the pixels are not counted as noisy.
_FLAT = 0.002  # The least variance of a difference, as a share of its noise.
_UNIT = (1e3, 1e4)  # The same weights at smoothness=1.


def differences(field: Field, most: int) -> dict[tuple[int, int], Tensor]:
    """By (order, lag): the squares and noise variances (2, n, k) of differences between pixels, `most` to an axis."""
    z, found = field.z.permute(2, 0, 1), {}
    noise = field.covariance().diagonal(dim1=1, dim2=2).double().T.reshape(z.shape)
    for order, taps in ((1, (1, -1)), (2, (1, -2, 1))):
        for lag in _LAGS:
            axes = []
            for axis in (-1, -2):
                usable = torch.stack(ends(field.valid, axis, lag, order)).all(0).nonzero()
                rows, columns = usable[:: len(usable) // most + 1].T
                at = [(rows + i * lag * (axis == -2), columns + i * lag * (axis == -1)) for i in range(order + 1)]
                value = sum(tap * z[:, r, c] for tap, (r, c) in zip(taps, at, strict=True))
                variance = sum(tap**2 * noise[:, r, c] for tap, (r, c) in zip(taps, at, strict=True))
                axes.append(torch.stack([value**2, variance]).mT)  # type: ignore[list-item]
            found[order, lag] = torch.cat(axes, 1)
    return found


def _variance(values: Tensor, least: float) -> float:
    """What the differences surely vary by beyond their noise, and at `least` this share of that noise."""
    squares, noise = values
    precise = noise <= noise.median() if len(noise) else noise > 0
    squares, noise = squares[precise], noise[precise]
    if len(noise) < 8:
        return 1.0
    typical, beyond = float(noise.median()), float((squares / 0.455 - noise).median())  # Edges do not move a median.
    return max(beyond - 5 * typical / len(noise) ** 0.5, least * typical, 1e-12)


def choose_prior(samples: list[dict[tuple[int, int], Tensor]], m: int, smoothness: float | str) -> Prior:
    """The abundances share their weights, and each of the model's unknowns has its own."""
    pooled = {key: torch.cat([sample[key] for sample in samples], 1) for key in samples[0]}
    rows = []
    for block in (slice(0, m), *(slice(u, u + 1) for u in range(m, pooled[1, 1].shape[2]))):
        variance = {key: _variance(values[:, :, block].flatten(1), _FLAT) for key, values in pooled.items()}
        # A lag at which the maps are rougher than the prior expects sets the weight, so texture is left alone.
        slope = _AUTO[0] / 4 * min((1 + math.log(lag)) / variance[1, lag] for lag in _LAGS)
        bend = _AUTO[1] / 6 * min(lag**2 / variance[2, lag] for lag in _LAGS)
        noise = pooled[1, 1][1, :, block].mean(1) / 2
        usual = float(noise.quantile(_USUAL)) if len(noise) and isinstance(smoothness, str) else 1e30
        if not isinstance(smoothness, str):
            slope, bend = smoothness * _UNIT[0], smoothness * _UNIT[1]
        rows += [(slope, bend, _variance(pooled[1, 1][:, :, block].flatten(1), 0.05), usual)] * (
            block.stop - block.start
        )
    return Prior(*torch.tensor(rows, dtype=torch.float64).T)

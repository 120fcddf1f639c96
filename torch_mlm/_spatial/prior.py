"""The prior's weights, from how much neighbouring pixels differ beyond their noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .field import ACROSS, DOWN, Field, Prior, shifted

_COEFFICIENTS = {1: (1, -1), 2: (1, -2, 1)}  # Of a difference, by its order.
_LAGS = (1, 2, 4)

# The weights at smoothness=1.
_UNIT_SLOPE = 1e3
_UNIT_BEND = 1e4

# With "auto", each weight is one of these over the variance of its differences.
_AUTO_SLOPE = 1 / 8
_AUTO_BEND = 2 / 3

# The least variance that a difference is granted, as a share of its noise.
_FLATTEST = 0.002  # For the weights, which would otherwise grow without limit on a flat map.
_LEAST_STEP = 0.05  # For the usual step, so that a gentle slope is no edge.

_USUAL = 0.8  # This share of the pixels are not counted as noisy.
_NEVER_NOISY = 1e30
_FEWEST_DIFFERENCES = 8  # From fewer, nothing is inferred,
_UNKNOWN_VARIANCE = 1.0  # and neighbours may differ by as much as a fraction can.
_LEAST_VARIANCE = 1e-12
_MEDIAN_SQUARE = 0.455  # The median of a standard normal's square.
_MEDIAN_DOUBT = 5.0  # About two standard errors of the median's estimate, in units of the noise over √n.

# By a difference's order and lag, a tensor (2, n, k): the squares of n such differences, and their noise variances.
Sample = dict[tuple[int, int], Tensor]


class _Weights(NamedTuple):
    """One unknown's entries of a `Prior`."""

    slope: float
    bend: float
    step: float
    noise: float


def differences(field: Field, most: int) -> Sample:
    """Differences between valid pixels, evenly spread over the field, with up to `most` of a kind along each axis."""
    noise = field.covariance().diagonal(dim1=1, dim2=2).double().reshape(field.z.shape)
    sample = {}
    for order in _COEFFICIENTS:
        for lag in _LAGS:
            both_axes = [_differences_along(axis, field, noise, order, lag, most) for axis in (ACROSS, DOWN)]
            sample[order, lag] = torch.cat(both_axes, 1)
    return sample


def _differences_along(axis: int, field: Field, noise: Tensor, order: int, lag: int, most: int) -> Tensor:
    def views(values: Tensor) -> list[Tensor]:
        return shifted(values, axis, order + 1, lag)

    usable = torch.stack(views(field.valid)).all(0).nonzero()
    rows, columns = usable[:: len(usable) // most + 1].T
    coefficients = field.z.new_tensor(_COEFFICIENTS[order])
    values = torch.stack([view[rows, columns] for view in views(field.z)], -1)
    variances = torch.stack([view[rows, columns] for view in views(noise)], -1)
    return torch.stack([(values @ coefficients).square(), variances @ coefficients.square()])


def _true_variance(sampled: Tensor, least_share: float) -> float:
    """What differences (2, n, unknowns) surely vary by beyond their noise, and at least this share of that noise.

    It looks at the less noisy half, and at medians, which edges do not move.
    """
    squares, noise = sampled.flatten(1)
    precise = noise <= noise.median()
    squares = squares[precise]
    noise = noise[precise]
    if len(noise) < _FEWEST_DIFFERENCES:
        return _UNKNOWN_VARIANCE
    typical_noise = float(noise.median())
    beyond_noise = float((squares / _MEDIAN_SQUARE - noise).median())
    doubt = _MEDIAN_DOUBT * typical_noise / math.sqrt(len(noise))
    return max(beyond_noise - doubt, least_share * typical_noise, _LEAST_VARIANCE)


def _choose_weights(sample: Sample, smoothness: float | str) -> _Weights:
    """For unknowns that share their weights."""
    nearest = sample[1, 1]
    step = _true_variance(nearest, _LEAST_STEP)
    if not isinstance(smoothness, str):
        return _Weights(smoothness * _UNIT_SLOPE, smoothness * _UNIT_BEND, step, _NEVER_NOISY)

    # The prior expects a first difference's variance to grow as 1 + log(lag), and a second's as lag². The lag at which
    # the maps are roughest against that sets the weight, so texture is left alone.
    variance = {kind: _true_variance(sampled, _FLATTEST) for kind, sampled in sample.items()}
    slope = _AUTO_SLOPE * min((1 + math.log(lag)) / variance[1, lag] for lag in _LAGS)
    bend = _AUTO_BEND * min(lag**2 / variance[2, lag] for lag in _LAGS)

    _, difference_noise = nearest
    pixel_noise = difference_noise.mean(1) / 2
    usual_noise = float(pixel_noise.quantile(_USUAL)) if len(pixel_noise) else _NEVER_NOISY
    return _Weights(slope, bend, step, usual_noise)


def choose_prior(samples: list[Sample], m: int, smoothness: float | str) -> Prior:
    """The m abundances share their weights, and each of the model's unknowns has its own."""
    pooled = {kind: torch.cat([sample[kind] for sample in samples], 1) for kind in samples[0]}
    k = pooled[1, 1].shape[2]

    def weights_of(unknowns: slice) -> _Weights:
        return _choose_weights({kind: sampled[..., unknowns] for kind, sampled in pooled.items()}, smoothness)

    of_abundances = [weights_of(slice(m))] * m
    of_others = [weights_of(slice(u, u + 1)) for u in range(m, k)]
    return Prior(*torch.tensor(of_abundances + of_others, dtype=torch.float64).T)

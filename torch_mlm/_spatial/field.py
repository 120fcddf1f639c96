"""A block of an image, as the spatial prior sees it. It is on the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.inverse import constrained_inverse

VAGUE = 10.0  # The precision of a fraction about which nothing is known.


class Field(NamedTuple):
    """Each pixel's own loss round z: the curvature and gradient there, over the noise variance."""

    z: Tensor  # (rows, columns, k), finite everywhere
    H: Tensor  # (rows, columns, k, k), in float32
    g: Tensor  # (rows, columns, k)
    valid: Tensor  # (rows, columns)
    bounds: Tensor
    m: int

    def covariance(self) -> Tensor:
        """(pixels, k, k)."""
        return constrained_inverse(self.H.flatten(0, 1), VAGUE, self.m, torch.float32)


class Prior(NamedTuple):
    """One entry to each variable."""

    slope: Tensor  # the weight of first differences
    bend: Tensor  # of second differences
    step: Tensor  # the variance of an ordinary first difference, against which edges stand out
    noise: Tensor  # the variance above which a pixel is noisier than most; out of reach for a weight that the user set


def ends(values: Tensor, axis: int, lag: int, order: int) -> list[Tensor]:
    length = max(values.shape[axis] - order * lag, 0)
    return [values.narrow(axis, min(i * lag, values.shape[axis]), length) for i in range(order + 1)]

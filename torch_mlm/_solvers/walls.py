"""What expectation propagation, in `truncated.py`, shares with its compiled twin."""

import math
from typing import Any, NamedTuple

from torch import Tensor

SWEEPS = 12
SETTLED = 1e-3  # A sweep that changes no mean or variance by more, in its own units, is the last.
CLEAR = 6.0  # Standard deviations from a wall at which it no longer matters.
NARROWEST = 1e-4  # The least share of its variance that a wall leaves, so that later updates keep their digits.
LEAST_VARIANCE = 1e-300
LEAST_CAVITY = 1e-12  # The least share of the precision that is left when a site is taken out.
ROOT_2PI = math.sqrt(2 * math.pi)


class Walls(NamedTuple):
    """One entry to a wall, on the CPU."""

    variable: Tensor
    position: Tensor
    sign: Tensor
    spike: Tensor


class Truncated(NamedTuple):
    mean: Tensor  # (n, k)
    covariance: Tensor  # (n, k, k)
    log_mass: Tensor  # (n,), of the Gaussian times the walls
    tau: Tensor  # (n, walls)
    nu: Tensor  # (n, walls)
    on_wall: Tensor  # (n, walls), the probability of the point mass


class Normal(NamedTuple):
    """Of one variable: numbers in the kernel, and tensors over the pixels in plain torch."""

    mean: Any
    variance: Any


class Tilted(NamedTuple):
    normal: Normal  # with its mean and variance
    inside: Any  # The probability of not being on the wall.
    log_mass: Any

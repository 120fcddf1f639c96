"""A block of an image, as the spatial prior sees it. It is on the CPU."""

from typing import NamedTuple

from torch import Tensor

from .._solve.programmes import constrained_inverse

VAGUE = 10.0  # The precision of a fraction about which nothing is known, which is near that of a uniform one.

# The axes of a map (rows, columns).
DOWN = 0
ACROSS = 1


class Field(NamedTuple):
    """Each pixel's own loss round z, as the curvature and the gradient there, over the noise variance."""

    z: Tensor  # (rows, columns, k), finite everywhere
    H: Tensor  # (rows, columns, k, k), in float32
    g: Tensor  # (rows, columns, k)
    valid: Tensor  # (rows, columns)
    bounds: Tensor  # (2, k)
    m: int  # So many of the k unknowns are abundances.

    def covariance(self) -> Tensor:
        """(pixels, k, k): of each pixel's unknowns, from its own data alone."""
        return constrained_inverse(self.H.flatten(0, 1), self.m, VAGUE)


class Prior(NamedTuple):
    """One entry to each unknown."""

    slope: Tensor  # The weight of first differences.
    bend: Tensor  # The weight of second differences.
    step: Tensor  # The variance of an ordinary first difference, against which edges stand out.
    noise: Tensor  # The variance above which a pixel is noisier than most. For a user's own weight, it is out of reach.


def shifted(values: Tensor, axis: int, count: int = 2, lag: int = 1) -> list[Tensor]:
    """`count` views of a map, of one size, each of which starts `lag` pixels further along the axis."""
    size = values.shape[axis]
    length = max(size - (count - 1) * lag, 0)
    return [values.narrow(axis, min(i * lag, size), length) for i in range(count)]

"""What must be known of every pixel before it is used, in one pass over its values."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .backend import as_array
from .compile import kernel
from .threads import in_threads

_GRAIN = 2048  # Fewer pixels than this do not repay another thread.


class Extremes(NamedTuple):
    """With an entry to each pixel. If any of its values is NaN, so is the least or the greatest."""

    least: np.ndarray
    greatest: np.ndarray
    below_zero: np.ndarray  # How many of its values are.
    above_one: np.ndarray


def extremes(X: Tensor) -> Extremes:
    values = as_array(X)
    bits = values.view(f"i{values.itemsize}")
    found = Extremes(*np.empty((len(Extremes._fields), len(values)), bits.dtype))
    in_threads(lambda first, last: _scan(values, bits, found, first, last), len(values), _GRAIN)
    return found._replace(least=found.least.view(values.dtype), greatest=found.greatest.view(values.dtype))


@kernel
def _scan(X: np.ndarray, bits: np.ndarray, found: Extremes, first: int, last: int) -> None:
    """The least and greatest values are found, and written, as the integers that have the same `bits`.

    The compiler compares those in whole registers, and NaN lies beyond both infinities among them. They are in the
    floats' order once a negative number's magnitude is inverted.
    """
    magnitude = bits.dtype.type(np.iinfo(bits.dtype).max)  # All bits but the sign.
    for i in range(first, last):
        least = magnitude
        greatest = ~magnitude
        below_zero = 0
        above_one = 0
        for j in range(X.shape[1]):
            key = bits.dtype.type(bits[i, j] ^ magnitude) if bits[i, j] < 0 else bits[i, j]
            least = min(least, key)
            greatest = max(greatest, key)
            below_zero += X[i, j] < 0
            above_one += X[i, j] > 1
        found.least[i] = least ^ magnitude if least < 0 else least
        found.greatest[i] = greatest ^ magnitude if greatest < 0 else greatest
        found.below_zero[i] = below_zero
        found.above_one[i] = above_one

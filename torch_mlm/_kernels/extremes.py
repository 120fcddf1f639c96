"""What must be known of every pixel before it is used, in one pass over its values."""

import numpy as np
from torch import Tensor

from .compile import as_array, in_threads, kernel


@kernel
def _scan(X: np.ndarray, bits: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    """Floats are compared by their `bits`, which the compiler does in whole registers, and which tell NaN too."""
    sign = bits.dtype.type(np.iinfo(bits.dtype).max)
    for i in range(first, last):
        low, high, negative, above = sign, ~sign, 0, 0
        for j in range(X.shape[1]):
            key = bits.dtype.type(bits[i, j] ^ sign) if bits[i, j] < 0 else bits[i, j]
            low, high = min(low, key), max(high, key)
            negative, above = negative + (X[i, j] < 0), above + (X[i, j] > 1)
        out[0, i], out[1, i] = low ^ sign if low < 0 else low, high ^ sign if high < 0 else high
        out[2, i], out[3, i] = negative, above


def extremes(X: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's least and greatest value, one of which is NaN if any is, and its counts below 0 and above 1."""
    values = as_array(X)
    bits = values.view(f"i{values.itemsize}")
    out = np.empty((4, len(values)), bits.dtype)
    in_threads(lambda i, j: _scan(values, bits, out, i, j), len(values), 2048)
    return out[0].view(values.dtype), out[1].view(values.dtype), out[2], out[3]

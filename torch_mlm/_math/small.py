"""Working through many small matrices in parts."""

from torch import Tensor

_ENTRIES = 400_000  # In float64 that is 3 MB, so a few copies still fit a processor's cache.


def parts(matrices: Tensor) -> list[slice]:
    """Runs along the first axis that are small enough for work that takes several copies."""
    length = max(_ENTRIES // max(matrices.shape[1:].numel(), 1), 1)
    return [slice(start, start + length) for start in range(0, max(len(matrices), 1), length)]

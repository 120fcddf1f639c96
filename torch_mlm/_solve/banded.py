"""Symmetric banded matrices over the bands, held as (lags, bands): row l has the entries (j, j + l)."""

import torch
from torch import Tensor

_BLOCK = 256  # Bands at a time, which keeps the work in proportion to their number.


def multiply(banded: Tensor, vectors: Tensor) -> Tensor:
    """The matrix times each of the vectors (..., bands)."""
    lags, bands = banded.shape
    products = torch.empty_like(vectors)
    for start in range(0, bands, _BLOCK):
        stop = min(start + _BLOCK, bands)
        reached = slice(max(start - lags, 0), min(stop + lags, bands))
        rows = torch.arange(reached.start, reached.stop, device=banded.device).unsqueeze(1)
        columns = torch.arange(start, stop, device=banded.device)
        lag = (rows - columns).abs()
        block = banded[lag.clamp(max=lags - 1), rows.minimum(columns)] * (lag < lags)
        products[..., start:stop] = vectors[..., reached] @ block.to(vectors)
    return products


def band_of_product(first: Tensor, second: Tensor, lags: int) -> Tensor:
    """The diagonals of firstᵀ second, for two matrices (n, bands)."""
    second = torch.nn.functional.pad(second, (0, lags))
    parts = []
    for start in range(0, first.shape[1], _BLOCK):
        block = first[:, start : start + _BLOCK].T @ second[:, start : start + _BLOCK + lags]
        # Entry (l, j) of this view is entry (j, j + l) of the block.
        parts.append(block.as_strided((lags, len(block)), (1, block.shape[1] + 1)))
    return torch.cat(parts, 1)


def correlations(covariances: Tensor, variances: Tensor) -> Tensor:
    """At lags from 1 on, for banded covariances and the variances (1, bands)."""
    deviations = variances.sqrt()
    scales = band_of_product(deviations, deviations, len(covariances))
    return covariances[1:] / scales[1:].clamp(min=1e-300)

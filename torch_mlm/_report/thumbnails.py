"""Maps on the grid of pixels that a result keeps for display."""

import numpy as np

from .._layers import Layer
from .._result import Result

_PIXELS_READ = 1 << 16


def thumbnail(result: Result, layer: Layer) -> np.ndarray:
    """(rows, columns, bands) of every few rows and columns."""
    (rows, columns), step = result._image, result.record["inferred"]["preview_steps"][1]
    stride, parts = step * max(1, _PIXELS_READ // (step * columns)), []
    for start in range(0, rows, stride):
        block = layer.read(slice(start * columns, (start + stride - step + 1) * columns))
        parts.append(block.reshape(-1, columns, len(layer.bands))[::step, ::step].astype(np.float32))
    return np.concatenate(parts)


def colour_range(layer: Layer, values: np.ndarray) -> tuple[float, float]:
    """Where a layer has no limit of its own, a percentile stands in, so that a few pixels do not hide the rest."""
    finite = values[np.isfinite(values)]
    usual = np.quantile(finite, [0.01, 0.99]).tolist() if finite.size and layer.role != "flag" else [0.0, 1.0]
    low, high = (seen if limit is None else limit for seen, limit in zip(usual, layer.limits, strict=True))
    return low, high if high > low else low + 1

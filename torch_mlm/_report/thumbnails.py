"""Maps on the grid of pixels that a result keeps for display."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._io.export import Layer

if TYPE_CHECKING:
    from .._result import Result

_PIXELS_READ = 1 << 16


def image_size(result: "Result") -> tuple[int, int]:
    """Rows and columns. A list of pixels is one column."""
    shape = tuple(result.record["inferred"]["shape"][:-1])
    return (math.prod(shape[:-1]), shape[-1]) if len(shape) > 1 else (math.prod(shape), 1)


def thumbnail(result: "Result", layer: Layer) -> np.ndarray:
    """(rows, columns, bands) of every few rows and columns."""
    (rows, columns), step = image_size(result), result.record["inferred"]["preview_steps"][1]
    stride, parts = step * max(1, _PIXELS_READ // (step * columns)), []
    for start in range(0, rows, stride):
        block = layer.read(slice(start * columns, (start + stride - step + 1) * columns))
        parts.append(block.reshape(-1, columns, len(layer.bands))[::step, ::step].astype(np.float32))
    return np.concatenate(parts)


def colour_range(layer: str, values: np.ndarray) -> tuple[float, float]:
    """Fractions run from 0 to 1. Other maps end at their 99th percentile, so that a few pixels do not hide the rest."""
    finite = values[np.isfinite(values)]
    if layer in ("abundances", "class_abundances", "scattering") or not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, [0.01, 0.99]).tolist()
    return min(low, 0.0), 1.0 if layer == "probability" else high or 1.0

"""Maps on the grid of pixels that a result keeps for display."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._layers import MANY, Layer, layers
from .._result import Result

_VALUES_READ = 1 << 20
_LEADING = 5  # Of many spectra, so many are listed for a pixel.


def _strips(result: Result, layer: Layer) -> Iterator[np.ndarray]:
    (rows, columns), step = result._image, result.record["inferred"]["preview_steps"][1]
    stride = step * max(1, _VALUES_READ // max(len(result.names), 16) // (step * columns))
    for start in range(0, rows, stride):
        block = layer.read(slice(start * columns, (start + stride - step + 1) * columns))
        yield block.reshape(-1, columns, len(layer.bands))[::step, ::step].astype(np.float32)


def thumbnail(result: Result, layer: Layer) -> np.ndarray:
    """(rows, columns, bands) of every few rows and columns."""
    return np.concatenate(list(_strips(result, layer)))


def _cut(layer: Layer, kept: list[int]) -> Layer:
    bands, titles = ([labels[k] for k in kept] for labels in (layer.bands, layer.titles))
    return layer._replace(bands=bands, titles=titles, read=lambda at: layer.read(at)[:, kept])


def _most_used(result: Result, layer: Layer) -> list[int]:
    if len(layer.bands) <= MANY:
        return list(range(len(layer.bands)))
    return np.argsort(-sum(np.nansum(strip, (0, 1)) for strip in _strips(result, layer)), kind="stable")[:MANY].tolist()


def featured(result: Result, maps: dict[str, Any]) -> tuple[list[Layer], list[int]]:
    """The layers in the order of display, and the endmembers that they show: all of a few, or the most used of many."""
    every = {layer.name: layer for layer in layers(result, maps)}
    shown, m = _most_used(result, whole := every["abundances"]), len(result.names)
    if result.classes == result.names:
        every = {name: layer for name, layer in every.items() if not name.startswith("class_")}
    groups = _most_used(result, every["class_abundances"]) if "class_abundances" in every else []
    for name, layer in every.items():
        if name.startswith(("class_abundances", "abundances", "shares")):
            own = groups if name.startswith("class_") else shown
            every[name] = _cut(
                layer, [2 * k + end for k in own for end in (0, 1)] if name.endswith("_interval") else own
            )
        elif len(layer.bands) > (most := 2 * MANY * (1 + name.endswith("_interval"))):
            every[name] = _cut(layer, list(range(most)))
    if m > MANY:

        def leading(at: slice) -> np.ndarray:
            A = whole.read(at)
            rows = np.argpartition(-A, range(_LEADING), axis=1)[:, :_LEADING]
            return np.concatenate([rows / m, np.take_along_axis(A, rows, 1)], 1)

        every["leading"] = Layer("leading", [""] * 2 * _LEADING, leading, "none", [])
    order = ["class", "dominant", "abundance"] if m > MANY else ["abundance", "class"]
    order += ["unknown", "fit", "flag"]
    return sorted(every.values(), key=lambda layer: [*order, layer.role].index(layer.role)), shown


def colour_range(layer: Layer, values: np.ndarray) -> tuple[float, float]:
    """Where a layer has no limit of its own, a percentile stands in, so that a few pixels do not hide the rest."""
    finite = values[np.isfinite(values)]
    usual = np.quantile(finite, [0.01, 0.99]).tolist() if finite.size and layer.role != "flag" else [0.0, 1.0]
    low, high = (seen if limit is None else limit for seen, limit in zip(usual, layer.limits, strict=True))
    return low, high if high > low else low + 1

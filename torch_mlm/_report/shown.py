"""Which of a result's layers and bands a report or a figure shows, and in what order and colours."""

from typing import NamedTuple

import numpy as np

from .._layers import MANY, Layer, LayeredResult, Role
from .._result import by_class
from .overview import has_own_classes, most_used

_LEADING = 5  # Of many spectra, so many are listed for a pixel.
_MOST_OWN_BANDS = 2 * MANY  # Of a model's unknown that has a band for each pair of materials.
_ORDER = [Role.MINERAL, Role.ABUNDANCE, Role.CLASS, Role.UNKNOWN, Role.FIT, Role.FLAG]
_ORDER_OF_MANY = [Role.MINERAL, Role.CLASS, Role.DOMINANT, Role.ABUNDANCE, Role.UNKNOWN, Role.FIT, Role.FLAG]
_COLOURED_QUANTILES = [0.01, 0.99]


class Shown(NamedTuple):
    """The rows of the materials and of the classes that are shown."""

    materials: list[int]
    classes: list[int]

    @classmethod
    def by_use(cls, layered: LayeredResult, mean_abundances: np.ndarray) -> "Shown":
        if not has_own_classes(layered.result):
            return cls(most_used(mean_abundances), [])
        return cls(most_used(mean_abundances), most_used(by_class(layered.result, mean_abundances)))


def shown_layers(layered: LayeredResult, shown: Shown) -> list[Layer]:
    """In the order of display, with only the bands that are shown."""
    layers = []
    for layer in layered.layers.values():
        bands = _shown_bands(layer, shown)
        if bands and layer.role is not Role.UNDRAWN:
            layers.append(layer.with_bands(bands))

    order = _ORDER
    if len(layered.result.names) > MANY:
        order = _ORDER_OF_MANY
        layers += _leading_layers(layered.layers["abundances"])
    return sorted(layers, key=lambda layer: order.index(layer.role) if layer.role in order else len(order))


def _shown_bands(layer: Layer, shown: Shown) -> list[int]:
    is_interval = layer.role is Role.INTERVAL
    if layer.role is Role.FLAG:
        rows = [0]
    elif layer.name.startswith("class_abundances"):
        rows = shown.classes
    elif layer.name.startswith(("abundances", "shares")):
        rows = shown.materials
    else:
        count = len(layer.bands) // 2 if is_interval else len(layer.bands)
        rows = list(range(min(count, _MOST_OWN_BANDS)))
    return [2 * row + end for row in rows for end in (0, 1)] if is_interval else rows


def _leading_layers(abundances: Layer) -> list[Layer]:
    """Each pixel's most abundant materials, which may be none of the scene's: their rows, and their abundances."""

    def rows(pixels: slice) -> np.ndarray:
        return np.argpartition(-abundances.read(pixels), range(_LEADING), axis=1)[:, :_LEADING]

    def fractions(pixels: slice) -> np.ndarray:
        return -np.partition(-abundances.read(pixels), range(_LEADING), axis=1)[:, :_LEADING]

    ranks = [str(rank) for rank in range(1, _LEADING + 1)]
    return [
        Layer("leading_rows", Role.UNDRAWN, ranks, ranks, rows),
        Layer("leading_abundances", Role.UNDRAWN, ranks, ranks, fractions, abundances.limits),
    ]


def colour_range(layer: Layer, values: np.ndarray) -> tuple[float, float]:
    """Where a layer has no limit of its own, a quantile stands in, so that a few pixels do not hide the rest."""
    finite = values[np.isfinite(values)]
    usual_low, usual_high = np.quantile(finite, _COLOURED_QUANTILES).tolist() if finite.size else (0.0, 1.0)
    low = usual_low if layer.limits[0] is None else layer.limits[0]
    high = usual_high if layer.limits[1] is None else layer.limits[1]
    return (low, high) if high > low else (low, low + 1)

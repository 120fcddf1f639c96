"""Which of a result's layers, bands and pixels a report or a figure shows.

A large map is shown at every few rows and columns. Each cell is one real pixel, so its values belong together.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._results.data import ResultData, class_members
from ..colours import colours_for
from ..layers import MANY, Layer, LayeredResult, LayerKind
from ..layouts import Placement
from .overview import has_own_classes, most_used

_LEADING = 5  # Of many spectra, so many are listed for a pixel.
_MOST_OWN_BANDS = 2 * MANY  # Of a model's unknown that has a band for each pair of materials.
_ORDER = [LayerKind.MINERAL, LayerKind.ABUNDANCE, LayerKind.CLASS, LayerKind.UNKNOWN, LayerKind.FIT, LayerKind.FLAG]
_ORDER_OF_MANY = [
    LayerKind.MINERAL,
    LayerKind.CLASS,
    LayerKind.DOMINANT,
    LayerKind.ABUNDANCE,
    LayerKind.UNKNOWN,
    LayerKind.FIT,
    LayerKind.FLAG,
]
_COLOURED_QUANTILES = [0.01, 0.99]

_VALUES_AT_ONCE = 1 << 20
_LEAST_BANDS = 16  # A layer is read as if it had so many bands, or one for each material, from which it may derive.


class Shown(NamedTuple):
    """The rows of the materials and of the classes that are shown."""

    materials: list[int]
    classes: list[int]

    @property
    def main(self) -> list[int]:
        """Those by which a scene is summed up."""
        return self.classes or self.materials

    @classmethod
    def by_use(cls, layered: LayeredResult, mean_abundances: np.ndarray) -> "Shown":
        if not has_own_classes(layered.result):
            return cls(most_used(mean_abundances), [])
        return cls(most_used(mean_abundances), most_used(layered.result.by_class(mean_abundances)))


def material_colours(result: ResultData) -> tuple[list[str], list[str]]:
    """Of every material, and of every class."""
    spectra = np.where(result.arrays["bands_used"], result.arrays["endmembers"], np.nan)
    members = class_members(result.classes or result.names)
    wavelengths = result.arrays.get("wavelengths")
    of_classes = colours_for(result.class_names, members.T @ spectra / members.sum(0)[:, None], wavelengths)
    return colours_for(result.names, spectra, wavelengths), of_classes


def shown_layers(layered: LayeredResult, shown: Shown) -> list[Layer]:
    """In the order of display, with only the bands that are shown."""
    layers = []
    for layer in layered.layers.values():
        bands = _shown_bands(layer, shown)
        if bands and layer.role is not LayerKind.UNDRAWN:
            layers.append(layer.with_bands(bands))

    order = _ORDER
    if len(layered.result.names) > MANY:
        order = _ORDER_OF_MANY
        layers += _leading_layers(layered.layers["abundances"])
    return sorted(layers, key=lambda layer: order.index(layer.role) if layer.role in order else len(order))


def _shown_bands(layer: Layer, shown: Shown) -> list[int]:
    is_interval = layer.role is LayerKind.INTERVAL
    if layer.role is LayerKind.FLAG:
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
        Layer("leading_rows", LayerKind.UNDRAWN, ranks, ranks, rows),
        Layer("leading_abundances", LayerKind.UNDRAWN, ranks, ranks, fractions, abundances.limits),
    ]


def colour_range(layer: Layer, values: np.ndarray) -> tuple[float, float]:
    """Where a layer has no limit of its own, a quantile stands in, so that a few pixels do not hide the rest."""
    finite = values[np.isfinite(values)]
    usual_low, usual_high = np.quantile(finite, _COLOURED_QUANTILES).tolist() if finite.size else (0.0, 1.0)
    low = usual_low if layer.limits[0] is None else layer.limits[0]
    high = usual_high if layer.limits[1] is None else layer.limits[1]
    return (low, high) if high > low else (low, low + 1)


class Cells(NamedTuple):
    """The cells of a layout's thumbnail that a tile covers, and the tile's own rows and columns that they show."""

    where: tuple[slice, slice]
    rows: np.ndarray
    columns: np.ndarray


def cells_of(tile: Placement, step: int) -> Cells:
    """`pixelOf` in data.js finds the same pixel for a cell."""
    down, rows = _along_axis(tile.top, tile.height, tile.rows, step)
    across, columns = _along_axis(tile.left, tile.width, tile.columns, step)
    return Cells((down, across), rows, columns)


def _along_axis(start: float, length: float, pixels: int, step: int) -> tuple[slice, np.ndarray]:
    """A cell shows what lies under the centre of every `step`th pixel of the layout."""
    centres = np.arange(0.5, start + length, step)
    own = np.floor((centres - start) * pixels / length).astype(int)
    before = int((own < 0).sum())
    return slice(before, len(own)), own[before:].clip(max=pixels - 1)


def thumbnail(layered: LayeredResult, layer: Layer, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, bands) of a layer, at these rising rows and columns."""
    width = layered.columns
    rows_at_once = max(1, _VALUES_AT_ONCE // max(len(layered.result.names), _LEAST_BANDS) // width)
    values = np.empty((len(rows), len(columns), len(layer.bands)), np.float32)
    for strip in np.unique(rows // rows_at_once):
        here = rows // rows_at_once == strip
        first, last = rows[here][[0, -1]]
        block = layer.read(slice(first * width, (last + 1) * width)).reshape(-1, width, len(layer.bands))
        values[here] = block[np.ix_(rows[here] - first, columns)]
    return values


def composite(layered: LayeredResult, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, 3): the colours of the nearest pixels above and to the left that the result keeps."""
    step = layered.inferred.preview_steps[1]
    return layered.arrays["composite"][:][np.ix_(rows // step, columns // step)].astype(np.float32)


def smallest_step(rows: int, columns: int, most_cells: int) -> int:
    """The least step between rows and columns that leaves at most so many cells, or else a single one."""
    step = 1
    while math.ceil(rows / step) * math.ceil(columns / step) > max(1, most_cells):
        step += 1
    return step

"""`result.plot()`: the spectra, the convergence and the maps, in one matplotlib figure."""

import numpy as np

from ..._results.data import ResultData
from ..layers import MANY, Layer, LayeredResult, LayerKind
from ..plots import Panel, Picture, as_image, draw_history, draw_maps, draw_spectra, map_grid, picture
from .overview import Overview
from .shown import Shown, colour_range, material_colours, shown_layers, thumbnail

_WIDTH = 14.0  # In inches, as are the next two.
_CHARTS_HEIGHT = 3.6
_MAP_HEIGHT = 2.3
_NOT_MAPPED = (LayerKind.SHARE, LayerKind.INTERVAL, LayerKind.UNDRAWN)


def plot(result: ResultData) -> Picture:
    layered = LayeredResult(result)
    shown = Shown.by_use(layered, Overview({"": layered}).whole.fractions)
    layers = [layer for layer in shown_layers(layered, shown) if layer.role not in _NOT_MAPPED]
    maps = [one for layer in layers for one in _maps_of(layered, layer, shown)]

    heights = [_CHARTS_HEIGHT, _MAP_HEIGHT * map_grid(len(maps))[0]]
    figure = picture(_WIDTH, sum(heights))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    left, right = top.subfigures(1, 2, width_ratios=[2, 1])

    def spectra(name: str) -> np.ndarray:
        return np.where(layered.arrays["bands_used"], layered.arrays[name][shown.materials], np.nan)

    before = spectra("endmembers_before") if "endmembers_before" in layered.arrays else None
    names = [result.names[row] for row in shown.materials]
    colours = material_colours(result)[0]
    wavelengths = layered.arrays.get("wavelengths")
    own_colours = [colours[row] for row in shown.materials]
    draw_spectra(left.subplots(), spectra("endmembers"), names, wavelengths, before, "before adapt", own_colours)
    draw_history(right, result.manifest.history)
    draw_maps(bottom, maps)
    return figure


def _maps_of(layered: LayeredResult, layer: Layer, shown: Shown) -> list[Panel]:
    step = layered.inferred.preview_steps[1]
    values = thumbnail(layered, layer, np.arange(0, layered.rows, step), np.arange(0, layered.columns, step))
    if not layered.is_image:
        values = as_image(values[:, 0])

    if layer.role is LayerKind.FLAG:
        return [Panel(layer.titles[0], values[..., 0], labels=["no", "yes"])]
    if layer.legend:
        return [Panel(layer.titles[0], values[..., 0], labels=layer.legend)]
    if layer.role is LayerKind.DOMINANT:
        labels = [*(layered.result.names[row] for row in shown.materials), "other"]
        return [Panel(layer.titles[0], _places_in_legend(values[..., 0] - 1, shown.materials), labels=labels)]
    limits = colour_range(layer, values)
    colours = "viridis" if layer.role in (LayerKind.ABUNDANCE, LayerKind.CLASS) else "magma"
    return [Panel(title, values[..., band], limits, colours) for band, title in enumerate(layer.titles[:MANY])]


def _places_in_legend(rows: np.ndarray, listed: list[int]) -> np.ndarray:
    """Materials that are not listed share the place after the last."""
    places = np.select([rows == row for row in listed], list(range(len(listed))), default=len(listed))
    return np.where(np.isnan(rows), np.nan, places)

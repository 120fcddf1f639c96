"""`result.plot()`."""

import numpy as np

from .._layers import layers
from .._plots import Map, Picture, as_image, draw_history, draw_maps, draw_spectra, map_grid, picture
from .._result import Result
from .thumbnails import colour_range, thumbnail

_MOST_MAPS = 40


def overview(result: Result) -> Picture:
    maps = []
    for layer in layers(result, result._by_pixel()):
        if layer.role in ("abundance", "unknown", "fit", "error"):
            values = thumbnail(result, layer)
            values = as_image(values[:, 0]) if result.rmse.ndim < 2 else values
            style = colour_range(layer, values), "viridis" if layer.name == "abundances" else "magma"
            titles = layer.titles[:_MOST_MAPS]
            maps += [Map(title, values[..., k], *style) for k, title in enumerate(titles)]
    rows = map_grid(len(maps))[0]
    figure = picture(12, 3.6 + 2.3 * rows)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.6, 2.3 * rows])[:, 0]
    left, right = top.subplots(1, 2, width_ratios=[2, 1])
    spectra = np.where(result._array("bands_used"), result._array("endmembers"), np.nan)
    draw_spectra(left, spectra, result.names, result._array("wavelengths"))
    draw_history(right, result.history)
    draw_maps(bottom, maps)
    return figure

"""`result.plot()`."""

import numpy as np

from .._layers import MANY
from .._plots import Map, Picture, as_image, draw_history, draw_maps, draw_spectra, map_grid, picture
from .._result import Result
from .thumbnails import colour_range, featured, thumbnail


def overview(result: Result) -> Picture:
    (layers, shown), maps = featured(result, result._by_pixel()), []
    for layer in layers:
        if layer.role in ("class", "dominant", "abundance", "unknown", "fit", "error", "flag"):
            values = thumbnail(result, layer)
            values = as_image(values[:, 0]) if result.rmse.ndim < 2 else values
            if layer.role == "dominant":  # Numbered as the legend lists them, and the rest after those.
                ranks = np.select([values == k + 1 for k in shown], list(range(len(shown))), len(shown)) + 0 * values
                maps.append(Map(layer.titles[0], ranks[..., 0], labels=[*(result.names[k] for k in shown), "other"]))
            elif layer.role == "flag":
                maps.append(Map(layer.titles[0], values[..., 0], labels=["no", "yes"]))
            else:
                style = colour_range(layer, values), "viridis" if layer.role in ("abundance", "class") else "magma"
                maps += [Map(title, values[..., k], *style) for k, title in enumerate(layer.titles[:MANY])]
    rows = map_grid(len(maps))[0]
    figure = picture(14, 3.6 + 2.3 * rows)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.6, 2.3 * rows])[:, 0]
    left, right = top.subfigures(1, 2, width_ratios=[2, 1])
    spectra = np.where(result._array("bands_used"), result._array("endmembers")[shown], np.nan)
    draw_spectra(left.subplots(), spectra, [result.names[k] for k in shown], result._array("wavelengths"))
    draw_history(right, result.history)
    draw_maps(bottom, maps)
    return figure

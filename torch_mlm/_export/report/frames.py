"""The maps of a report. A frame is one picture of the ground: a cube, a mosaic of tiles, or one date of a series."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._results.archive import Content
from ..layers import FRACTION, Layer, LayeredResult
from ..layouts import Layout, Placement, layouts_of
from .changes import change_between, change_layers, packed_change
from .overview import Overview, Results
from .shown import Shown, cells_of, colour_range, composite, shown_layers, smallest_step, thumbnail
from .spectra import appearance_of, as_digits, packed_spectra

# These keep a page to some megabytes, which a phone opens.
_MOST_CELLS = 150_000  # of one frame
_MOST_MAP_VALUES = 3_000_000  # of all frames together
_MOST_SPECTRUM_VALUES = 3_000_000  # likewise
_LEAST_COVERED = 0.05  # Tiles that cover less of their mosaic would be specks in it, and are shown one by one.
_STRETCH_QUANTILES = [0.01, 0.99]
_GAMMA = 0.8  # It brightens the composite's dark half.
_COLOURS = 3


class _Frame(NamedTuple):
    """Its arrays are (rows, columns, bands), at every `step`th row and column of the layout."""

    layout: Layout
    step: int
    layers: dict[str, np.ndarray]
    composite: np.ndarray
    tile_numbers: np.ndarray  # which of the layout's tiles each cell shows, or NaN for none


def shown_layouts(overview: Overview) -> list[Layout]:
    """A swath is shown in its sensor's rows and columns, and tiles that lie far apart one by one."""
    grids = overview.grids.values()
    layouts = layouts_of(overview.mosaics, frozenset(grid for grid in grids if grid.place.lookup is not None))
    well_covered = {layout.raster for layout in layouts if _covered(layout) >= _LEAST_COVERED}
    if well_covered == {layout.raster for layout in layouts}:
        return layouts
    return layouts_of(overview.mosaics, frozenset(grids))


def _covered(layout: Layout) -> float:
    return sum(tile.height * tile.width for tile in layout.tiles) / (layout.rows * layout.columns)


def packed_maps(overview: Overview, layouts: list[Layout], shown: Shown, changes: Results) -> Content:
    """The page's `layers`, which describe the maps, and its `frames`, which hold them.

    `changes` are those that `change` has mapped, by the name of the later image.
    """
    images = overview.images
    layers = shown_layers(overview.first, shown)
    has_series = len({layout.raster for layout in layouts}) < len(layouts)
    bands = _COLOURS + sum(len(layer.bands) for layer in layers) + has_series * (1 + len(shown.main))
    most_cells = min(_MOST_CELLS, _MOST_MAP_VALUES // bands // len(layouts))
    frames = [_sample(images, layout, shown, most_cells, changes) for layout in layouts]

    # All frames share their colours, so that a change of colour is a change on the ground.
    stretch = _stretch_limits(np.concatenate([frame.composite.reshape(-1, _COLOURS) for frame in frames]))
    firsts = {frame.layout.raster: frame for frame in reversed(frames)}
    appearance = cache(lambda mosaic: appearance_of([images[grid.name] for grid in mosaic.grids]))
    packed = []
    for frame in frames:
        first = firsts[frame.layout.raster]
        if frame is not first and not changes:
            dates = appearance(first.layout.mosaic), appearance(frame.layout.mosaic)
            frame.layers.update(change_between(first.layers, frame.layers, dates, shown, overview.first.is_image))
        packed.append(_pack_frame(images, frame, layers, stretch))
    return {"layers": {layer.name: _describe_layer(layer, frames) for layer in layers}, "frames": packed}


def _sample(images: Results, layout: Layout, shown: Shown, most_cells: int, changes: Results) -> _Frame:
    step = smallest_step(layout.rows, layout.columns, most_cells)
    if len(images) == 1:  # With a multiple of the composite's step, its cells are the same pixels as the maps'.
        kept_step = images[layout.tiles[0].name].inferred.preview_steps[1]
        step = kept_step * math.ceil(step / kept_step)

    def blank(bands: int) -> np.ndarray:
        return np.full((math.ceil(layout.rows / step), math.ceil(layout.columns / step), bands), np.nan, np.float32)

    frame = _Frame(layout, step, {}, blank(_COLOURS), blank(1))
    for number, tile in enumerate(layout.tiles):
        layered = images[tile.name]
        cells = cells_of(tile, step)
        layers = shown_layers(layered, shown) + (
            change_layers(changes[tile.name], shown) if tile.name in changes else []
        )
        own = {layer.name: thumbnail(layered, layer, cells.rows, cells.columns) for layer in layers}
        valid = np.isfinite(own["rmse"][..., 0])
        for name, values in own.items():
            if name not in frame.layers:
                frame.layers[name] = blank(values.shape[2])
            frame.layers[name][cells.where][valid] = values[valid]
        frame.composite[cells.where][valid] = composite(layered, cells.rows, cells.columns)[valid]
        tile_numbers = frame.tile_numbers[cells.where][..., 0]
        tile_numbers[valid | np.isnan(tile_numbers)] = number
    return frame


def _stretch_limits(colours: np.ndarray) -> np.ndarray:
    """(2, 3): the values of each colour that are drawn darkest and brightest."""
    known = colours[np.isfinite(colours).all(1)]
    return np.quantile(known, _STRETCH_QUANTILES, axis=0) if len(known) else np.array([[0.0], [1.0]])


def _describe_layer(layer: Layer, frames: list[_Frame]) -> Content:
    values = np.concatenate([frame.layers[layer.name].ravel() for frame in frames])
    return {
        "role": layer.role.value,
        "bands": layer.bands,
        "titles": layer.titles,
        "legend": layer.legend,
        "range": colour_range(layer, values),
    }


def _pack_frame(results: Results, frame: _Frame, layers: list[Layer], stretch: np.ndarray) -> Content:
    layout = frame.layout
    moment = layout.mosaic.moment
    darkest, brightest = stretch
    colours = ((frame.composite - darkest) / np.maximum(brightest - darkest, 1e-6)).clip(0, 1) ** _GAMMA
    spectrum_values = _MOST_SPECTRUM_VALUES // len(results)
    return {
        "label": layout.label,
        "time": moment and f"{moment.isoformat()}Z",
        "grid": layout.raster,
        "rows": frame.composite.shape[0],
        "columns": frame.composite.shape[1],
        "step": frame.step,
        "isList": not results[layout.tiles[0].name].is_image,
        # Two digits hold a fraction to four decimals. Other quantities may have outliers, and get three.
        "layers": {
            layer.name: as_digits(frame.layers[layer.name], 2 if layer.limits == FRACTION else 3) for layer in layers
        },
        "change": packed_change(frame.layers, frame.step) if "changed" in frame.layers else None,
        "composite": as_digits(colours, digits=1),
        "tileNumbers": as_digits(frame.tile_numbers, digits=1 if len(layout.tiles) == 1 else 3),
        "tiles": [_pack_tile(tile, results[tile.name], spectrum_values) for tile in layout.tiles],
    }


def _pack_tile(tile: Placement, layered: LayeredResult, spectrum_values: int) -> Content:
    wavelengths = layered.arrays.get("wavelengths")
    return tile._asdict() | {
        "wavelengths": None if wavelengths is None else wavelengths.astype(float).round(2),
        "bandsUsed": layered.arrays["bands_used"].astype(int),
        "pixelNames": layered.inferred.pixel_names,
        "spectra": packed_spectra(layered, spectrum_values),
    }

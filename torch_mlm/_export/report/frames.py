"""The maps of a report. A frame is one picture of the ground: a cube, a mosaic of tiles, or one date of a series."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..layers import FRACTION, Layer, LayeredResult
from ..mosaics import Footprint, Mosaic, Placement, alone, arrange
from .overview import Results
from .shown import Shown, cells_of, colour_range, composite, shown_layers, smallest_step, thumbnail
from .spectra import as_digits, packed_spectra

# These keep a page to some megabytes, which a phone opens.
_MOST_CELLS = 150_000  # of one frame
_MOST_MAP_VALUES = 3_000_000  # of all frames together
_MOST_SPECTRUM_VALUES = 3_000_000  # likewise
_LEAST_COVERED = 0.05  # Tiles that cover less of their mosaic would be specks in it, and are shown one by one.
_STRETCH_QUANTILES = [0.01, 0.99]
_GAMMA = 0.8  # It brightens the composite's dark half.
_COLOURS = 3


class _Frame(NamedTuple):
    """Its arrays are (rows, columns, bands), at every `step`th row and column of the mosaic."""

    mosaic: Mosaic
    step: int
    layers: dict[str, np.ndarray]
    composite: np.ndarray
    tile_numbers: np.ndarray  # which of the mosaic's tiles each cell shows, or NaN for none


def mosaics_of(results: Results) -> list[Mosaic]:
    """Those that the report shows."""
    footprints = {name: _footprint(name, layered) for name, layered in results.items()}
    mosaics = arrange(list(footprints.values()))
    grids = {mosaic.grid for mosaic in mosaics}
    well_covered = {mosaic.grid for mosaic in mosaics if _covered(mosaic) >= _LEAST_COVERED}
    if well_covered != grids:
        return [alone(footprint, grid) for grid, footprint in enumerate(footprints.values())]
    return mosaics


def _footprint(name: str, layered: LayeredResult) -> Footprint:
    footprint = Footprint.of(name, layered.inferred, (layered.rows, layered.columns))
    if "lookup" in layered.arrays:  # The report shows the sensor's rows and columns, which are on no map.
        return Footprint(name, layered.rows, layered.columns)
    return footprint


def _covered(mosaic: Mosaic) -> float:
    return sum(tile.height * tile.width for tile in mosaic.tiles) / (mosaic.rows * mosaic.columns)


def packed_maps(results: Results, mosaics: list[Mosaic], shown: Shown) -> dict[str, Any]:
    """The page's `layers`, which describe the maps, and its `frames`, which hold them."""
    layers = shown_layers(next(iter(results.values())), shown)
    bands = _COLOURS + sum(len(layer.bands) for layer in layers)
    most_cells = min(_MOST_CELLS, _MOST_MAP_VALUES // bands // len(mosaics))
    frames = [_sample(results, mosaic, shown, most_cells) for mosaic in mosaics]

    # All frames share their colours, so that a change of colour is a change on the ground.
    stretch = _stretch_limits(np.concatenate([frame.composite.reshape(-1, _COLOURS) for frame in frames]))
    return {
        "layers": {layer.name: _describe_layer(layer, frames) for layer in layers},
        "frames": [_pack_frame(results, frame, layers, stretch) for frame in frames],
    }


def _sample(results: Results, mosaic: Mosaic, shown: Shown, most_cells: int) -> _Frame:
    step = smallest_step(mosaic.rows, mosaic.columns, most_cells)
    if len(results) == 1:  # With a multiple of the composite's step, its cells are the same pixels as the maps'.
        kept_step = results[mosaic.tiles[0].name].inferred.preview_steps[1]
        step = kept_step * math.ceil(step / kept_step)

    def blank(bands: int) -> np.ndarray:
        return np.full((math.ceil(mosaic.rows / step), math.ceil(mosaic.columns / step), bands), np.nan, np.float32)

    frame = _Frame(mosaic, step, {}, blank(_COLOURS), blank(1))
    for number, tile in enumerate(mosaic.tiles):
        layered = results[tile.name]
        cells = cells_of(tile, step)
        own = {
            layer.name: thumbnail(layered, layer, cells.rows, cells.columns) for layer in shown_layers(layered, shown)
        }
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


def _describe_layer(layer: Layer, frames: list[_Frame]) -> dict[str, Any]:
    values = np.concatenate([frame.layers[layer.name].ravel() for frame in frames])
    return {
        "role": layer.role.value,
        "bands": layer.bands,
        "titles": layer.titles,
        "legend": layer.legend,
        "range": colour_range(layer, values),
    }


def _pack_frame(results: Results, frame: _Frame, layers: list[Layer], stretch: np.ndarray) -> dict[str, Any]:
    mosaic = frame.mosaic
    darkest, brightest = stretch
    colours = ((frame.composite - darkest) / np.maximum(brightest - darkest, 1e-6)).clip(0, 1) ** _GAMMA
    spectrum_values = _MOST_SPECTRUM_VALUES // len(results)
    return {
        "label": mosaic.label,
        "time": mosaic.moment and f"{mosaic.moment.isoformat()}Z",
        "grid": mosaic.grid,
        "rows": frame.composite.shape[0],
        "columns": frame.composite.shape[1],
        "step": frame.step,
        "isList": not results[mosaic.tiles[0].name].is_image,
        # Two digits hold a fraction to four decimals. Other quantities may have outliers, and get three.
        "layers": {
            layer.name: as_digits(frame.layers[layer.name], 2 if layer.limits == FRACTION else 3) for layer in layers
        },
        "composite": as_digits(colours, digits=1),
        "tileNumbers": as_digits(frame.tile_numbers, digits=1 if len(mosaic.tiles) == 1 else 3),
        "tiles": [_pack_tile(tile, results[tile.name], spectrum_values) for tile in mosaic.tiles],
    }


def _pack_tile(tile: Placement, layered: LayeredResult, spectrum_values: int) -> dict[str, Any]:
    wavelengths = layered.arrays.get("wavelengths")
    return tile._asdict() | {
        "wavelengths": None if wavelengths is None else wavelengths.astype(float).round(2),
        "bandsUsed": layered.arrays["bands_used"].astype(int),
        "pixelNames": layered.inferred.pixel_names,
        "spectra": packed_spectra(layered, spectrum_values),
    }

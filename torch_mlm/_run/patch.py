"""The largest patch of unexplained pixels, which is where a missing material is likeliest to be seen."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._map.maps import Maps

_FEWEST_PIXELS = 5  # Glints and a sensor's faults make smaller ones.
_MOST_CELLS = 1 << 22  # A larger image is searched at every few rows and columns.
_AVERAGED_ROWS = 8  # So many of the patch's rows are read again for its spectrum.


class Patch(NamedTuple):
    pixels: int
    top: int  # The first and last rows and columns that it reaches.
    bottom: int
    left: int
    right: int
    row: int  # The pixel that lies deepest within it.
    column: int
    spectrum: list[float | None]  # Its mean, with None in the unused bands.


def largest_patch(maps: Maps) -> Patch | None:
    from scipy import ndimage

    item = maps.item
    step = math.ceil(math.sqrt(item.rows * item.columns / _MOST_CELLS))
    unexplained = maps.arrays["unexplained"]
    flags = [unexplained[row * item.columns : (row + 1) * item.columns][::step] for row in range(0, item.rows, step)]
    labels, count = ndimage.label(np.array(flags), structure=np.ones((3, 3)))
    sizes = np.bincount(labels.ravel())[1:]
    if not count or sizes.max() < _FEWEST_PIXELS:
        return None

    inside = labels == sizes.argmax() + 1
    rows, columns = inside.nonzero()
    depths = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1][inside]
    deepest = np.flatnonzero(depths == depths.max())
    centre = deepest[len(deepest) // 2]
    rows, columns = rows * step, columns * step
    return Patch(
        pixels=len(rows) * step**2,
        top=int(rows.min()),
        bottom=int(rows.max()),
        left=int(columns.min()),
        right=int(columns.max()),
        row=int(rows[centre]),
        column=int(columns[centre]),
        spectrum=_mean_spectrum(maps, rows, columns),
    )


def _mean_spectrum(maps: Maps, rows: np.ndarray, columns: np.ndarray) -> list[Any]:
    distinct_rows = np.unique(rows)
    spectra = []
    for row in distinct_rows[:: math.ceil(len(distinct_rows) / _AVERAGED_ROWS)].tolist():
        tile = maps.item.read(range(row, row + 1))
        spectra.append(tile.X.numpy()[np.isin(np.flatnonzero(tile.valid), columns[rows == row])])
    spectrum = np.full(maps.item.shape[-1], None)
    spectrum[maps.item.encoding.used] = np.concatenate(spectra).mean(0, dtype=float)
    return spectrum.tolist()

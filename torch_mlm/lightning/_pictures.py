"""The figures that `LogPictures` logs. They take a snapshot whose pixels lie in one axis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mlm._common.geometry import match
from torch_mlm._export.plots import Map, draw_spectra, map_sheet, picture
from torch_mlm._methods.watch import Snapshot

_MOST_DRAWN = 17  # With P, that fills a sheet of 18 maps.
_PIXELS_PER_CELL = 3  # In the map of a sample. Then only one cell in twenty stays empty.


def draw_figures(snapshot: Snapshot, true_endmembers: Tensor | None) -> dict[str, Any]:
    """The spectra, and the maps if the snapshot has any, by their tags."""
    E = snapshot.endmembers
    shown = _most_abundant(snapshot)
    names = [f"endmember {row + 1}" for row in shown]
    dashed = None if true_endmembers is None else _partners(E, true_endmembers)[shown].numpy()
    figures = {"spectra": picture(7, 4)}
    draw_spectra(figures["spectra"].subplots(), E[shown].numpy(), names, None, dashed)
    if snapshot.abundances is not None:
        maps = dict(zip(names, snapshot.abundances.T[shown], strict=True))
        if snapshot.probability is not None:
            maps["P"] = snapshot.probability
        figures["maps"] = map_sheet([Map(name, _as_image(snapshot, values.numpy())) for name, values in maps.items()])
    return figures


def _most_abundant(snapshot: Snapshot) -> list[int]:
    m = len(snapshot.endmembers)
    if snapshot.abundances is None or m <= _MOST_DRAWN:
        return list(range(m))
    return sorted(snapshot.abundances.nanmean(0).topk(_MOST_DRAWN).indices.tolist())


def _partners(E: Tensor, true_endmembers: Tensor) -> Tensor:
    """The true spectrum of each row of E, or NaN where it has none."""
    ours, theirs = match(E, true_endmembers)
    partners = torch.full_like(E, torch.nan)
    partners[ours] = true_endmembers[theirs]
    return partners


def _as_image(snapshot: Snapshot, values: np.ndarray) -> np.ndarray:
    """One value to each of the snapshot's pixels, in its place. A sparse sample is averaged over larger cells."""
    assert snapshot.shape is not None
    count = math.prod(snapshot.shape)
    columns = snapshot.shape[-1] if len(snapshot.shape) > 1 else math.ceil(math.sqrt(count))
    inside = snapshot.index < count  # Of several cubes, the first is shown.
    row, column = np.divmod(snapshot.index[inside], columns)

    is_dense = 2 * len(row) > count
    cell_size = 1 if is_dense else math.ceil(math.sqrt(_PIXELS_PER_CELL * count / max(len(row), 1)))
    height = math.ceil(count / columns / cell_size)
    width = math.ceil(columns / cell_size)
    cells = row // cell_size * width + column // cell_size
    members = np.bincount(cells, minlength=height * width)
    totals = np.bincount(cells, values[inside], minlength=height * width)
    return (totals / np.where(members > 0, members, np.nan)).reshape(height, width)

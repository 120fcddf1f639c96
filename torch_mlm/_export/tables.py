"""A result's spectra, and the fractions of a list of pixels, as CSV files."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io.table import as_cell
from .layers import Layer, LayeredResult

_LONGEST_TABLE = 1_000_000  # Rows that a spreadsheet opens.
_ROWS_AT_ONCE = 4096


def write_endmembers(layered: LayeredResult, path: Path) -> None:
    labels = {"name": layered.result.names}
    if layered.result.classes:
        labels["class"] = layered.result.classes
    _write_library(path, layered, labels, layered.arrays["endmembers"])


def write_patch(layered: LayeredResult, path: Path) -> None:
    """The mean spectrum of the largest unexplained patch, if there is one, in the endmembers' columns."""
    patch = layered.inferred.unexplained_patch
    if patch:
        labels = {"name": ["unexplained"]}
        if layered.result.classes:
            labels["class"] = ["unexplained"]
        _write_library(path, layered, labels, np.array([patch.spectrum], float))


def _write_library(path: Path, layered: LayeredResult, labels: dict[str, list[str]], spectra: np.ndarray) -> None:
    """Spectra on the result's bands, after their columns of labels, as a later run can read them."""
    used = layered.arrays["bands_used"]
    if "wavelengths" in layered.arrays:
        bands = layered.arrays["wavelengths"].tolist()
    else:
        bands = [f"band {number}" for number in range(1, len(used) + 1)]
    values = np.where(used, spectra, np.nan).tolist()
    rows = ([*own_labels, *spectrum] for *own_labels, spectrum in zip(*labels.values(), values, strict=True))
    write_csv(path, [*labels, *bands], rows)


def write_pixels(layered: LayeredResult, path: Path) -> None:
    """A row for each pixel of a list, with a column for each band of each layer. A very long list gets no table."""
    if layered.rows > _LONGEST_TABLE:
        return
    titles = [_column_title(layer, band) for layer in layered.layers.values() for band in layer.bands]
    write_csv(path, ["spectrum", *titles], _pixel_rows(layered))


def _column_title(layer: Layer, band: str) -> str:
    """A band whose name does not say which map it is of gets the map's name before it."""
    first_word = band.replace(":", " ").partition(" ")[0]
    names_its_map = first_word in (layer.name, layer.name.removesuffix("_interval"))
    return band if layer.name == "abundances" or names_its_map else f"{layer.name}: {band}"


def _pixel_rows(layered: LayeredResult) -> Iterator[list[Any]]:
    names = layered.inferred.pixel_names or range(1, layered.rows + 1)
    for start in range(0, layered.rows, _ROWS_AT_ONCE):
        pixels = slice(start, start + _ROWS_AT_ONCE)
        block = np.concatenate([layer.read(pixels) for layer in layered.layers.values()], 1).astype(np.float32)
        for name, values in zip(names[pixels], block, strict=True):
            yield [name, *values]


def write_csv(path: Path, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    def as_cells(row: Iterable[object]) -> list[object]:
        return [as_cell(value) if isinstance(value, str) else value for value in row]

    # With a byte-order mark, Excel reads names that are not ASCII.
    with open(path, "w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(as_cells(header))
        writer.writerows(map(as_cells, rows))

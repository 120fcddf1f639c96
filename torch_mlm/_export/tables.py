"""Tables: a result's spectra and its list of pixels as CSV files, and any rows as such a file or as text."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io.table import as_cell
from .._results.manifest import Table
from .layers import Layer, LayeredResult

_LONGEST_TABLE = 1_000_000  # Rows that a spreadsheet opens.
_ROWS_AT_ONCE = 4096


def write_endmembers(layered: LayeredResult, path: Path) -> None:
    labels = {"name": layered.result.names}
    if layered.result.classes:
        labels["class"] = layered.result.classes
    _write_library(path, layered, labels, layered.arrays["endmembers"])


def write_unexplained(layered: LayeredResult, path: Path) -> None:
    """The mean spectrum of the largest unexplained patch, or else of all such pixels, in the endmembers' columns."""
    patch, scattered = layered.inferred.unexplained_patch, layered.inferred.unexplained_pixels
    if spectrum := patch.spectrum if patch else scattered and scattered.mean_spectrum:
        labels = {"name": ["unexplained"]}
        if layered.result.classes:
            labels["class"] = ["unexplained"]
        _write_library(path, layered, labels, np.array([spectrum], float))


def _write_library(path: Path, layered: LayeredResult, labels: dict[str, list[str]], spectra: np.ndarray) -> None:
    """Spectra on the result's bands, after their columns of labels, as a later run can read them."""
    used = layered.arrays["bands_used"]
    if "wavelengths" in layered.arrays:
        bands = layered.arrays["wavelengths"].tolist()
    else:
        bands = [f"band {number}" for number in range(1, len(used) + 1)]
    values = np.where(used, spectra, np.nan).tolist()
    rows = ([*own_labels, *spectrum] for *own_labels, spectrum in zip(*labels.values(), values, strict=True))
    _write_csv(path, [*labels, *bands], rows)


def write_pixels(layered: LayeredResult, path: Path) -> None:
    """A row for each pixel of a list, with a column for each band of each layer. A very long list gets no table."""
    if layered.rows > _LONGEST_TABLE:
        return
    titles = [_column_title(layer, band) for layer in layered.layers.values() for band in layer.bands]
    _write_csv(path, ["spectrum", *titles], _pixel_rows(layered))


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


def _write_csv(path: Path, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    def as_cells(row: Iterable[object]) -> list[object]:
        return [as_cell(value) if isinstance(value, str) else value for value in row]

    # With a byte-order mark, Excel reads names that are not ASCII.
    with open(path, "w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(as_cells(header))
        writer.writerows(map(as_cells, rows))


def write_records(path: Path, rows: Table) -> None:
    """NaN is left blank."""
    _write_csv(path, rows[0], ([value if value == value else None for value in row.values()] for row in rows))


def as_text_table(rows: Table) -> str:
    """For a terminal. The first row's keys are the titles. The first column is set left, and the others right."""

    def cell(value: object) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), *(list(map(cell, row.values())) for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join("  " + "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines)

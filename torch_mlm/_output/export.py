"""A result as files that other programs open: GeoTIFF or ENVI maps, and CSV."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io.table import as_cell
from .._layers import Layer, layers
from .._result import Result

_LONGEST_TABLE = 1_000_000  # Rows that a spreadsheet opens.


def export(result: Result, maps: dict[str, Any], folder: Path, format: str) -> None:
    _write_spectra(result, folder / "endmembers.csv")
    shape = result._array("rmse").shape
    if len(shape) >= 2:
        from .raster import write_raster  # It loads GDAL.

        for layer in layers(result, maps):
            write_raster(result, layer, folder / f"{layer.name}.{'img' if format == 'envi' else 'tif'}")
    elif np.prod(shape) <= _LONGEST_TABLE:
        _write_table(result, layers(result, maps), folder / "abundances.csv")


def _write_csv(path: Path, rows: Iterator[list[Any]] | list[list[Any]]) -> None:
    # With a byte-order mark, Excel reads names that are not ASCII.
    with open(path, "w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows([as_cell(v) if isinstance(v, str) else v for v in row] for row in rows)


def _write_spectra(result: Result, path: Path) -> None:
    E, used, wavelengths = (result._array(name) for name in ("endmembers", "bands_used", "wavelengths"))
    labels = {"name": result.names} | ({"class": result.classes} if result.classes else {})
    header = [f"band {j + 1}" for j in range(len(used))] if wavelengths is None else wavelengths.tolist()
    rows = [[*labels, *header]]
    for k, spectrum in enumerate(E.tolist()):
        values = [value if is_used else float("nan") for value, is_used in zip(spectrum, used, strict=True)]
        rows.append([*(column[k] for column in labels.values()), *values])
    _write_csv(path, rows)


def _is_own(band: str, layer: Layer) -> bool:
    return re.split(":| ", band)[0] in (layer.name, layer.name.removesuffix("_interval"))


def _write_table(result: Result, found: list[Layer], path: Path) -> None:
    """For a list of spectra, which has no image."""
    count = int(np.prod(result._array("rmse").shape))
    names = result.record["inferred"].get("pixel_names") or range(1, count + 1)

    def rows() -> Iterator[list[Any]]:
        # A band whose name does not say which map it is of gets the map's name before it.
        titles = (
            band if layer.name == "abundances" or _is_own(band, layer) else f"{layer.name}: {band}"
            for layer in found
            for band in layer.bands
        )
        yield ["spectrum", *titles]
        for start in range(0, count, 4096):
            block = np.concatenate([layer.read(slice(start, start + 4096)) for layer in found], 1).astype(np.float32)
            yield from ([name, *values] for name, values in zip(names[start : start + 4096], block, strict=True))

    _write_csv(path, rows())

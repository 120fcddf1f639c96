"""A result as files that other programs open: GeoTIFF or ENVI maps, and CSV."""

import csv
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io.table import as_cell
from .._layers import MANY, Layer, layers
from .._result import Result

_BLOCK = 1 << 20  # Values written at once.
_LONGEST_TABLE = 1_000_000  # Rows that a spreadsheet opens.


def export(result: Result, maps: dict[str, Any], folder: Path, format: str) -> None:
    _write_spectra(result, folder / "endmembers.csv")
    shape = result._array("rmse").shape
    if len(shape) >= 2:
        for layer in layers(result, maps):
            _write_raster(result, layer, folder / f"{layer.name}.{'img' if format == 'envi' else 'tif'}")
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


def _blocks(result: Result, layer: Layer, lookup: np.ndarray | None) -> Iterator[np.ndarray]:
    """Runs of the map's rows, as (bands, rows, columns)."""
    shape = result._array("rmse").shape
    columns = shape[-1]
    height, width = (int(np.prod(shape[:-1])), columns) if lookup is None else lookup.shape[1:]
    step = max(1, _BLOCK // (width * len(layer.bands)))
    for start in range(0, height, step):
        if lookup is None:
            block = layer.read(slice(start * columns, (start + step) * columns))
        else:
            row, column = lookup[:, start : start + step].reshape(2, -1).astype(np.int64) - 1
            seen, block = (row >= 0) & (column >= 0), np.full((len(row), len(layer.bands)), np.nan)
            if seen.any():
                index = (row * columns + column)[seen]
                block[seen] = layer.read(slice(index.min(), index.max() + 1))[index - index.min()]
        yield np.ascontiguousarray(block.T, np.float32).reshape(len(layer.bands), -1, width)


def _write_raster(result: Result, layer: Layer, path: Path) -> None:
    import rasterio
    from rasterio.windows import Window

    from .._io.cubes.gdal import gdal

    place, lookup, shape = result.record["inferred"], result._extras.get("lookup"), result._array("rmse").shape
    height, width = (int(np.prod(shape[:-1])), shape[-1]) if lookup is None else lookup.shape[1:]
    envi = path.suffix == ".img"
    profile: dict[str, Any] = (
        {"driver": "ENVI"} if envi else {"driver": "GTiff", "BIGTIFF": "IF_SAFER", "photometric": "MINISBLACK"}
    )
    if not envi and len(layer.bands) > MANY:  # Such maps are mostly zeros.
        profile |= {"compress": "deflate", "zlevel": "1"}
    if place.get("gcps"):
        profile["gcps"] = [rasterio.control.GroundControlPoint(*point) for point in place["gcps"]]
    if place["transform"]:
        profile["transform"] = rasterio.Affine.from_gdal(*place["transform"])
    size = {"height": height, "width": width, "count": len(layer.bands), "dtype": "float32", "nodata": np.nan}
    windows, written, found = list[Any](), 0, 0
    for stale in (path, path.with_suffix(".hdr")):
        stale.unlink(missing_ok=True)
    try:
        with gdal(GDAL_PAM_ENABLED=False):
            with rasterio.open(path.resolve(), "w", crs=place["crs"], **size, **profile) as file:
                # In an ENVI header, commas and braces would split a name.
                file.descriptions = [re.sub("[,{}]", ";", name) if envi else name for name in layer.bands]
                for block in _blocks(result, layer, lookup):
                    windows.append(Window(0, sum(window.height for window in windows), width, block.shape[1]))
                    file.write(block, window=windows[-1])
                    written = zlib.crc32(np.nan_to_num(block, nan=-1).tobytes(), written)
            # GDAL does not report a full disk when it closes a file.
            with rasterio.open(path.resolve()) as file:
                for window in windows:
                    found = zlib.crc32(np.nan_to_num(file.read(window=window), nan=-1).tobytes(), found)
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError, SystemError) as error:
        raise OSError(f"{path} could not be written, perhaps for a full disk ({error}).") from None
    if found != written:
        raise OSError(f"{path} could not be written whole, perhaps for a full disk.")

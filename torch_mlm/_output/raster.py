"""One of a result's maps as a GeoTIFF or an ENVI file, checked after it is written."""

import re
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from .._io.cubes.gdal import gdal
from .._layers import MANY, Layer
from .._result import Result

_BLOCK = 1 << 20  # Values written at once.
_MOST_DIRECT = 1000  # Each of rasterio's reads and writes takes time by the square of the number of bands.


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


def _digest(block: np.ndarray, before: int) -> int:
    return zlib.crc32(np.nan_to_num(block, nan=-1).tobytes(), before)


def _describe(file: Any, place: dict[str, Any], bands: list[str]) -> None:
    # In an ENVI header, commas and braces would split a name.
    file.descriptions = [re.sub("[,{}]", ";", name) if file.driver == "ENVI" else name for name in bands]
    file.nodata = np.nan
    if place.get("gcps"):
        file.gcps = (
            [rasterio.control.GroundControlPoint(*point) for point in place["gcps"]],
            place["crs"] or rasterio.CRS(),
        )
    elif place["crs"]:
        file.crs = place["crs"]
    if place["transform"]:
        file.transform = rasterio.Affine.from_gdal(*place["transform"])


def _write_directly(
    path: Path, blocks: Iterator[np.ndarray], size: dict[str, int], options: dict[str, Any], *about: Any
) -> bool:
    windows, written, found = list[Any](), 0, 0
    with rasterio.open(path, "w", dtype="float32", **size, **options) as file:
        _describe(file, *about)
        for block in blocks:
            windows.append(Window(0, sum(window.height for window in windows), size["width"], block.shape[1]))
            file.write(block, window=windows[-1])
            written = _digest(block, written)
    with rasterio.open(path) as file:
        for window in windows:
            found = _digest(file.read(window=window), found)
    return found == written


def _write_by_copy(
    path: Path, blocks: Iterator[np.ndarray], size: dict[str, int], options: dict[str, Any], *about: Any
) -> bool:
    """GDAL converts a plain file, and converts it back for the check."""
    written = found = 0
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with open(plain := Path(folder, "plain.img"), "wb") as file:
            for block in blocks:
                file.write((values := block.transpose(1, 2, 0)).tobytes())
                written = _digest(values, written)
        header = (
            "ENVI\nsamples = {width}\nlines = {height}\nbands = {count}\ndata type = 4\ninterleave = bip\nbyte "
            "order = 0\n"
        )
        plain.with_suffix(".hdr").write_text(header.format(**size))
        rasterio.shutil.copy(plain, path, **options)
        with rasterio.open(path, "r+") as copy:
            _describe(copy, *about)
        rasterio.shutil.copy(path, plain, driver="ENVI", interleave="bip")
        with open(plain, "rb") as back:
            while data := back.read(4 * _BLOCK):
                found = _digest(np.frombuffer(data, np.float32), found)
    return found == written


def write_raster(result: Result, layer: Layer, path: Path) -> None:
    lookup, shape = result._extras.get("lookup"), result._array("rmse").shape
    height, width = (int(np.prod(shape[:-1])), shape[-1]) if lookup is None else lookup.shape[1:]
    size, options = {"height": height, "width": width, "count": len(layer.bands)}, {"driver": "ENVI"}
    if path.suffix == ".tif":
        options = {"driver": "GTiff", "BIGTIFF": "IF_SAFER", "photometric": "MINISBLACK"}
        options |= {"compress": "deflate", "zlevel": "1"} if len(layer.bands) > MANY else {}  # Those are mostly zeros.
    for stale in (path, path.with_suffix(".hdr")):
        stale.unlink(missing_ok=True)
    write = _write_directly if len(layer.bands) <= _MOST_DIRECT else _write_by_copy
    try:
        with gdal(GDAL_PAM_ENABLED=False):
            whole = write(
                path.resolve(), _blocks(result, layer, lookup), size, options, result.record["inferred"], layer.bands
            )
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError, SystemError) as error:
        raise OSError(f"{path} could not be written, perhaps for a full disk ({error}).") from None
    if not whole:  # GDAL does not report a full disk when it closes a file.
        raise OSError(f"{path} could not be written whole, perhaps for a full disk.")

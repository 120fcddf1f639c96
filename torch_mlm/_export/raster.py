"""A layer as a GeoTIFF or an ENVI file, and a mosaic of such files as a VRT, which GDAL and QGIS open as one image.

GDAL does not report a full disk when it closes a file, so each file is read back and compared with what was written.
"""

import colorsys
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError  # GDAL's own errors have no public name.
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from .._io.cubes.gdal import gdal
from .._io.places.mosaics import mosaic_of, mosaics_of
from .layers import MANY, STRIP_VALUES, Layer, LayeredResult, ground_size, strips
from .layouts import Layout, Placement, layouts_of

_NO_CLASS = 255  # The value of a masked pixel.
_UNCLASSIFIED = (200, 200, 200, 255)
_GOLDEN_SECTION = 0.618  # Hues that are this far apart stay distinct for longest.

_MOST_DIRECT_BANDS = 1000  # Each of rasterio's reads and writes takes time by the square of the number of bands.
_PLAIN_HEADER = """ENVI
samples = {columns}
lines = {rows}
bands = {bands}
data type = 4
interleave = bip
byte order = 0
"""


def _colours_of(names: list[str]) -> list[tuple[int, ...]]:
    """Red, green, blue and opacity. The first name is that of the unclassified pixels."""
    hues = [number * _GOLDEN_SECTION % 1 for number in range(len(names) - 1)]
    return [
        _UNCLASSIFIED,
        *((*(round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.75, 0.85)), 255) for hue in hues),
    ]


def _add_legend(band: Element, names: list[str]) -> None:
    categories = SubElement(band, "CategoryNames")
    table = SubElement(band, "ColorTable")
    for name, colour in zip(names, _colours_of(names), strict=True):
        SubElement(categories, "Category").text = name
        SubElement(table, "Entry", {f"c{number}": str(part) for number, part in enumerate(colour, 1)})


def _write_sidecar(raster: Path, names: list[str]) -> None:
    """A GeoTIFF itself has no place for the names."""
    dataset = Element("PAMDataset")
    _add_legend(SubElement(dataset, "PAMRasterBand", band="1"), names)
    ElementTree(dataset).write(f"{raster}.aux.xml", "utf-8")


class _Checksum:
    """Of values in the order in which they are added. All NaNs count alike, whatever their bits."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, values: np.ndarray) -> None:
        self.value = zlib.crc32(np.nan_to_num(values, nan=-1).tobytes(), self.value)


def write_raster(layered: LayeredResult, layer: Layer, path: Path, driver: str) -> None:
    for stale in (path, path.with_suffix(".hdr")):  # A resumed run finds what its crash left.
        stale.unlink(missing_ok=True)
    write = _write_directly if len(layer.bands) <= _MOST_DIRECT_BANDS else _write_by_copy
    try:
        with gdal(GDAL_PAM_ENABLED=False):
            is_whole = write(layered, layer, path.resolve(), _creation_options(driver, layer))
    except (rasterio.errors.RasterioError, CPLE_BaseError, SystemError) as error:
        raise OSError(f"{path} could not be written, perhaps for a full disk ({error}).") from None
    if not is_whole:
        raise OSError(f"{path} could not be written whole, perhaps for a full disk.")
    if driver == "ENVI":  # GDAL describes the file by its whole path, which is nobody else's business.
        header = path.with_suffix(".hdr")
        header.write_bytes(header.read_bytes().replace(os.fsencode(path.resolve()), os.fsencode(path.name)))
    if layer.legend:
        _write_sidecar(path, layer.legend)


def _creation_options(driver: str, layer: Layer) -> dict[str, str]:
    options = {"driver": driver}
    if driver == "GTiff":
        options |= {"BIGTIFF": "IF_SAFER", "photometric": "PALETTE" if layer.legend else "MINISBLACK"}
        if len(layer.bands) > MANY:  # A large library's maps are mostly zeros.
            options |= {"compress": "deflate", "zlevel": "1"}
    return options


def _write_directly(layered: LayeredResult, layer: Layer, path: Path, options: dict[str, str]) -> bool:
    """Returns whether the file reads back whole."""
    rows, columns = ground_size(layered)
    written = _Checksum()
    windows = []
    with rasterio.open(
        path,
        "w",
        width=columns,
        height=rows,
        count=len(layer.bands),
        dtype="uint8" if layer.legend else "float32",
        **options,
    ) as file:
        _describe(file, layered, layer)
        for strip in strips(layered, layer):
            window = Window(0, strip.top, columns, strip.values.shape[1])
            values = np.nan_to_num(strip.values, nan=_NO_CLASS).astype(np.uint8) if layer.legend else strip.values
            file.write(values, window=window)
            written.add(values)
            windows.append(window)

    found = _Checksum()
    with rasterio.open(path) as file:
        for window in windows:
            found.add(file.read(window=window))
    return found.value == written.value


def _write_by_copy(layered: LayeredResult, layer: Layer, path: Path, options: dict[str, str]) -> bool:
    """GDAL converts a plain file, and converts it back. Returns whether that gives the same values."""
    rows, columns = ground_size(layered)
    written = _Checksum()
    found = _Checksum()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        plain = Path(folder, "plain.img")
        plain.with_suffix(".hdr").write_text(_PLAIN_HEADER.format(rows=rows, columns=columns, bands=len(layer.bands)))
        with open(plain, "wb") as file:
            for strip in strips(layered, layer):
                by_pixel = strip.values.transpose(1, 2, 0)
                file.write(by_pixel.tobytes())
                written.add(by_pixel)

        rasterio.shutil.copy(plain, path, **options)
        with rasterio.open(path, "r+") as copy:
            _describe(copy, layered, layer)

        rasterio.shutil.copy(path, plain, driver="ENVI", interleave="bip")
        with open(plain, "rb") as back:
            while (values := np.fromfile(back, np.float32, STRIP_VALUES)).size:
                found.add(values)
    return found.value == written.value


def _describe(file: Any, layered: LayeredResult, layer: Layer) -> None:
    """Give an open file its bands' names, its no-data value and its place on the map."""
    names = layer.bands
    if file.driver == "ENVI":  # In its header, commas and braces would split a name.
        names = [re.sub("[,{}]", ";", name) for name in names]
    file.descriptions = names
    file.nodata = _NO_CLASS if layer.legend else np.nan
    if layer.legend and file.driver == "GTiff":
        file.write_colormap(1, dict(enumerate(_colours_of(layer.legend))))

    place = layered.inferred
    if place.gcps:
        file.gcps = ([GroundControlPoint(*point) for point in place.gcps], place.crs or rasterio.CRS())
    elif place.crs:
        file.crs = place.crs
    if place.transform:
        file.transform = rasterio.Affine.from_gdal(*place.transform)


def write_mosaics(results: dict[str, LayeredResult], root: Path, suffix: str, as_one: bool) -> None:
    """The results' maps are files with this suffix, in the folders of `root` by which the results are named."""
    grids = [layered.result.grid(folder) for folder, layered in results.items()]
    for layout in layouts_of([mosaic_of("", grids)] if as_one else mosaics_of(grids)):
        if len(layout.tiles) == 1:
            continue
        for layer in results[layout.tiles[0].name].layers.values():
            name = "_".join([layer.name, *re.split("[ /:]", layout.label)]).rstrip("_")
            document = _dataset(layout, layer, suffix)
            indent(document)
            ElementTree(document).write(root / f"{name}.vrt", "utf-8")


def _dataset(layout: Layout, layer: Layer, suffix: str) -> Element:
    assert layout.transform is not None
    dataset = Element("VRTDataset", rasterXSize=str(layout.columns), rasterYSize=str(layout.rows))
    SubElement(dataset, "SRS").text = layout.crs
    SubElement(dataset, "GeoTransform").text = ", ".join(map(repr, layout.transform))
    nodata = str(_NO_CLASS) if layer.legend else "nan"
    for number, name in enumerate(layer.bands, 1):
        band = SubElement(dataset, "VRTRasterBand", dataType="Byte" if layer.legend else "Float32", band=str(number))
        SubElement(band, "Description").text = name
        SubElement(band, "NoDataValue").text = nodata
        if layer.legend:
            SubElement(band, "ColorInterp").text = "Palette"
            _add_legend(band, layer.legend)
        band.extend([_source(tile, f"{tile.name}/{layer.name}{suffix}", number, nodata) for tile in layout.tiles])
    return dataset


def _source(tile: Placement, path: str, band: int, nodata: str) -> Element:
    """A later source covers an earlier one, except where it is masked."""
    source = Element("ComplexSource")
    SubElement(source, "SourceFilename", relativeToVRT="1").text = path
    SubElement(source, "SourceBand").text = str(band)
    source.append(_rectangle("SrcRect", 0, 0, tile.columns, tile.rows))
    source.append(_rectangle("DstRect", tile.left, tile.top, tile.width, tile.height))
    SubElement(source, "NODATA").text = nodata
    return source


def _rectangle(tag: str, left: float, top: float, width: float, height: float) -> Element:
    return Element(tag, xOff=str(left), yOff=str(top), xSize=str(width), ySize=str(height))

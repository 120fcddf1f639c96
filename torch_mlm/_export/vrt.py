"""A mosaic of each map of several tiles, as a VRT: a small XML file that GDAL and QGIS open as one image."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from .layers import Layer, LayeredResult
from .mosaics import Footprint, Mosaic, Placement, arrange
from .raster import NO_CLASS, add_legend
from .strips import ground_size


def write_mosaics(results: dict[str, LayeredResult], root: Path, suffix: str) -> None:
    """The results' maps are files with this suffix, in the folders of `root` by which the results are named."""
    footprints = [Footprint.of(folder, layered.inferred, ground_size(layered)) for folder, layered in results.items()]
    for mosaic in arrange(footprints):
        if len(mosaic.tiles) == 1:
            continue
        for layer in results[mosaic.tiles[0].name].layers.values():
            name = "_".join([layer.name, *re.split("[ /]", mosaic.label)]).rstrip("_")
            document = _dataset(mosaic, layer, suffix)
            indent(document)
            ElementTree(document).write(root / f"{name}.vrt", "utf-8")


def _dataset(mosaic: Mosaic, layer: Layer, suffix: str) -> Element:
    assert mosaic.transform is not None
    dataset = Element("VRTDataset", rasterXSize=str(mosaic.columns), rasterYSize=str(mosaic.rows))
    SubElement(dataset, "SRS").text = mosaic.crs
    SubElement(dataset, "GeoTransform").text = ", ".join(map(repr, mosaic.transform))
    nodata = str(NO_CLASS) if layer.legend else "nan"
    for number, name in enumerate(layer.bands, 1):
        band = SubElement(dataset, "VRTRasterBand", dataType="Byte" if layer.legend else "Float32", band=str(number))
        SubElement(band, "Description").text = name
        SubElement(band, "NoDataValue").text = nodata
        if layer.legend:
            SubElement(band, "ColorInterp").text = "Palette"
            add_legend(band, layer.legend)
        band.extend([_source(tile, f"{tile.name}/{layer.name}{suffix}", number, nodata) for tile in mosaic.tiles])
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

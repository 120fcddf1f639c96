"""A map of classes has a colour and a name for each, as GDAL stores them and QGIS shows them."""

import colorsys
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

NO_CLASS = 255  # The value of a masked pixel.
_UNCLASSIFIED = (200, 200, 200, 255)
_GOLDEN_SECTION = 0.618  # Hues that are this far apart stay distinct for longest.


def colours_of(names: list[str]) -> list[tuple[int, ...]]:
    """Red, green, blue and opacity. The first name is that of the unclassified pixels."""
    hues = [number * _GOLDEN_SECTION % 1 for number in range(len(names) - 1)]
    return [
        _UNCLASSIFIED,
        *((*(round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.75, 0.85)), 255) for hue in hues),
    ]


def add_legend(band: Element, names: list[str]) -> None:
    categories = SubElement(band, "CategoryNames")
    table = SubElement(band, "ColorTable")
    for name, colour in zip(names, colours_of(names), strict=True):
        SubElement(categories, "Category").text = name
        SubElement(table, "Entry", {f"c{number}": str(part) for number, part in enumerate(colour, 1)})


def write_sidecar(raster: Path, names: list[str]) -> None:
    """A GeoTIFF itself has no place for the names."""
    dataset = Element("PAMDataset")
    add_legend(SubElement(dataset, "PAMRasterBand", band="1"), names)
    ElementTree(dataset).write(f"{raster}.aux.xml", "utf-8")

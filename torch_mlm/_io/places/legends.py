"""The names that a raster's file gives to its class codes."""

from pathlib import Path
from xml.etree import ElementTree


def read_legend(path: Path) -> dict[int, str]:
    """From GDAL's category names, which are also ENVI's class names, or from an attribute table. It may be empty."""
    import rasterio.shutil
    from rasterio.errors import RasterioIOError

    from ..cubes.gdal import gdal

    # rasterio has no call for either, but GDAL lists both when it describes a file as a VRT.
    try:
        with gdal(), rasterio.open(path.resolve()) as file, rasterio.MemoryFile(ext=".vrt") as memory:
            rasterio.shutil.copy(file, memory.name, driver="VRT")
            described = ElementTree.fromstring(memory.read())
    except RasterioIOError:  # One of our own readers opened it.
        return {}
    categories = {code: item.text for code, item in enumerate(described.iter("Category")) if item.text}
    return categories or _from_attributes(described)


def _from_attributes(described: ElementTree.Element) -> dict[int, str]:
    """The first column of text names the codes in the column Value, or else the rows' numbers."""
    gdal_string = "2"
    fields = list(described.iter("FieldDefn"))
    titles = [field.findtext("Name", "").lower() for field in fields]
    types = [field.findtext("Type") for field in fields]
    if gdal_string not in types:
        return {}
    legend = {}
    for number, row in enumerate(described.iter("Row")):
        cells = [cell.text or "" for cell in row]
        code = int(float(cells[titles.index("value")])) if "value" in titles else number
        legend[code] = cells[types.index(gdal_string)]
    return {code: name for code, name in legend.items() if name}

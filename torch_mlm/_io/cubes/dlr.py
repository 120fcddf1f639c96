"""EnMAP and DESIS, as a product's folder, its METADATA.XML or its SPECTRAL_IMAGE."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..cube import Cube, CubeFormat
from ..quality import clear_where_zero
from ..quantity import Quantity
from ..reading import Choices
from ..source import File, date_in
from .envi import ENVI
from .gdal import GDAL
from .product import Files, FlagFile, choose_product, elements, group_files, numbers_in, read_xml, with_flag_files

# The files of cloud flags, with their bands that count. DESIS's are shadow, cloud over land and cloud over water.
_FLAG_LAYERS = {
    "QL_QUALITY_CLOUD": (1,),
    "QL_QUALITY_CLOUDSHADOW": (1,),
    "QL_QUALITY_CLOUD_SHADOW": (1,),
    "QL_QUALITY_CIRRUS": (1,),
    "QL_QUALITY-2": (1, 6, 7),
}
_LAYERS = rf"METADATA(?=\.xml)|SPECTRAL_IMAGE(?!.*\.xml)|{'|'.join(_FLAG_LAYERS)}"
_FILES = rf"(?P<product>.*?)[-_]?(?P<layer>{_LAYERS})(?:_COG)?\.(?:xml|tiff?|jp2|bsq|bil|bip)"
# The fields of a `Cube`, with the tags that EnMAP and DESIS give them.
_BAND_TAGS = {
    "wavelengths": ("wavelengthcenterofband",),
    "widths": ("fwhmofband", "wavelengthwidthofband"),
    "gain": ("gainofband",),
    "offset": ("offsetofband",),
}
_BACKGROUND = -32768


def _products(folder: Path) -> dict[str, Files]:
    found = group_files(folder.iterdir(), _FILES)
    return {name: files for name, files in found.items() if "SPECTRAL_IMAGE" in files}


def _claims(file: File) -> bool:
    """An image without its metadata is left to the readers of GeoTIFF and ENVI."""
    if file.is_folder:
        return bool(_products(file.path))
    if not re.fullmatch(_FILES, file.path.name, re.IGNORECASE):
        return False
    return any(
        "METADATA" in files and file.path.name in (files["METADATA"].name, files["SPECTRAL_IMAGE"].name)
        for files in _products(file.folder).values()
    )


def _read(file: File, choices: Choices) -> Cube:
    found = _products(file.folder)
    name = choose_product(found, file, choices)
    files = found[name]
    image = File(files["SPECTRAL_IMAGE"])
    cube = (ENVI if ENVI.claims(image) else GDAL).read(image, choices)
    if "METADATA" in files:
        cube = replace(cube, files=(files["METADATA"],), **_band_lists(files["METADATA"]))

    mission = "DESIS" if "DESIS" in name.upper() else "EnMAP"
    cube = replace(cube, format=f"{mission}, {cube.format}", date=date_in(name))
    if re.search("L1[BC]", name):
        cube.quantity = Quantity.RADIANCE
    if cube.dtype.kind == "i":
        cube.nodata = (*cube.nodata, _BACKGROUND)

    flags = [FlagFile(files[layer], clear_where_zero, bands) for layer, bands in _FLAG_LAYERS.items() if layer in files]
    if not flags:
        cube.remarks.note("No file of cloud flags is beside the image, so clouds are not masked.")
        return cube
    return with_flag_files(cube, flags)


def _band_lists(metadata: Path) -> dict[str, Any]:
    groups = elements(read_xml(metadata), "bandcharacterisation")
    lists = {field: numbers_in(groups[0], *tags) for field, tags in _BAND_TAGS.items()} if groups else {}
    return {field: np.array(values) for field, values in lists.items() if values}


DLR = CubeFormat(_claims, _read, products=_products)

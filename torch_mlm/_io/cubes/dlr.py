"""EnMAP and DESIS, as a product's folder, its METADATA.XML or its SPECTRAL_IMAGE."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..cube import Choices, Cube
from ..source import File
from . import envi

TAKES = ()
_KINDS = r"METADATA(?=\.xml)|SPECTRAL_IMAGE(?!.*\.xml)|QL_QUALITY_(?:CLOUD|CLOUD_?SHADOW|CIRRUS)"
_FILES = rf"(.*?)[-_]?({_KINDS})(?:_COG)?\.(?:xml|tiff?|jp2|bsq|bil|bip)"
_FIELDS = {
    "wavelengths": ("wavelengthcenterofband",),
    "widths": ("fwhmofband", "wavelengthwidthofband"),
    "gain": ("gainofband",),
    "offset": ("offsetofband",),
}


def claims(file: File) -> bool:
    def kinds(paths: Any) -> set[str]:
        return {found[2].upper() for path in paths if (found := re.fullmatch(_FILES, path.name, re.IGNORECASE))}

    if file.is_folder or "METADATA" in kinds([file.path]):
        return "SPECTRAL_IMAGE" in kinds(file.folder.iterdir())
    prefix = file.path.name.upper().partition("SPECTRAL_IMAGE")[0]
    siblings = (path for path in file.folder.iterdir() if path.name.upper().startswith(prefix))
    return "SPECTRAL_IMAGE" in kinds([file.path]) and "METADATA" in kinds(siblings)


def _described(cube: Cube, metadata: Path) -> Cube:
    from .stack import elements, read_xml

    groups, facts = elements(read_xml(metadata), "bandcharacterisation"), dict[str, Any]()
    for name, tags in _FIELDS.items():
        if values := [float(item.text) for group in groups[:1] for item in elements(group, *tags)]:
            facts[name] = np.array(values)
    return replace(cube, files=(metadata,), **facts)


def read(file: File, choices: Choices) -> Cube:
    from . import gdal
    from .stack import product_files, with_flags

    files = product_files(file, _FILES, file.folder.iterdir())
    image = File(files["SPECTRAL_IMAGE"])
    cube = (envi if envi.claims(image) else gdal).read(image, choices)
    cube = _described(cube, files["METADATA"]) if "METADATA" in files else cube
    cube.format = f"{'DESIS' if 'DESIS' in image.path.name.upper() else 'EnMAP'}, {cube.format}"
    cube.units = "radiance" if re.search("L1[BC]", image.path.name) else cube.units
    cube.nodata = (*cube.nodata, -32768) if cube.dtype.kind == "i" else cube.nodata
    flags = {path: np.logical_not for name, path in files.items() if name.startswith("QL_")}
    return with_flags(cube, dict(flags)) if flags else cube

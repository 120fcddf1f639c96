"""Landsat Collection 2 level 2, as its folder or its MTL file."""

import re

import numpy as np

from ..cube import Choices, Cube
from ..sensors import LANDSAT_GAIN, LANDSAT_OFFSET, sensor_key
from ..source import File
from ..text import decode

TAKES = ()
_FILES = r"(L[COET]0\d_.+?)_(?:SR_)?((?<=_SR_)B\d|QA_PIXEL|MTL)\.(?:tiff?|txt|xml|json)"
_HIDDEN = 0b11111  # Fill, dilated cloud, cirrus, cloud and cloud shadow.


def claims(file: File) -> bool:
    if file.is_folder:
        return any(re.fullmatch(_FILES, path.name, re.IGNORECASE) for path in file.path.iterdir())
    return bool(re.search(r"_MTL\.(txt|xml|json)$", file.path.name, re.IGNORECASE))


def read(file: File, choices: Choices) -> Cube:
    from .stack import product_files, stack, with_flags

    files = product_files(file, _FILES, file.folder.iterdir())
    sensor = sensor_key(f"landsat{next(iter(files.values())).name[3]}")
    cube = stack(files, sensor, 0, format="Landsat Collection 2", calibrated=True)
    # The same keys come again under level 1, for reflectance above the atmosphere.
    text = decode(files["MTL"]).partition("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")[2] if "MTL" in files else ""

    def stated(key: str, usual: float) -> np.ndarray:
        pattern = r"REFLECTANCE_{}_BAND_{}[\s\"=:>]+([-+.\deE]+)"
        found = (
            re.search(pattern.format(key, name[1:]), text.partition("LEVEL1_")[0]) for name in cube.band_names or []
        )
        return np.array([float(value[1]) if value else usual for value in found])

    cube.gain, cube.offset = stated("MULT", LANDSAT_GAIN), stated("ADD", LANDSAT_OFFSET)
    return with_flags(cube, {files["QA_PIXEL"]: lambda flags: flags & _HIDDEN == 0} if "QA_PIXEL" in files else {})

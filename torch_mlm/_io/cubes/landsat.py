"""Landsat Collection 2 level 2, as its folder or its MTL file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cube import Cube
from ..quality import clear_in_qa_pixel
from ..reading import Choices
from ..sensors import LANDSAT_GAIN, LANDSAT_OFFSET, sensor_key
from ..source import File
from ..text import decode
from .dated import date_in
from .product import Files, choose_product, group_files

TAKES = ()
_FILES = r"(?P<product>L[COET]0\d_.+?)_(?:SR_)?(?P<layer>(?<=_SR_)B\d|QA_PIXEL|MTL)\.(?:tiff?|txt|xml|json)"
_FILL = 0


def products(folder: Path) -> dict[str, Files]:
    return group_files(folder.iterdir(), _FILES)


def claims(file: File) -> bool:
    if file.is_folder:
        return bool(products(file.path))
    return bool(re.search(r"_MTL\.(txt|xml|json)$", file.path.name, re.IGNORECASE))


def read(file: File, choices: Choices) -> Cube:
    from .band_files import FlagFile, stack_bands, with_flag_files

    found = products(file.folder)
    name = choose_product(found, file, choices)
    files = found[name]
    parameters = _surface_parameters(files["MTL"]) if "MTL" in files else ""
    mission = name[3]  # A name starts with LC08 for Landsat 8.
    cube = stack_bands(files, sensor_key(f"landsat{mission}"), (_FILL,))
    bands = cube.band_names or []
    cube = replace(
        cube,
        format="Landsat Collection 2",
        gain=np.array([_parameter(parameters, "MULT", band, LANDSAT_GAIN) for band in bands]),
        offset=np.array([_parameter(parameters, "ADD", band, LANDSAT_OFFSET) for band in bands]),
        is_reflectance=True,
        date=date_in(name),
    )
    return with_flag_files(cube, [FlagFile(files["QA_PIXEL"], clear_in_qa_pixel)] if "QA_PIXEL" in files else [])


def _surface_parameters(metadata: Path) -> str:
    """The part of the MTL file that is about level 2. The same keys come again for level 1, with other values."""
    from_level_2 = decode(metadata).partition("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")[2]
    return from_level_2.partition("LEVEL1_")[0]


def _parameter(parameters: str, key: str, band: str, usual: float) -> float:
    """The pattern fits the text, XML and JSON forms of the file alike."""
    stated = re.search(rf"REFLECTANCE_{key}_BAND_{band.removeprefix('B')}[\s\"=:>]+([-+.\deE]+)", parameters)
    return float(stated[1]) if stated else usual

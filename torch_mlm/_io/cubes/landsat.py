"""Landsat Collection 2 level 2 and Harmonized Landsat Sentinel-2, as a folder or its metadata file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cube import Cube, CubeFormat
from ..quality import clear_in_hls, clear_in_qa_pixel
from ..reading import Choices
from ..sensors import LANDSAT_GAIN, LANDSAT_OFFSET, sensor_key
from ..source import File, date_in
from ..text import decode
from .product import Files, FlagFile, choose_product, group_files, stack_bands, with_flag_files

_LANDSAT_FILES = r"(?P<product>L[COET]0\d_.+?)_(?:SR_)?(?P<layer>(?<=_SR_)B\d|QA_PIXEL|MTL)\.(?:tiff?|txt|xml|json)"
_LANDSAT_FILL = 0

_HLS_FILES = r"(?P<product>HLS\.[LS]30\..+)\.(?P<layer>B\d[\dA]|Fmask)\.tiff?"
_ATMOSPHERIC = ("B9", "B10")  # They see the air's water vapour and cirrus, or else they are thermal.
_HLS_GAIN = 1e-4
_HLS_FILL = -9999


def _products_landsat(folder: Path) -> dict[str, Files]:
    return group_files(folder.iterdir(), _LANDSAT_FILES)


def _claims_landsat(file: File) -> bool:
    if file.is_folder:
        return bool(_products_landsat(file.path))
    return bool(re.search(r"_MTL\.(txt|xml|json)$", file.path.name, re.IGNORECASE))


def _read_landsat(file: File, choices: Choices) -> Cube:
    found = _products_landsat(file.folder)
    name = choose_product(found, file, choices)
    files = found[name]
    parameters = _surface_parameters(files["MTL"]) if "MTL" in files else ""
    mission = name[3]  # A name starts with LC08 for Landsat 8.
    cube = stack_bands(files, sensor_key(f"landsat{mission}"), (_LANDSAT_FILL,))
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


LANDSAT = CubeFormat(_claims_landsat, _read_landsat, products=_products_landsat)


def _products_hls(folder: Path) -> dict[str, Files]:
    return group_files(folder.iterdir(), _HLS_FILES)


def _claims_hls(file: File) -> bool:
    if file.is_folder:
        return bool(_products_hls(file.path))
    return file.path.name.startswith("HLS.") and file.suffix in (".xml", ".json")


def _read_hls(file: File, choices: Choices) -> Cube:
    found = _products_hls(file.folder)
    name = choose_product(found, file, choices)
    files = {layer: path for layer, path in found[name].items() if layer not in _ATMOSPHERIC}
    kind = name.split(".")[1].upper()  # L30 or S30
    cube = stack_bands(files, f"hls{kind.lower()}", (_HLS_FILL,))
    cube = replace(cube, format=f"HLS {kind}", gain=_HLS_GAIN, is_reflectance=True, date=date_in(name))
    return with_flag_files(cube, [FlagFile(files["FMASK"], clear_in_hls)] if "FMASK" in files else [])


HLS = CubeFormat(_claims_hls, _read_hls, products=_products_hls)

"""Harmonized Landsat Sentinel-2, as a granule's folder or its metadata file."""

from dataclasses import replace
from pathlib import Path

from ..cube import Cube
from ..quality import clear_in_fmask
from ..reading import Choices
from ..source import File
from .dated import date_in
from .product import Files, choose_product, group_files

TAKES = ()
_FILES = r"(?P<product>HLS\.[LS]30\..+)\.(?P<layer>B\d[\dA]|Fmask)\.tiff?"
_ATMOSPHERIC = ("B9", "B10")  # They see the air's water vapour and cirrus, or else they are thermal.
_GAIN = 1e-4
_FILL = -9999


def products(folder: Path) -> dict[str, Files]:
    return group_files(folder.iterdir(), _FILES)


def claims(file: File) -> bool:
    if file.is_folder:
        return bool(products(file.path))
    return file.path.name.startswith("HLS.") and file.suffix in (".xml", ".json")


def read(file: File, choices: Choices) -> Cube:
    from .band_files import FlagFile, stack_bands, with_flag_files

    found = products(file.folder)
    name = choose_product(found, file, choices)
    files = {layer: path for layer, path in found[name].items() if layer not in _ATMOSPHERIC}
    kind = name.split(".")[1].upper()  # L30 or S30
    cube = stack_bands(files, f"hls{kind.lower()}", (_FILL,))
    cube = replace(cube, format=f"HLS {kind}", gain=_GAIN, is_reflectance=True, date=date_in(name))
    return with_flag_files(cube, [FlagFile(files["FMASK"], clear_in_fmask)] if "FMASK" in files else [])

"""Sentinel-2 L2A: a .SAFE folder, its MTD_MSIL2A.xml, or a folder of its bands as a STAC catalogue serves them."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..._common.errors import InputError
from ..cube import Cube, CubeFormat, Responses
from ..quality import clear_in_scl
from ..reading import Choices
from ..sensors import SENSORS, SENTINEL_GAIN, sensor_wavelengths
from ..source import File, date_in
from .product import (
    Files,
    FlagFile,
    choose_product,
    elements,
    numbers_in,
    read_xml,
    stack_bands,
    tagged_packing,
    with_flag_files,
)

_METADATA = "MTD_MSIL2A.xml"
_EARTH_SEARCH_METADATA = "product_metadata.xml"  # ESA's file under another name, beside bands that were rewritten.
_BAND_FILE = re.compile(
    r"(?:(?P<product>[^.].*)_)?(?P<layer>B\d[\dA]|SCL)(?:_(?P<cell>\d0)m)?\.(?:jp2|tiff?)", re.IGNORECASE
)
_CELLS_BY_PREFERENCE = (20, 10, 60)  # m. The product's own 20 m copy of a band saves averaging the finer one.
_ATMOSPHERIC = ("B1", "B9", "B10")  # These 60 m bands are there to measure the air.
_FILLS = (0, 65535)  # No data, and saturated.
_BAND_ORDER = list(SENSORS["sentinel2"].bands)  # The metadata number the bands from 0 in this order.


def _products(folder: Path) -> dict[str, Files]:
    """The band files by the start of their names, which is the tile and the time. A .SAFE has them in subfolders."""
    paths = folder.rglob("*") if (folder / _METADATA).is_file() else folder.iterdir()
    matches = {path: _BAND_FILE.fullmatch(path.name) for path in sorted(paths) if not path.name.startswith("MSK_")}
    found: dict[str, Files] = {}
    for cell in _CELLS_BY_PREFERENCE:
        for path, match in matches.items():
            if match and int(match["cell"] or _CELLS_BY_PREFERENCE[0]) == cell:
                # Products from before 2018 put L2A_ in front of some names.
                name = (match["product"] or "").removeprefix("L2A_")
                found.setdefault(name, {}).setdefault(re.sub("^B0", "B", match["layer"].upper()), path)
    return dict(sorted(found.items()))


def _claims(file: File) -> bool:
    if not file.is_folder:
        return file.path.name.startswith("MTD_MSIL") or file.path.name == _EARTH_SEARCH_METADATA
    return any(file.path.glob("MTD_MSIL*.xml")) or any("B8A" in files for files in _products(file.path).values())


def _read(file: File, choices: Choices) -> Cube:
    metadata = _metadata_file(file.folder)
    root = None if metadata is None else read_xml(metadata)
    found = _products(file.folder)
    described = [] if root is None else _described_products(root, list(found))
    name = choose_product(described if described and choices.product is None else found, file, choices)
    files = {layer: path for layer, path in found[name].items() if layer not in _ATMOSPHERIC}

    cube = stack_bands(files, "sentinel2", _FILLS)
    cube = replace(cube, format="Sentinel-2 L2A", gain=SENTINEL_GAIN, date=date_in(name) or date_in(file.folder.name))
    if root is not None and name in described:
        cube = replace(_with_own_bands(cube, root), path=metadata, date=_date(root) or cube.date)
    if root is not None and name in described and metadata == file.folder / _METADATA:
        cube = _with_own_packing(cube, root)
    elif (tagged := tagged_packing(cube.files[0])).is_scaled:
        cube = replace(cube, gain=tagged.gain, offset=tagged.offset)
    return with_flag_files(cube, [FlagFile(files["SCL"], clear_in_scl)] if "SCL" in files else [])


def _metadata_file(folder: Path) -> Path | None:
    for name in (_METADATA, _EARTH_SEARCH_METADATA):
        if (folder / name).is_file():
            return folder / name
    if any(folder.glob("MTD_MSIL1C.xml")):
        raise InputError("Level 1C is reflectance above the atmosphere. Download the L2A product.")
    return None


def _described_products(root: Element, names: list[str]) -> list[str]:
    """Those among a folder's products that the metadata are about. Another date's bands may have another offset."""
    listed = " ".join(element.text or "" for element in elements(root, "image_file", "image_file_2a"))
    date = _date(root)
    return [name for name in names if name and name in listed] or [
        name for name in names if date is None or date_in(name) in (None, date)
    ]


def _date(root: Element) -> str | None:
    return date_in(" ".join(element.text or "" for element in elements(root, "product_start_time")))


def _with_own_packing(cube: Cube, root: Element) -> Cube:
    scales = numbers_in(root, "boa_quantification_value", "l2a_boa_quantification_value")
    if not scales:
        raise InputError("Its metadata state no BOA_QUANTIFICATION_VALUE. Download the product again.")
    offsets = {
        _BAND_ORDER[int(item.attrib["band_id"])]: float(item.text or 0) for item in elements(root, "boa_add_offset")
    }
    offset = np.array([offsets.get(name, 0) for name in cube.band_names or []])
    return replace(cube, gain=1 / scales[0], offset=offset / scales[0], is_reflectance=True)


def _with_own_bands(cube: Cube, root: Element) -> Cube:
    """The centres and the responses of this satellite's bands, which differ a little among 2A, 2B and 2C."""
    by_name = {}
    for band in elements(root, "spectral_information"):
        by_name[_BAND_ORDER[int(band.attrib["bandId"])] if band.get("bandId") else band.get("physicalBand")] = band
    names = cube.band_names or []
    centres = [numbers_in(by_name[name], "central") if name in by_name else [] for name in names]
    usual = sensor_wavelengths("sentinel2", names).centres
    wavelengths = np.array([own[0] if own else centre for own, centre in zip(centres, usual, strict=True)], float)
    responses = _responses([by_name[name] for name in names]) if set(names) <= set(by_name) else None
    return replace(cube, wavelengths=wavelengths, responses=responses)


def _responses(bands: list[Element]) -> Responses | None:
    """Each band lists its response at even steps from its shortest wavelength. Short lists are padded with zeros."""
    weights = [numbers_in(band, "values") for band in bands]
    starts = [numbers_in(band, "min") for band in bands]
    steps = [numbers_in(band, "step") for band in bands]
    if not all(weights + starts + steps):
        return None
    points = max(map(len, weights))
    wavelengths = np.array(starts) + np.array(steps) * np.arange(points)
    return Responses(wavelengths, np.array([np.pad(own, (0, points - len(own))) for own in weights]))


SENTINEL_2 = CubeFormat(_claims, _read, products=_products)

"""Sentinel-2 L2A, as its .SAFE folder or its MTD_MSIL2A.xml."""

import re

import numpy as np

from ..cube import Choices, Cube
from ..sensors import SENSORS
from ..source import File

TAKES = ()
_ATMOSPHERIC = ("B1", "B9", "B10")  # 60 m bands, which are there to measure the air.
_HIDDEN = (0, 1, 3, 8, 9, 10)  # Scene classes: no data, defective, cloud shadow, two kinds of cloud, and cirrus.


def claims(file: File) -> bool:
    return any(file.path.glob("MTD_MSIL*.xml")) if file.is_folder else file.path.name.startswith("MTD_MSIL")


def read(file: File, choices: Choices) -> Cube:
    from .stack import elements, read_xml, stack, with_flags

    if not (metadata := file.folder / "MTD_MSIL2A.xml").is_file():
        raise ValueError("Level 1C is reflectance above the atmosphere. Download the L2A product.")
    root, order, found = read_xml(metadata), list(SENSORS["sentinel2"]), {}
    for path in sorted(file.folder.rglob("*")):
        named = re.fullmatch(r"(?:[^.].*_)?(B\d[\dA]|SCL)(?:_(\d0)m)?\.(?:jp2|tiff?)", path.name, re.IGNORECASE)
        if named and not path.name.startswith("MSK_"):
            found[re.sub("^B0", "B", named[1].upper()), int(named[2] or 20)] = path
    # The product's own 20 m copy of a band is taken first, and one at 60 m last.
    bands = {name: found[name, size] for size in (60, 10, 20) for name, own in found if own == size}
    scale = float(elements(root, "boa_quantification_value", "l2a_boa_quantification_value")[0].text)
    ground = {name: path for name, path in bands.items() if name not in _ATMOSPHERIC}
    cube = stack(ground, "sentinel2", 0, format="Sentinel-2 L2A", gain=1 / scale, path=metadata, calibrated=True)
    offsets = {order[int(item.get("band_id"))]: float(item.text) for item in elements(root, "boa_add_offset")}
    centres = {
        order[int(item.get("bandId"))] if item.get("bandId") else item.get("physicalBand"): float(centre.text)
        for item in elements(root, "spectral_information")
        for centre in elements(item, "central")
    }
    names = cube.band_names or []
    cube.offset, cube.nodata = np.array([offsets.get(name, 0) / scale for name in names]), (0, 65535)
    cube.wavelengths = np.array([centres.get(name, SENSORS["sentinel2"][name][0]) for name in names], float)
    return with_flags(cube, {bands["SCL"]: lambda classes: ~np.isin(classes, _HIDDEN)} if "SCL" in bands else {})

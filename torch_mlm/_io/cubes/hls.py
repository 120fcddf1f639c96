"""Harmonized Landsat Sentinel-2, as a granule's folder or its metadata file."""

import re

from ..cube import Choices, Cube
from ..source import File

TAKES = ()
_FILES = r"(HLS\.[LS]30\..+)\.(B\d[\dA]|Fmask)\.tiff?"
_HIDDEN = 0b1111  # Cirrus, cloud, next to cloud, and cloud shadow.


def claims(file: File) -> bool:
    if file.is_folder:
        return any(re.fullmatch(_FILES, path.name, re.IGNORECASE) for path in file.path.iterdir())
    return file.path.name.startswith("HLS.") and file.suffix in (".xml", ".json")


def read(file: File, choices: Choices) -> Cube:
    from .stack import product_files, stack, with_flags

    files = {
        re.sub("^B0", "B", name): path for name, path in product_files(file, _FILES, file.folder.iterdir()).items()
    }
    kind = next(iter(files.values())).name[4:7].upper()
    bands = {name: path for name, path in files.items() if name not in ("B9", "B10")}  # Those see the air.
    cube = stack(bands, f"hls{kind.lower()}", -9999, format=f"HLS {kind}", gain=1e-4, calibrated=True)
    return with_flags(cube, {files["FMASK"]: lambda flags: flags & _HIDDEN == 0} if "FMASK" in files else {})

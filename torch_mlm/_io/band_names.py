"""What a band's name means: a number such as B8A, a colour such as RedEdge, or something that is no reflectance."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .wavelengths import LONGEST_NAME


class Colour(NamedTuple):
    """Where sensors put the centre of a band of this name, in nm."""

    shortest: float
    usual: float
    longest: float


# The words of drone cameras, of Planet and WorldView, and of STAC's common names.
COLOURS = {
    "coastal": Colour(400, 443, 455),
    "blue": Colour(440, 480, 520),
    "greeni": Colour(515, 531, 545),
    "green": Colour(520, 560, 590),
    "yellow": Colour(585, 608, 625),
    "red": Colour(620, 660, 690),
    "rededge1": Colour(695, 705, 720),
    "rededge": Colour(695, 717, 750),
    "rededge2": Colour(725, 740, 755),
    "rededge3": Colour(765, 783, 800),
    "nir": Colour(755, 835, 920),
    "nir08": Colour(800, 865, 900),
    "nir2": Colour(850, 900, 1000),
    "nir09": Colour(910, 945, 1000),
    "cirrus": Colour(1350, 1375, 1400),
    "swir1": Colour(1500, 1610, 1750),
    "swir2": Colour(2050, 2200, 2350),
}
_SYNONYMS = {
    "coastalblue": "coastal",
    "coastalaerosol": "coastal",
    "re": "rededge",
    "reg": "rededge",
    "nir1": "nir",
    "nearir": "nir",
    "nearinfrared": "nir",
    "swir16": "swir1",
    "swir22": "swir2",
}
_NUMBERED = re.compile(r"(?:[\w.]*[_.])?B0*(\d{1,2}A?)(?:[_ ,(].*)?", re.IGNORECASE)
_PRODUCT_PREFIX = re.compile(r"^(nbart?|sr)_")

_INDEX = r"[gm]?nd[vwsbm]i|ndre|evi2?|[mo]?savi2?|nbr2?"
_THERMAL = r"thermal.*|tirs?[ _]?\d?|lwir.*|lst|temperature"
_QUALITY = r"scl|fmask|qa.*|alpha|mask|cloud.*|aot|wvp"
_GEOMETRY = r"[sv][za]a|dem|dsm|elevation"
# Landsat's layers of surface temperature start with ST_, and Sentinel-2's masks and pictures with MSK_ and TCI_.
_NOT_REFLECTANCE = re.compile(
    rf"(.*[_ ])?({_INDEX}|{_THERMAL}|{_QUALITY}|{_GEOMETRY})|(st|msk|tci)_.*|visual", re.IGNORECASE
)


def band_key(name: str | None) -> str:
    """A name as it is compared. B04, SR_B4 and b4 are all "B4", and "Red edge" and RedEdge are "rededge"."""
    name = (name or "").strip()[:LONGEST_NAME]
    if numbered := _NUMBERED.fullmatch(name):
        return f"B{numbered[1].upper()}"
    word = _PRODUCT_PREFIX.sub("", name.casefold())
    word = re.sub(r"[\s_-]", "", word)
    return _SYNONYMS.get(word, word)


def distinct_keys(names: Sequence[str | None] | None) -> list[str] | None:
    """The names' keys, or None unless each band has one of its own."""
    keys = [band_key(name) for name in names or ()]
    return keys if keys and all(keys) and len(set(keys)) == len(keys) else None


def band_number(name: str) -> float | None:
    """The number in a name such as B04. B8A lies between B8 and B9."""
    key = band_key(name)
    return float(key[1:].replace("A", ".5")) if key.startswith("B") else None


def is_not_reflectance(name: str) -> bool:
    """Whether the name is that of an index, a thermal band, quality flags or the like."""
    return bool(_NOT_REFLECTANCE.fullmatch(name.strip()[:LONGEST_NAME]))


def nearest_to_colour(key: str, wavelengths: np.ndarray) -> int | None:
    """Which of a few bands' wavelengths a colour's name stands for, if any."""
    if key not in COLOURS:
        return None
    colour = COLOURS[key]
    inside = np.flatnonzero((wavelengths >= colour.shortest) & (wavelengths <= colour.longest))
    if not len(inside):
        return None
    return int(inside[np.abs(wavelengths[inside] - colour.usual).argmin()])

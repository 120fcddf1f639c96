"""What the names of bands mean: a number such as B8A, a colour such as RedEdge, or a layer that is no reflectance.

Catalogues use one word for different bands, so a name is read beside all the others wherever that matters.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .wavelengths import LONGEST_NAME, named_wavelengths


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
    "swir12": Colour(1200, 1240, 1300),
    "cirrus": Colour(1350, 1375, 1400),
    "swir1": Colour(1500, 1610, 1750),
    "swir": Colour(1500, 1610, 2350),
    "swir2": Colour(2050, 2200, 2350),
    "swir3": Colour(2050, 2200, 2350),
}
_SPELLINGS = {
    "coastal": "coastalblue coastalaerosol aerosols ultrablue deepblue",
    "blue": "b",
    "green": "g gre",
    "red": "r",
    "rededge": "re reg",
    "rededge1": "re1",
    "rededge2": "re2",
    "rededge3": "re3",
    "nir": "n nir1 nearir nearir1 nearinfrared nirbroad broadnir",
    "nir08": "nirnarrow narrownir rededge4 re4",
    "nir2": "nearir2",
    "nir09": "watervapor watervapour",
    "swir1": "swir16",
    "swir2": "swir22 mir",
}
_SYNONYMS = {spelling: colour for colour, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_MOST_CACHED = 1 << 13  # names
_FILLER = re.compile(r"nbart?|sr|toa|boa|surface|refl(ectance)?|rho[st]?|band\d*|mean|median|mosaic|\d0m")

# B04 and SR_B4, ASTER's B3N, VIIRS's M5 and I1, and OLCI's Oa08.
_NUMBERED = re.compile(r"(?:[\w.]*[_.])?(B|M|I|Oa)0*(\d{1,3}[AN]?)(?:[_ ,(].*)?", re.IGNORECASE)
_SPELLED_OUT = re.compile(r"(?P<product>(?:sr|nbart?|\w*reflectance)_)?band[ _]?0*(?P<number>\d{1,3}a?)", re.IGNORECASE)
_COUNTED = re.compile(r"\b(band|layer|channel)[ _]?\d", re.IGNORECASE)
_DERIVED_BY_ENVI = re.compile(r"\(Band \d+", re.IGNORECASE)  # What else such a name holds is a step's or a file's name.

# A band is no reflectance if its name holds one of these words.
_LAYER_WORDS = {
    "an index": r"[gm]?nd[vwsbm]i|ndre|evi2?|[mo]?savi2?|nbr2?|lai|fapar|index",
    "heat": r"thermal\w*|tirs?\d?|lwir\d*|lst|st|temp(erature)?|emis\w*|vcid",
    "quality": r"scl|b?qa\w*|qc\w*|qf\d?|quality|flags?|alpha|\w*mask\d?|msk|cloud\w*|cl[mp]|cs|udm\d?|state|clear"
    r"|valid|nodata|contiguity|confidence|score|prob(ability)?|count|observations|class(es|ification)?|label",
    "the air": r"ao[td]\d*|wvp|aerosol|opacity|atmos\w*|visibility|ozone|h2o|column|haze",
    "geometry": r"[svr][za]a|zenith|azimuth\w*|angles?|slope|aspect|dem|d[st]m|chm|elevation|height|altitude|shadow"
    r"|illumination|hillshade|lat(itude)?|lon(gitude)?|path|range",
    "spread": r"unc(ertainty|ertainties|ert)?|err(or)?|std(dev)?|stdev|sd|sigma|variance|([se]|bc)?mad",
    "time": r"date|time(delta|stamp)?|doy|year",
    "other images": r"pan(chromatic)?|visual|tci|[hv][hv]",
}
_LAYER_WORD = re.compile("|".join(_LAYER_WORDS.values()))


def words_of(name: str) -> list[str]:
    """In lower case. SolarZenith and solar_zenith have the same."""
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name[:LONGEST_NAME]).lower())


@lru_cache(_MOST_CACHED)
def band_key(name: str) -> str:
    """A name as it is compared. B04, SR_B4 and b4 are all "B4", and "Red edge" and nbart_red_edge are "rededge"."""
    name = name.strip()[:LONGEST_NAME]
    if numbered := _NUMBERED.fullmatch(name):
        return (numbered[1] + numbered[2]).upper()
    if (spelled := _SPELLED_OUT.fullmatch(name)) and spelled["product"]:
        return f"B{spelled['number'].upper()}"
    word = "".join(word for word in words_of(_COUNTED.sub("", name)) if not _FILLER.fullmatch(word))
    word = _SYNONYMS.get(word, word)
    return word if word in COLOURS else re.sub(r"[\s_-]", "", name.casefold())


def keys_of(names: Sequence[str]) -> list[str]:
    """The key of each name, as it is meant in this company."""
    keys = [band_key(name) for name in names]
    # "Band 7" is a sensor's number only if the names do not merely count the bands.
    spelled = {key: f"B{found['number'].upper()}" for key in keys if (found := _SPELLED_OUT.fullmatch(key))}
    meant = {} if merely_count(list(spelled.values())) else spelled
    is_australian = any(re.match("nbart?_(nir_[12]|red_?edge)", name) for name in names)
    if "swir4" in keys:  # WorldView-3 counts eight bands of its own.
        meant |= {f"swir{number}": f"swir{number} of 8" for number in "123"}
    elif "swir3" in keys or is_australian:  # MODIS and Digital Earth Australia count from 1,240 nm.
        meant |= {"swir1": "swir12", "swir2": "swir1", "swir3": "swir2"}
    if "rededge3" in keys or is_australian:
        meant |= {"nir2": "nir08"}
    return [meant.get(key, key) for key in keys]


def distinct_keys(names: Sequence[str] | None) -> list[str] | None:
    """The names' keys, or None unless each band has one of its own. A layer such as B4_std goes by its whole name."""
    if not names:
        return None
    keys = [
        name if is_layer else key
        for name, key, is_layer in zip(names, keys_of(names), layers_among(names), strict=True)
    ]
    return keys if all(keys) and len(set(keys)) == len(keys) else None


def band_number(name: str) -> float | None:
    """The number in a name such as B04. B8A lies between B8 and B9."""
    numbered = re.fullmatch(r"B(\d+)([AN]?)", band_key(name))
    return float(numbered[1]) + 0.5 * (numbered[2] == "A") if numbered else None


def is_numbered(key: str) -> bool:
    return bool(_NUMBERED.fullmatch(key))


def merely_count(keys: Sequence[str]) -> bool:
    """Whether they are numbers without a gap, which any stack's bands may have been given."""
    numbers = sorted(band_number(key) or 0 for key in keys if band_number(key) is not None)
    return bool(keys) and numbers == [min(numbers, default=0) + step for step in range(len(keys))]


@lru_cache(_MOST_CACHED)
def is_band_name(name: str) -> bool:
    """Whether it gives a number, a colour or a wavelength, as the names of spectral bands do."""
    key = band_key(name)
    return key in COLOURS or is_numbered(key) or bool(_COUNTED.search(name) or named_wavelengths([name], least=1))


def layers_among(names: Sequence[str]) -> list[bool]:
    """True for each name that is of an index, a temperature, flags, an angle or the like.

    A word that all the bands share tells how they were made, as in B2_cloud_free, and does not count.
    """
    bands = [name for name in names if is_band_name(name)]
    sharing = bands if len(bands) > 1 else names if len(names) > 1 else [""]
    shared = set.intersection(*(set(words_of(name)) for name in sharing))

    def is_layer(name: str) -> bool:
        if band_key(name) in COLOURS or _DERIVED_BY_ENVI.search(name):
            return False
        return any(map(_LAYER_WORD.fullmatch, set(words_of(name)) - shared))

    return [is_layer(name) for name in names]

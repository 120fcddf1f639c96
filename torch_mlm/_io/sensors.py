"""Which band is which: multispectral sensors' bands, and the wavelengths that a whole set of names stands for."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .._common.remarks import Remarks, Topic, listed, some_of
from .band_names import COLOURS, is_band_name, is_numbered, keys_of, layers_among, merely_count
from .cube import Cube
from .wavelengths import Wavelengths, named_wavelengths

LANDSAT_GAIN, LANDSAT_OFFSET = 2.75e-5, -0.2  # of Collection 2
SENTINEL_GAIN, SENTINEL_OFFSET = 1e-4, -0.1  # The offset is of products that were made since 2022.
FIRST_OFFSET_BASELINE = 4.0

# The centre and the full width at half maximum of each band of reflectance, in nm.
Passbands = dict[str, tuple[float, float]]
_MSI: Passbands = {
    "B1": (443, 21),
    "B2": (492, 66),
    "B3": (560, 36),
    "B4": (665, 31),
    "B5": (704, 15),
    "B6": (740, 15),
    "B7": (783, 20),
    "B8": (833, 106),
    "B8A": (865, 21),
    "B9": (945, 20),
    "B10": (1374, 31),
    "B11": (1614, 91),
    "B12": (2202, 175),
}
_OLI: Passbands = {
    "B1": (443, 16),
    "B2": (482, 60),
    "B3": (561, 57),
    "B4": (655, 37),
    "B5": (865, 28),
    "B6": (1609, 85),
    "B7": (2201, 187),
}
# HLS adjusts these bands of Sentinel-2 to what these bands of Landsat 8 would have seen.
_ADJUSTED_TO_OLI = {"B1": "B1", "B2": "B2", "B3": "B3", "B4": "B4", "B8A": "B5", "B11": "B6", "B12": "B7"}
_LAYER = (11_000, 1000)  # It stands in for a band that is no reflectance, which is most often thermal.
_LANDSAT_MARK = re.compile(r"\b(SR_B\d|sr_band\d|QA_PIXEL|pixel_qa|QA_RADSAT)\b", re.IGNORECASE)
_PRODUCT_NAME = re.compile(r"^(?:L[COET]0\d_|M[OYC]D\d\d)")

# Other orders in which stacks of Sentinel-2 come without names: EuroSAT's, and the finest bands first.
_OTHER_ORDERS = ("B1 B2 B3 B4 B5 B6 B7 B8 B9 B10 B11 B12 B8A", "B2 B3 B4 B8 B5 B6 B7 B8A B11 B12 B1 B9 B10")
_FAR_SMOOTHER = 1.3  # Another order is believed if the spectra are so many times rougher in the usual one.


def _passbands(names: str, centres: Sequence[float], widths: Sequence[float]) -> Passbands:
    return dict(zip(names.split(), zip(centres, widths, strict=True), strict=True))


class _Sensor(NamedTuple):
    bands: Passbands
    cores: tuple[str, ...] = ()  # The keys of any one of these, together, give it away.
    marks: str = "(?!)"  # What only its products have in the name of some band or layer.
    others: str = ""  # Its further numbers, which are thermal or panchromatic, or see the air.
    omitted_first: str = ""  # A stack without names that has fewer bands has left out the first of these.

    @property
    def usual_sizes(self) -> range:
        return range(len(self.bands), len(self.bands) - len(self.omitted_first.split()) - 1, -1)

    def has(self, key: str) -> bool:
        return key in self.bands or key in self.others.split()


_SENTINEL_2 = _Sensor(
    _MSI,
    cores=("B8A", "B2 B3 B4 B8", "B11 B12", "rededge1 rededge2 rededge3"),
    marks=r"\b(SCL|QA60|MSK_CL)|_[126]0m\b|nbart?_(nir_[12]|red_?edge|swir_3)",
    omitted_first="B10 B9 B1",
)
_LANDSAT_8 = _Sensor(
    _OLI,
    cores=("B2 B3 B4 B5 B6 B7",),
    marks=r"SR_B(and)?6|ST_B10|QA_AEROSOL|sr_aerosol|lwir11|\bL[CO]0[89]_",
    others="B8 B9 B10 B11",
    omitted_first="B1",
)
_LANDSAT_7 = _Sensor(
    _passbands("B1 B2 B3 B4 B5 B7", (485, 560, 660, 835, 1650, 2220), (70, 80, 60, 130, 200, 260)),
    cores=("B1 B2 B3 B4 B5 B7",),
    marks=r"ST_B6|B6_VCID|ATMOS_OPACITY|CLOUD_QA|\bL[ET]0[457]_",
    others="B6 B8",
)
SENSORS = {
    "sentinel2": _SENTINEL_2,
    "landsat8": _LANDSAT_8,
    "landsat9": _LANDSAT_8,
    "landsat7": _LANDSAT_7,
    "landsat5": _LANDSAT_7,
    "landsat4": _LANDSAT_7,
    "hlsl30": _LANDSAT_8._replace(marks=r"(?-i:\bFmask\b)"),
    "hlss30": _SENTINEL_2._replace(
        bands=_MSI | {own: _OLI[landsats] for own, landsats in _ADJUSTED_TO_OLI.items()}, marks=r"(?-i:\bFmask\b)"
    ),
    "modis": _Sensor(
        _passbands("B1 B2 B3 B4 B5 B6 B7", (645, 858, 469, 555, 1240, 1640, 2130), (50, 35, 20, 20, 20, 24, 50)),
        marks=r"sur_refl|Nadir_Reflectance_Band|\bM[OYC]D\d\d|state_1km",
    ),
    "viirs": _Sensor(
        _passbands(
            "M1 M2 M3 M4 M5 M6 M7 M8 M9 M10 M11 I1 I2 I3",
            (412, 445, 488, 555, 672, 746, 865, 1240, 1378, 1610, 2250, 640, 865, 1610),
            (20, 18, 20, 20, 20, 15, 39, 20, 15, 60, 50, 80, 39, 60),
        ),
        cores=("M3 M4 M5 M7", "I1 I2 I3"),
    ),
    "aster": _Sensor(
        _passbands(
            "B1 B2 B3N B4 B5 B6 B7 B8 B9",
            (560, 660, 810, 1650, 2165, 2205, 2260, 2330, 2395),
            (80, 60, 100, 100, 40, 40, 50, 70, 70),
        ),
        cores=("B3N",),
        others="B10 B11 B12 B13 B14",
    ),
    "olci": _Sensor(
        _passbands(
            " ".join(f"OA{number}" for number in range(1, 22)),
            (400, 412, 442, 490, 510, 560, 620, 665, 674, 681, 709, 754, 761, 764, 768, 779, 865, 885, 900, 940, 1020),
            (15, 10, 10, 10, 10, 10, 10, 10, 7.5, 7.5, 10, 7.5, 2.5, 3.75, 2.5, 15, 20, 10, 10, 20, 40),
        ),
        marks=r"\bOa\d\d",
    ),
    "superdove": _Sensor(
        _passbands(
            "B1 B2 B3 B4 B5 B6 B7 B8", (443, 490, 531, 565, 610, 665, 705, 865), (20, 50, 36, 36, 20, 31, 15, 40)
        ),
        cores=("greeni",),
    ),
    "worldview": _Sensor(
        _passbands(
            "B1 B2 B3 B4 B5 B6 B7 B8", (425, 480, 545, 605, 660, 725, 833, 950), (50, 60, 70, 40, 60, 40, 125, 180)
        ),
        cores=("yellow nir2",),
    ),
}
_ALIASES = {
    **dict.fromkeys(("s2", "s2a", "s2b", "s2c", "msi"), "sentinel2"),
    **{f"l{number}": f"landsat{number}" for number in "45789"},
    "oli": "landsat8",
    "etm": "landsat7",
    "tm": "landsat5",
    "l30": "hlsl30",
    "s30": "hlss30",
}
# Names cannot tell these from their twins, and only its flags tell HLS from the sensors that it is made of.
_TWINS = ("landsat9", "landsat5", "landsat4")
_BLENDED = ("hlsl30", "hlss30")


def sensor_key(name: str) -> str:
    """The key of `SENSORS` for a name as users write it, such as "Sentinel-2B" or "L8"."""
    plain = re.sub("[^a-z0-9]", "", str(name).lower())
    for key in SENSORS:
        if plain.startswith(key):
            return key
    if plain in _ALIASES:
        return _ALIASES[plain]
    raise InputError(f"sensor is {name!r:.60}. Choose {', '.join(SENSORS)}, or set {flag('wavelengths')}.")


def sensor_wavelengths(sensor: str, keys: Sequence[str]) -> Wavelengths:
    return Wavelengths(*np.array([SENSORS[sensor].bands.get(key, _LAYER) for key in keys], float).T)


def possible_sensors(keys: Sequence[str]) -> list[str]:
    """Those of which the keys could be a whole stack."""
    return [
        name
        for name, sensor in SENSORS.items()
        if name not in _TWINS
        and all(map(sensor.has, filter(is_numbered, keys)))
        and any(set(core.split()) <= set(keys) for core in sensor.cores)
    ]


def sensor_of(names: Sequence[str], beside: Sequence[str] = ()) -> str | None:
    """The one sensor whose bands are named so. Numbers without a gap could be any's, unless some name has its mark.

    That may also be one of the names `beside` them.
    """
    keys = [key for key, is_layer in zip(keys_of(names), layers_among(names), strict=True) if not is_layer]
    numbered = list(filter(is_numbered, keys))
    text = " ".join([*names, *beside])
    if not numbered and not set(keys) & set(COLOURS):
        return None
    marked = [
        name
        for name, sensor in SENSORS.items()
        if name not in _TWINS and all(map(sensor.has, numbered)) and re.search(sensor.marks, text, re.IGNORECASE)
    ]
    if len(marked) == 1:
        return marked[0]
    if merely_count(numbered) and not marked and not _LANDSAT_MARK.search(text):
        return None
    possible = [name for name in possible_sensors(keys) if name in marked or not (marked or name in _BLENDED)]
    return possible[0] if len(possible) == 1 else None


def sensor_keys(sensor: str, names: Sequence[str]) -> list[str | None]:
    """Which of the sensor's bands each name stands for, by its number or by its colour."""
    bands = SENSORS[sensor].bands

    def own_key(key: str) -> str | None:
        if key not in COLOURS:
            return key if key in bands else None
        shortest, usual, longest = COLOURS[key]
        gaps = {own: abs(centre - usual) for own, (centre, _) in bands.items() if shortest <= centre <= longest}
        return min(gaps, key=gaps.__getitem__, default=None)

    return [
        None if is_layer else own_key(key) for key, is_layer in zip(keys_of(names), layers_among(names), strict=True)
    ]


def with_known_bands(cube: Cube, sensor: str | None, given: Wavelengths | None) -> Cube:
    """The cube with a wavelength to each band that can be told, and without the layers that are no reflectance.

    Wavelengths that the user has `given` outrank those of the user's `sensor`, these the file's own, and those the
    ones that the names stand for.
    """
    if (
        cube.band_names is None
        and sensor is None
        and not np.isnan(cube.wavelengths if cube.wavelengths is not None else 0).any()
    ):
        return cube.with_wavelengths(given)
    names = cube.band_names or [""] * cube.bands
    beside = [*cube.other_layers, *_PRODUCT_NAME.findall(cube.path.name if cube.path else "")]
    cube = _without_layers(cube, names, has_wavelengths=given is not None and len(given.centres) == cube.bands)
    named = cube.sensor or sensor_of(names, beside)
    if sensor is not None:
        cube = _as_sensor(cube, sensor_key(sensor), names, named)
    elif cube.wavelengths is None and (stated := named_wavelengths(_at(names, ~cube.is_layer))):
        cube = cube.with_wavelengths(_spread_out(stated, cube))
    elif cube.wavelengths is None and named and given is None and not _are_generic(_at(names, ~cube.is_layer), "b"):
        cube = _as_sensor(cube, named, names, named)
    family = "landsat" if _LANDSAT_MARK.search(" ".join([*names, *beside])) else None
    return replace(cube.with_wavelengths(given and _spread_out(given, cube)), sensor=cube.sensor or named or family)


def _at(names: Sequence[str], chosen: np.ndarray) -> list[str]:
    return [names[band] for band in np.flatnonzero(chosen).tolist()]


def _spread_out(found: Wavelengths, cube: Cube) -> Wavelengths:
    """Wavelengths of the bands of reflectance alone, with stand-ins for the layers among them."""
    if len(found.centres) != (~cube.is_layer).sum():
        return found
    centres, widths = (np.full(cube.bands, float(value)) for value in _LAYER)
    centres[~cube.is_layer] = found.centres
    if found.widths is None:
        return Wavelengths(centres)
    widths[~cube.is_layer] = found.widths
    return Wavelengths(centres, widths)


def _without_layers(cube: Cube, names: Sequence[str], has_wavelengths: bool) -> Cube:
    """A layer is known by its name, by having no wavelength, or by being named unlike the bands beside it."""
    is_layer = np.array(layers_among(names))
    if cube.wavelengths is not None:
        is_layer |= np.isnan(cube.wavelengths)
    if is_layer.all():
        raise InputError(f"Its bands are {some_of(names)}, and none of them is reflectance. Name the cube's own file.")
    if is_layer.any():
        titles = [name or f"band {number}" for number, name in enumerate(names, 1)]
        cube.remarks.note(f"These bands hold no reflectance, and were left out: {', '.join(_at(titles, is_layer))}.")
    cube = replace(cube, layers=is_layer | cube.is_layer)

    if cube.wavelengths is not None:
        widths = None if cube.widths is None else np.nan_to_num(cube.widths, nan=_LAYER[1])
        return replace(cube, wavelengths=np.nan_to_num(cube.wavelengths, nan=_LAYER[0]), widths=widths)
    is_odd = ~is_layer & ~np.array([is_band_name(name) for name in names])
    is_few = is_odd.sum() < (~is_layer).sum() / 2
    return _without_unknown(cube, names, is_odd, "named unlike the others") if is_few and not has_wavelengths else cube


def _without_unknown(cube: Cube, names: Sequence[str], is_unknown: np.ndarray, why: str) -> Cube:
    if is_unknown.any():
        cube.remarks.warn(
            f"These bands are {why}, and were left out: {some_of(_at(names, is_unknown))}. If they are reflectance, "
            f"set {flag('wavelengths')}.",
            topic=Topic.BANDS,
        )
    return replace(cube, layers=cube.is_layer | is_unknown)


def _are_generic(names: Sequence[str], letter: str) -> bool:
    """Whether they only count from the first, after a word or this letter, as GDAL's and Earth Engine's do."""
    counted = [re.fullmatch(rf"(?:{letter}|(?i:band|layer|channel)[ _]?)(0|[1-9]\d*)", name) for name in names]
    numbers = [int(found[1]) for found in counted if found]
    return numbers in (list(range(len(names))), list(range(1, len(names) + 1)))


def _as_sensor(cube: Cube, sensor: str, names: Sequence[str], named: str | None) -> Cube:
    """`named` is the sensor that the names themselves give away."""
    keys = sensor_keys(sensor, names)
    if named is not None and not agree_on(sensor, named, names):
        raise InputError(
            f"The bands are named as {named}'s are, and those names mean other wavelengths on {sensor}. Leave out "
            f"{flag('sensor')}, or correct it."
        )
    own_names = _at(names, ~cube.is_layer)
    are_unnamed = not any(keys) or (_are_generic(own_names, "[bB]") and len(own_names) in SENSORS[sensor].usual_sizes)
    if are_unnamed:
        usual = iter(_usual_keys(sensor, len(own_names)))
        keys = [None if is_layer else next(usual) for is_layer in cube.is_layer]
    known = [key for key in keys if key]
    if repeated := [key for key in known if known.count(key) > 1]:
        raise InputError(
            f"{listed(name for name, key in zip(names, keys, strict=True) if key == repeated[0])} are each {sensor}'s "
            f"{repeated[0]}. Save one date of one product, or set {flag('wavelengths')}."
        )

    is_foreign = ~cube.is_layer & np.array([key is None for key in keys])
    is_other = is_foreign & np.array([SENSORS[sensor].has(key) for key in keys_of(names)])
    if is_other.any():
        cube.remarks.note(
            f"These are not {sensor}'s bands for the ground, and were left out: {some_of(_at(names, is_other))}."
        )
    cube = _without_unknown(
        replace(cube, layers=cube.is_layer | is_other), names, is_foreign & ~is_other, f"not {sensor}'s"
    )
    cube.remarks.note(f"The bands were taken to be {sensor}'s {', '.join(known)}.", topic=Topic.BANDS)
    titles = [key or name for key, name in zip(keys, names, strict=True)]
    cube = cube.with_wavelengths(sensor_wavelengths(sensor, [key or "" for key in keys]))
    return replace(cube, sensor=sensor, band_names=titles, has_assumed_order=are_unnamed)


def agree_on(sensor: str, other: str, names: Sequence[str]) -> bool:
    """Whether no name means a band on one that lies outside the band which it means on the other."""
    pairs = [pair for pair in zip(sensor_keys(sensor, names), sensor_keys(other, names), strict=True) if all(pair)]
    own = sensor_wavelengths(sensor, [key or "" for key, _ in pairs] or [""])
    theirs = sensor_wavelengths(other, [key or "" for _, key in pairs] or [""])
    assert own.widths is not None and theirs.widths is not None
    return bool((np.abs(own.centres - theirs.centres) <= np.maximum(own.widths, theirs.widths)).all())


def _usual_keys(sensor: str, count: int) -> list[str]:
    """The bands that stacks of this size usually hold."""
    keys = list(SENSORS[sensor].bands)
    omitted = SENSORS[sensor].omitted_first.split()
    sizes = SENSORS[sensor].usual_sizes
    if count not in sizes:
        raise InputError(
            f"The cube does not name its {count} bands, and stacks of {sensor} have {listed(map(str, sizes), 'or')}. "
            f"Name them in the file, or set {flag('wavelengths')} and {flag('offset')}."
        )
    return [key for key in keys if key not in omitted[: len(keys) - count]]


def truer_order(cube: Cube, stored: np.ndarray) -> list[str] | None:
    """The names of an unnamed stack of Sentinel-2, if these pixels are far smoother in another of its known orders."""
    names = cube.band_names or []
    if not cube.has_assumed_order or cube.sensor != "sentinel2":
        return None
    usual = _at(names, ~cube.is_layer)
    pixels = stored[:, ~cube.is_layer]

    def roughness(keys: list[str]) -> float:
        """Reflectance wanders like a random walk along the wavelength, so a step counts by how close its bands are."""
        centres = sensor_wavelengths("sentinel2", keys).centres
        steps = np.diff(pixels[:, centres.argsort()])
        return float(np.nansum(steps**2 / np.diff(np.sort(centres))))

    best = min(([key for key in order.split() if key in usual] for order in _OTHER_ORDERS), key=roughness)
    if roughness(usual) <= _FAR_SMOOTHER * roughness(best):
        return None
    meant = dict(zip(usual, best, strict=True))
    return [meant.get(name, name) for name in names]


def in_order(cube: Cube, names: list[str]) -> Cube:
    """A stack of Sentinel-2 with the names that `truer_order` has found."""
    remarks = Remarks(remark for remark in cube.remarks if remark.topic is not Topic.BANDS)
    remarks.warn(
        f"The bands have no names, and their values show that they are in the order "
        f"{', '.join(_at(names, ~cube.is_layer))}. If they are not, set {flag('wavelengths')}.",
        topic=Topic.BANDS,
    )
    return replace(cube.with_wavelengths(sensor_wavelengths("sentinel2", names)), band_names=names, remarks=remarks)


def air_bands(cube: Cube) -> np.ndarray:
    """True for Sentinel-2's cirrus band. A stack that has it is uncorrected, so its B9 shows water vapour too."""
    if cube.sensor not in ("sentinel2", "hlss30") or not cube.band_names:
        return np.zeros(cube.bands, bool)
    keys = sensor_keys("sentinel2", cube.band_names)
    return np.array([key in ("B9", "B10") and "B10" in keys for key in keys])

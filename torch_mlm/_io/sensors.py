"""Multispectral satellites' bands, for stacks that do not describe their own."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.errors import InputError, flag
from .band_names import distinct_keys, nearest_to_colour
from .cube import Cube
from .wavelengths import Wavelengths


class _Band(NamedTuple):
    """A band's centre, and its full width at half maximum, in nm."""

    centre: float
    width: float


_MSI = {
    "B1": _Band(443, 21),
    "B2": _Band(492, 66),
    "B3": _Band(560, 36),
    "B4": _Band(665, 31),
    "B5": _Band(704, 15),
    "B6": _Band(740, 15),
    "B7": _Band(783, 20),
    "B8": _Band(833, 106),
    "B8A": _Band(865, 21),
    "B9": _Band(945, 20),
    "B10": _Band(1374, 31),
    "B11": _Band(1614, 91),
    "B12": _Band(2202, 175),
}
_OLI = {
    "B1": _Band(443, 16),
    "B2": _Band(482, 60),
    "B3": _Band(561, 57),
    "B4": _Band(655, 37),
    "B5": _Band(865, 28),
    "B6": _Band(1609, 85),
    "B7": _Band(2201, 187),
}
_TM = {
    "B1": _Band(485, 70),
    "B2": _Band(560, 80),
    "B3": _Band(660, 60),
    "B4": _Band(835, 130),
    "B5": _Band(1650, 200),
    "B7": _Band(2220, 260),
}
# HLS adjusts these bands of Sentinel-2 to what these bands of Landsat 8 would have seen.
_ADJUSTED_TO_OLI = {"B1": "B1", "B2": "B2", "B3": "B3", "B4": "B4", "B8A": "B5", "B11": "B6", "B12": "B7"}
SENSORS = {
    "sentinel2": _MSI,
    "landsat8": _OLI,
    "landsat9": _OLI,
    "landsat7": _TM,
    "landsat5": _TM,
    "landsat4": _TM,
    "hlsl30": _OLI,
    "hlss30": _MSI | {own: _OLI[landsats] for own, landsats in _ADJUSTED_TO_OLI.items()},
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
# A stack with fewer bands than its sensor has left out the first of these that the sensor has, since they see the air.
_OMITTED_FIRST = {len(_MSI): ("B10", "B9", "B1"), len(_OLI): ("B1",), len(_TM): ()}
_FOREIGN_BAND = _Band(11_000, 1000)  # It stands in for a band that is not the sensor's, which is most often thermal.

LANDSAT_GAIN, LANDSAT_OFFSET = 2.75e-5, -0.2  # of Collection 2
SENTINEL_GAIN = 1e-4


def sensor_key(name: str) -> str:
    """The key of `SENSORS` for a name as users write it, such as "Sentinel-2B" or "L8"."""
    plain = re.sub("[^a-z0-9]", "", str(name).lower())
    for key in SENSORS:
        if plain.startswith(key):
            return key
    if plain in _ALIASES:
        return _ALIASES[plain]
    raise InputError(f"sensor is {name!r:.60}. Choose {', '.join(SENSORS)}, or set {flag('wavelengths')}.")


def sensor_wavelengths(sensor: str, names: list[str]) -> Wavelengths:
    bands = [SENSORS[sensor].get(name, _FOREIGN_BAND) for name in names]
    return Wavelengths(*np.array(bands, float).T)


def is_sentinel_2(cube: Cube) -> bool:
    """Whether the cube says so, or has bands with names that no other sensor uses."""
    if cube.sensor is not None:
        return cube.sensor == "sentinel2"
    keys = distinct_keys(cube.band_names)
    if keys is None:
        return False
    reflective = {key for key, good in zip(keys, cube.good_bands, strict=True) if good}
    return ("B8A" in reflective and reflective <= set(_MSI)) or {"rededge1", "rededge2", "rededge3"} <= reflective


def with_sensor(cube: Cube, sensor: str | None) -> Cube:
    """The cube with the bands of this sensor, or of Sentinel-2 if its bands' names give that away."""
    if sensor is not None:
        sensor = sensor_key(sensor)
    elif cube.wavelengths is None and is_sentinel_2(cube):
        sensor = "sentinel2"
    else:
        return cube
    names = _named_bands(cube, sensor) or _usual_bands(cube, sensor)
    known = np.isin(names, list(SENSORS[sensor]))
    cube.remarks.note(f"The bands were taken to be {sensor}'s {', '.join(np.array(names)[known])}.")
    good = cube.good if known.all() else known & cube.good_bands
    cube = cube.with_wavelengths(sensor_wavelengths(sensor, names))
    return replace(cube, sensor=sensor, band_names=names, good=good)


def _named_bands(cube: Cube, sensor: str) -> list[str] | None:
    """The sensor's names for the bands, if the cube names them by number or by colour."""
    names = list(SENSORS[sensor])
    centres = sensor_wavelengths(sensor, names).centres
    found = []
    for key in distinct_keys(cube.band_names) or ():
        nearest = nearest_to_colour(key, centres)
        found.append(key if nearest is None else names[nearest])
    return found if set(found) & set(names) else None


def _usual_bands(cube: Cube, sensor: str) -> list[str]:
    """The bands that stacks of this size usually hold."""
    names = list(SENSORS[sensor])
    omitted = _OMITTED_FIRST[len(names)]
    sizes = [len(names) - count for count in range(len(omitted) + 1)]
    if cube.bands not in sizes:
        raise InputError(
            f"The cube does not name its {cube.bands} bands, and stacks of {sensor} have "
            f"{' or '.join(map(str, sizes))}. Name them in the file, or set {flag('wavelengths')} and {flag('offset')}."
        )
    return [name for name in names if name not in omitted[: len(names) - cube.bands]]

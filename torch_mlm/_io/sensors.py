"""Multispectral satellites' bands, for stacks that do not describe their own."""

import re
from dataclasses import replace

import numpy as np

from .bands import band_keys
from .cube import Cube
from .errors import flag

# Each reflective band's centre and width in nm.
_MSI = {"B1": (443, 21), "B2": (492, 66), "B3": (560, 36), "B4": (665, 31), "B5": (704, 15), "B6": (740, 15)}
_MSI |= {"B7": (783, 20), "B8": (833, 106), "B8A": (865, 21), "B9": (945, 20), "B10": (1374, 31)}
_MSI |= {"B11": (1614, 91), "B12": (2202, 175)}
_OLI = {"B1": (443, 16), "B2": (482, 60), "B3": (561, 57), "B4": (655, 37), "B5": (865, 28), "B6": (1609, 85)}
_OLI |= {"B7": (2201, 187)}
_TM = {"B1": (485, 70), "B2": (560, 80), "B3": (660, 60), "B4": (835, 130), "B5": (1650, 200), "B7": (2220, 260)}
SENSORS = {"sentinel2": _MSI, "landsat8": _OLI, "landsat9": _OLI, "landsat7": _TM, "landsat5": _TM, "landsat4": _TM}
SENSORS |= {"hlsl30": _OLI, "hlss30": _MSI}
LANDSAT_GAIN, LANDSAT_OFFSET = 2.75e-5, -0.2  # of Collection 2
_ALIASES = {"s2": "sentinel2", "msi": "sentinel2", "oli": "landsat8", "etm": "landsat7", "tm": "landsat5"}
_ALIASES |= {f"l{n}": f"landsat{n}" for n in "45789"} | {"l30": "hlsl30", "s30": "hlss30"}
# What the usual stacks leave out, in turn.
_OMITTED = {13: ((), ("B10",), ("B9", "B10"), ("B1", "B9", "B10")), 7: ((), ("B1",)), 6: ((),)}


def sensor_key(name: str) -> str:
    plain = re.sub("[^a-z0-9]", "", str(name).lower())
    key = next((key for key in SENSORS if plain.startswith(key)), None) or _ALIASES.get(
        re.sub("(?<=s2)[abc]$", "", plain)
    )
    if key is None:
        raise ValueError(f"sensor is {name!r:.60}. Choose {', '.join(SENSORS)}, or set {flag('wavelengths')}.")
    return key


def with_sensor(cube: Cube, sensor: str | None) -> Cube:
    """The cube with the sensor's bands. Without a sensor, only band names that are one's alone tell it."""
    keys = band_keys(cube.band_names)
    if sensor is None:
        told = cube.wavelengths is None and keys and "B8A" in keys and set(keys) <= set(_MSI)
        return with_sensor(cube, "sentinel2") if told else cube
    table, good = SENSORS[key := sensor_key(sensor)], cube.good
    if not keys or not set(keys) & set(table):
        stacks = {len(table) - len(left): [n for n in table if n not in left] for left in _OMITTED[len(table)]}
        if cube.bands not in stacks:
            raise ValueError(
                f"The cube does not name its {cube.bands} bands, and stacks of {key} have "
                f"{' or '.join(map(str, stacks))}. "
                f"Name them in the file, or set {flag('wavelengths')} and {flag('offset')}."
            )
        keys = stacks[cube.bands]
    notes = [f"The bands were taken to be {key}'s {', '.join(name for name in keys if name in table)}."]
    if not set(keys) <= set(table):  # Such as thermal bands and quality flags.
        good = np.isin(keys, list(table)) & (True if good is None else good)
    centres, widths = np.array([table.get(name, (11_000, 1000)) for name in keys], float).T
    facts = {"wavelengths": centres, "widths": widths, "good": good, "band_names": keys, "notes": cube.notes + notes}
    return replace(cube, sensor=key, **facts)  # type: ignore[arg-type]

"""Wavelengths that are off, as `shift=` says or as the library shows beyond doubt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._features.continuum import band_width, shows_features
from .._features.shift import measure_shift, shifted
from .._io.errors import flag
from .._read.inputs import Inputs
from .._read.libraries import Libraries
from .._settings import LIBRARIES, Settings

_NOTICEABLE = 0.2  # bands. A smaller shift may come of resampling.


class Shifted(NamedTuple):
    libraries: Libraries  # as they are where the cube's bands truly lie
    nm: float  # that was added to the cube's wavelengths
    notes: list[str]


def settle_shift(libraries: Libraries, settings: Settings, inputs: Inputs) -> Shifted:
    cube = inputs.first.cube
    wavelengths = cube.wavelengths
    if wavelengths is None:
        if settings.shift is not None:
            raise ValueError(f"shift corrects the cube's wavelengths, but it lists none. Set {flag('wavelengths')}.")
        return Shifted(libraries, 0.0, [])
    if isinstance(settings.shift, float):
        return _applied(libraries, wavelengths, settings.shift, "as asked")

    # A calibration has learned whatever shift its own cubes had.
    library = None if libraries.calibration else libraries.names_from or libraries.endmembers
    widths = None if cube.widths is None else cube.widths[inputs.used]
    if library is None or settings.regions is not None or not shows_features(wavelengths[inputs.used], widths):
        if settings.shift is not None:
            raise ValueError(
                "A shift is measured by a library's absorption features, so it needs a library and narrow bands. "
                f"Set {flag('shift')} to a number of nm, or leave it out."
            )
        return Shifted(libraries, 0.0, [])

    found = measure_shift(inputs.glimpse(), library.values, wavelengths, inputs.used)
    if settings.shift is not None:
        if found is None:
            note = "No shift could be measured, since the library's features do not account for the scene's."
            return Shifted(libraries, 0.0, [note])
        return _applied(libraries, wavelengths, round(found.nm, 1), "which suits the library's features best")
    if found is None or not found.is_sure or abs(found.nm) <= _NOTICEABLE * band_width(wavelengths[inputs.used], None):
        return Shifted(libraries, 0.0, [])
    why = f"at which the library's features suit the cube's far better. To keep them, set {flag('shift')} to 0"
    return _applied(libraries, wavelengths, round(found.nm, 1), why)


def _applied(libraries: Libraries, wavelengths: np.ndarray, nm: float, why: str) -> Shifted:
    moved = {
        name: replace(library, values=shifted(library.values, wavelengths, np.array([nm]))[:, 0])
        for name in LIBRARIES
        if nm and (library := getattr(libraries, name))
    }
    return Shifted(replace(libraries, **moved), nm, [f"The wavelengths were shifted by {nm:+g} nm, {why}."])

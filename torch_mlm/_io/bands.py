"""What files and users say about bands: their wavelengths, their names, and which of them to use."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cube import Cube
from .errors import flag
from .source import as_numpy

# Nanometres to each unit.
_UNITS = {
    r"nanomet|(?<![a-z])nm\b": 1.0,
    r"micro[mn]|(?<![a-z])[uµμ]m\b": 1e3,
    r"[aå]ngstr|(?<![a-z])å\b": 0.1,
    r"millimet|(?<![a-z])mm\b": 1e6,
    r"centimet|(?<![a-z])cm\b": 1e7,
    r"\bmet(er|re)|^m$|[(\[]m[)\]]": 1e9,
}
_WAVENUMBER = re.compile(r"wave ?_?number|cm ?(\^|\*\*)?[-−⁻][1¹]|1 ?/ ?cm", re.IGNORECASE)
_NUMBER = r"(?<![\d.])(\d{1,9}(?:\.\d{1,20})?)"
_UNIT = r"(nm\b|nanomet|[uµμ]m\b|micro|angstr|å|mm\b|millimet|cm\^?-1|wavenumber)"
_DESCRIBED = re.compile(rf"(?:(?<![a-z]){_NUMBER} ?(?:nm|[uµμ]m)? ?(?:[-–]|to) ?)?{_NUMBER}[ _]?{_UNIT}", re.IGNORECASE)
_BARE = re.compile(r"\s*(\d+\.\d+|\d{3,5})\s*")
_BAND_NAME = re.compile(r"(?:[\w.]*[_.])?B0*(\d{1,2}A?)(?:[_ ,(].*)?", re.IGNORECASE)


def to_nanometres(wavelengths: Any, widths: Any = None, units: str = "") -> dict[str, Any]:
    """A `Cube`'s wavelengths and widths. Stated units win, unless they give no light that a spectrometer sees."""
    if wavelengths is None:
        return {}
    centres = np.asarray(wavelengths, float).ravel()
    if not (centres.size and np.isfinite(centres).all() and centres.min() > 0) or is_index(centres):
        return {}
    sizes = None if widths is None or not np.all(np.asarray(widths, float) > 0) else np.asarray(widths, float).ravel()
    if _WAVENUMBER.search(units):
        fits = sizes is not None and len(sizes) == len(centres)
        return {"wavelengths": 1e7 / centres} | ({"widths": 1e7 / centres**2 * sizes} if fits else {})
    if re.search("index|hz", units, re.IGNORECASE):
        return {}
    middle = float(np.median(centres))
    stated = [size for name, size in _UNITS.items() if re.search(name, units.replace("_", " "), re.IGNORECASE)]
    guess = 1e9 if centres.max() < 1e-3 else 1e3 if middle < 100 else 1.0
    factor = next((size for size in stated if 150 < middle * size < 100_000), guess)
    found = {"wavelengths": np.round(centres * factor, 6)}
    if sizes is not None:  # They may be in nm or µm whatever the centres are in.
        fitting = (size for size in (factor, 1.0, 1e3) if 1e-4 < np.median(sizes) * size / (middle * factor) < 1)
        found["widths"] = np.round(sizes * next(fitting, factor), 6)
    return found


def is_index(values: np.ndarray) -> bool:
    """Whether these are band numbers, perhaps with gaps, and no wavelengths."""
    return bool((values == values.round()).all() and values.min() < 180 and (np.diff(values) > 0).all())


def described(names: Sequence[str | None]) -> dict[str, Any]:
    """The wavelengths in names such as "Band 1 (420 Nanometers)". A range gives its middle, and its width."""
    found = [_DESCRIBED.search((name or "")[:200]) for name in names]
    if not (found and all(found)):
        bare = all(_BARE.fullmatch(name or "") for name in names)
        return to_nanometres([float(name or 0) for name in names]) if bare else {}
    low, high = np.array([[float(f[1] or f[2]), float(f[2])] for f in found if f]).T
    low = np.where((high / 2 < low) & (low < high), low, high)  # "Band 3 - 560 nm" is no range.
    return to_nanometres((low + high) / 2, high - low, found[0][3] if found[0] else "")


def band_keys(names: Sequence[str | None] | None) -> list[str] | None:
    """Names as they are compared: B04, SR_B4 and b4 are all B4. None unless each band has its own."""
    keys = [
        f"B{found[1].upper()}" if (found := _BAND_NAME.fullmatch(name[:200])) else name.casefold()
        for name in ((name or "").strip() for name in names or ())
    ]
    return keys if keys and all(keys) and len(set(keys)) == len(keys) else None


def choose_bands(ranges: Any, cube: Cube) -> np.ndarray:
    """From booleans, or text such as "400-1300,1500-1750nm" or "1-100,120" (band numbers, counted from 1)."""
    if ranges is None:
        return np.ones(cube.bands, bool)
    if not isinstance(ranges, str):
        if (chosen := as_numpy(ranges, "bands")).dtype != bool or chosen.shape != (cube.bands,):
            raise ValueError(f'bands must be {cube.bands} booleans, or ranges such as "400-1300nm" or "1-100".')
        return chosen
    unit, chosen = re.search("nm|[uµμ]m", ranges), np.zeros(cube.bands, bool)
    if unit and cube.wavelengths is None:
        raise ValueError(f"The cube lists no wavelengths. Give band numbers, or set {flag('wavelengths')}.")
    axis = np.arange(1, cube.bands + 1) if cube.wavelengths is None or not unit else cube.wavelengths
    for part in re.split("[,;]", re.sub(r"nm|[uµμ]m|\s", "", ranges)):
        found = re.fullmatch(r"(\d+(?:\.\d*)?)(?:[-–:](\d+(?:\.\d*)?))?", part)
        low, high = (float(end) for end in (found[1], found[2] or found[1])) if found else (1.0, 0.0)
        if low > high or not (unit or 1 <= low <= high <= cube.bands):
            raise ValueError(
                f'{part!r:.60} is no range of bands. Write numbers from 1 to {cube.bands}, as in "1-50,60-90", or '
                'wavelengths with their unit, as in "400-1300,1500-1750nm".'
            )
        factor = 1000 if unit and unit[0] != "nm" else 1
        chosen |= (axis >= low * factor) & (axis <= high * factor)
    return chosen


def describe_bands(chosen: np.ndarray) -> str:
    """As band numbers, the way `choose_bands` reads them."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], chosen, [0]]))).reshape(-1, 2)
    return ",".join(str(stop) if start + 1 == stop else f"{start + 1}-{stop}" for start, stop in edges)

"""Wavelengths as files state them, in any unit or inside the bands' names, turned into nanometres."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# The nanometres in each unit, by a pattern for its spellings.
_UNITS = {
    r"nanomet|(?<![a-z])nm\b": 1.0,
    r"micro[mn]|(?<![a-z])[uµμ]m\b": 1e3,
    r"[aå]ngstr|(?<![a-z])å\b": 0.1,
    r"millimet|(?<![a-z])mm\b": 1e6,
    r"centimet|(?<![a-z])cm\b": 1e7,
    r"\bmet(er|re)|^m$|[(\[]m[)\]]": 1e9,
}
_WAVENUMBER = re.compile(r"wave ?_?number|cm ?(\^|\*\*)?[-−⁻][1¹]|1 ?/ ?cm", re.IGNORECASE)
_NM_IN_CM = 1e7
_SHORTEST, _LONGEST = 150, 100_000  # nm. No spectrometer of reflectance sees light beyond these.
_FIRST_BAND_BELOW = 180  # A list of band numbers starts below this, and one of nanometres above,
_VIOLET = 400  # unless it is of the ultraviolet and goes on beyond this.
_NM_TIMES_EV = 1239.842

_NUMBER = r"(?<![\d.])\d{1,9}(?:\.\d{1,20})?"
_UNIT = r"nm\b|nanomet|[uµμ]m\b|micro|angstr|å|mm\b|millimet|cm\^?-1|wavenumber"
# "420 Nanometers", or a range such as "450-520 nm".
_WITH_UNIT = re.compile(
    rf"(?:(?<![a-z])(?P<low>{_NUMBER}) ?(?:nm|[uµμ]m)? ?(?:[-–]|to) ?)?(?P<high>{_NUMBER})[ _]?(?P<unit>{_UNIT})",
    re.IGNORECASE,
)
_BARE_NUMBER = re.compile(r"\s*(\d+\.\d+|\d{3,5})\s*")
_AFTER_WORD = re.compile(r"[a-z][a-z _-]*(\d{3,4}(?:\.\d+)?)", re.IGNORECASE)  # "Band_503" or "Red edge-705"
_IN_BRACKETS = re.compile(r"[(\[] ?(\d+\.\d+|\d{3,5}) ?[)\]]\s*$")  # as ENVI ends the name of a band
_FEWEST_IN_NM_STEPS = 50
_SOLAR_RANGE = (300, 2600)  # nm
LONGEST_NAME = 200  # Only so many characters of a name are searched, so that a damaged file cannot stall a pattern.


class Wavelengths(NamedTuple):
    """The bands' centres, and their full widths at half maximum if those are known, in nm."""

    centres: np.ndarray
    widths: np.ndarray | None = None


def is_index(values: np.ndarray) -> bool:
    """Whether these are band numbers, perhaps with gaps, and no wavelengths."""
    whole = (values == values.round()).all()
    rising = (np.diff(values) > 0).all()
    is_ultraviolet = values.min() >= _SHORTEST and values.max() > _VIOLET
    return bool(whole and rising and values.min() < _FIRST_BAND_BELOW and not is_ultraviolet)


def in_nanometres(centres: Any, units: str = "") -> np.ndarray | None:
    """The values in nm, or None if they are no wavelengths."""
    found = stated_wavelengths(centres, units=units)
    return None if found is None else found.centres


def stated_wavelengths(centres: Any, widths: Any = None, units: str = "") -> Wavelengths | None:
    """A file's lists of centres and widths in nm, or None if it lists no wavelengths."""
    centres = _positive(centres)
    widths = _positive(widths)
    if centres is None or is_index(centres):
        return None
    if _WAVENUMBER.search(units):
        return _from_wavenumbers(centres, widths)
    if re.search(r"\beV\b", units):
        return Wavelengths(_NM_TIMES_EV / centres)
    if re.search("index|hz", units, re.IGNORECASE):
        return None
    factor = _nanometres_in_unit(centres, units)
    centres = np.round(centres * factor, 6)
    if widths is None:
        return Wavelengths(centres)
    # Widths may be in nm or µm whatever the centres are in. A band is narrower than its centre is long.
    relative = np.median(widths) / np.median(centres)
    width_factor = next((size for size in (factor, 1.0, 1e3) if 1e-4 < relative * size < 1), factor)
    return Wavelengths(centres, np.round(widths * width_factor, 6))


def partly_stated_wavelengths(centres: Any, widths: Any = None, units: str = "") -> Wavelengths | None:
    """The same for a stack in which some layers have none. Those have NaN."""
    centres = np.array([] if centres is None else centres, float).ravel()
    has_one = np.isfinite(centres)
    if has_one.all() or has_one.sum() < 2:
        return stated_wavelengths(centres, widths, units)
    found = stated_wavelengths(centres[has_one], None if widths is None else np.array(widths, float)[has_one], units)
    if found is None:
        return None
    lists = np.full((2, len(centres)), np.nan)
    lists[:, has_one] = found.centres, found.centres if found.widths is None else found.widths
    return Wavelengths(lists[0], None if found.widths is None else lists[1])


def _positive(values: Any) -> np.ndarray | None:
    if values is None:
        return None
    values = np.asarray(values, float).ravel()
    return values if values.size and np.isfinite(values).all() and values.min() > 0 else None


def _from_wavenumbers(centres: np.ndarray, widths: np.ndarray | None) -> Wavelengths:
    if widths is None or len(widths) != len(centres):
        return Wavelengths(_NM_IN_CM / centres)
    return Wavelengths(_NM_IN_CM / centres, _NM_IN_CM / centres**2 * widths)


def _nanometres_in_unit(centres: np.ndarray, units: str) -> float:
    """The stated unit wins, unless it gives impossible wavelengths. Then their size tells metres, µm or nm."""
    middle = float(np.median(centres))
    for spellings, size in _UNITS.items():
        if re.search(spellings, units.replace("_", " "), re.IGNORECASE) and _SHORTEST < middle * size < _LONGEST:
            return size
    if centres.max() < 1e-3:
        return 1e9
    return 1e3 if middle < 100 else 1.0


def named_wavelengths(names: Sequence[str | None], least: int = 2) -> Wavelengths | None:
    """The wavelengths in names such as "Band 1 (420 Nanometers)", "420.5" or "Band_420", if every name has one.

    A number after a word is believed only in at `least` so many names.
    """
    texts = [(name or "")[:LONGEST_NAME] for name in names]
    return _with_units(texts) or _bare_numbers(texts) or _in_brackets(texts) or _after_words(texts, least)


def _all_matches(matches: list[re.Match[str] | None]) -> list[re.Match[str]]:
    """The matches, or none of them if one failed."""
    found = [match for match in matches if match]
    return found if len(found) == len(matches) else []


def _with_units(names: list[str]) -> Wavelengths | None:
    """A range gives its middle and its width."""
    matches = _all_matches([_WITH_UNIT.search(name) for name in names])
    if not matches:
        return None
    high = np.array([float(match["high"]) for match in matches])
    low = np.array([float(match["low"] or match["high"]) for match in matches])
    is_range = (high / 2 < low) & (low < high)  # "Band 3 - 560 nm" is none.
    low = np.where(is_range, low, high)
    return stated_wavelengths((low + high) / 2, high - low, matches[0]["unit"])


def _bare_numbers(names: list[str]) -> Wavelengths | None:
    matches = _all_matches([_BARE_NUMBER.fullmatch(name) for name in names])
    return stated_wavelengths([float(match[1]) for match in matches])


def _in_brackets(names: list[str]) -> Wavelengths | None:
    """Whole numbers in a row count the bands, or are years."""
    numbers = np.array([float(match[1]) for match in _all_matches([_IN_BRACKETS.search(name) for name in names])])
    is_count = 1 < len(numbers) < _FEWEST_IN_NM_STEPS and (np.diff(numbers) == 1).all()
    return None if is_count else stated_wavelengths(numbers)


def _after_words(names: list[str], least: int) -> Wavelengths | None:
    """Without a unit, the numbers must lie in sunlight's range, and must not merely count the bands."""
    numbers = np.array([float(match[1]) for match in _all_matches([_AFTER_WORD.fullmatch(name) for name in names])])
    if len(numbers) < least or (len(numbers) > 1 and np.median(np.diff(numbers)) == 1):
        return None
    shortest, longest = _SOLAR_RANGE
    return Wavelengths(numbers) if shortest < numbers.min() and numbers.max() < longest else None

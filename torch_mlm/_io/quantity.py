"""What a file says that its values are. Reflectance is unmixed, what gives it by a formula is turned into it, and the
rest is refused."""

import re
from collections.abc import Iterable
from enum import Enum

import numpy as np

from .._common.errors import InputError, flag

PERCENT = re.compile(r"%|percent", re.IGNORECASE)
_RADIANCE_UNITS = re.compile(r"radiance|\bsr\b|sr-?1|\b[uµμm]?w ?[/ ]? ?c?m", re.IGNORECASE)


class Quantity(Enum):
    REFLECTANCE = "reflectance"
    LOG_INVERSE = "log(1/R)"
    KUBELKA_MUNK = "Kubelka-Munk units"
    ABSORBANCE = "absorbance"  # It does not say whether the light was reflected or went through.
    TRANSMITTANCE = "transmittance"
    RADIANCE = "radiance"
    EMISSIVITY = "emissivity"
    UNCERTAINTY = "uncertainty"
    COUNTS = "counts"


# The first that a text holds counts, so that "reflectance from radiance" is reflectance.
_SPELLINGS = {
    Quantity.LOG_INVERSE: r"log ?(10)? ?\(? ?1 ?/ ?r(efl\w*)?\b|- ?log ?(10)? ?\(r(efl\w*)?\)",
    Quantity.KUBELKA_MUNK: r"kubelka|\bf\(r\)|^k[/-][ms]$",
    Quantity.UNCERTAINTY: r"^((surface )?(reflectance|rfl|rhos) )?uncert",
    Quantity.REFLECTANCE: r"refl|\brfl\b|% ?r\b|\br ?[(\[]?%",
    Quantity.ABSORBANCE: r"absor(ba|pta)nce|optical density|^(?-i:Abs)\b|[(\[]abs\.?[)\]]",
    Quantity.TRANSMITTANCE: r"transmi(ttance|ssion)|% ?t\b|\bt ?[(\[]?%",
    Quantity.RADIANCE: r"radiance",
    Quantity.EMISSIVITY: r"emissivity",
}
_FORMULAS = {
    Quantity.LOG_INVERSE: lambda values: 10.0**-values,
    Quantity.KUBELKA_MUNK: lambda values: 1 + values - np.sqrt(values * (values + 2)),
}


def quantity_in(titles: Iterable[str], units: str = "") -> Quantity | None:
    """What the units say, or else the first of the titles that says anything."""
    if _RADIANCE_UNITS.search(units):
        return Quantity.RADIANCE
    said = [_quantity_of(text) for text in (units, *titles)]
    first = next(filter(None, said), None)
    return Quantity.LOG_INVERSE if first is Quantity.ABSORBANCE and Quantity.LOG_INVERSE in said else first


def _quantity_of(text: str) -> Quantity | None:
    text = text.replace("_", " ").strip()
    return next((quantity for quantity, words in _SPELLINGS.items() if re.search(words, text, re.IGNORECASE)), None)


def quantity_in_file_name(stem: str) -> Quantity | None:
    """Only these two, since a file of reflectance is often named after the radiance that it was made from."""
    found = _quantity_of(stem) if re.search("absorbance|transmittance", stem, re.IGNORECASE) else None
    return found if found in (Quantity.ABSORBANCE, Quantity.TRANSMITTANCE) else None


def gives_reflectance(quantity: Quantity | None) -> bool:
    return quantity in (None, Quantity.REFLECTANCE, *_FORMULAS)


def needs_formula(quantity: Quantity | None) -> bool:
    return quantity in _FORMULAS


def to_reflectance(values: np.ndarray, quantity: Quantity) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(_FORMULAS[quantity](values))


def refusal_of(quantity: Quantity, scale_setting: str) -> InputError:
    fixes = {
        Quantity.ABSORBANCE: "If that is log(1/R), say so in its units or its title, and it will be converted.",
        Quantity.RADIANCE: "Correct it to reflectance first.",
        Quantity.COUNTS: "Divide it by a white reference first.",
    }
    return InputError(
        f"It says that it holds {quantity.value}, and only reflectance can be unmixed. "
        f"{fixes.get(quantity, 'Name a file of reflectance.')} If it is reflectance, state its scale with "
        f"{flag(scale_setting)}."
    )

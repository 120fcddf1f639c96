"""What the titles of a table's rows and columns mean."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..bands import described, is_index

AXIS = re.compile(
    r"wave|lambda|λ|^wv?l\b|^wv?l_|wellenl|longueur|\b(nm|[uµμ]m|microns?)\b|^bands?$|angstr|cm-1", re.IGNORECASE
)
CLASS = re.compile(r"(class|category|group|type|level[ _]?1|cover)(es|s|[ _]?name)?", re.IGNORECASE)
NAME = re.compile(
    r"(name|label|id|material|mineral|sample|spectrum|spectra|endmember|file|species)(s|[ _]?(names?|id))?",
    re.IGNORECASE,
)
WIDTH = re.compile(r"fwhm|bandwidth|bandpass|resolution", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)
METADATA = re.compile(
    r"(lat|lon|long)(itude|gitude)?|[xyz]|(east|north)ing|altitude|elevation|date|time|year|[fo]?id|index|row|col(umn)?|"
    r"chan(nel)?|band ?_?(number|no\.?|#)|bbl|plot|site|replicate|system:index|unnamed: 0",
    re.IGNORECASE,
)
_HEADING = re.compile(r"([a-zλ_]{1,12}[ _.=]?)?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m|å|mm|cm-1)?", re.IGNORECASE)


def is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def headings(cells: Sequence[str], numbers: Sequence[float | None]) -> list[float | None]:
    """The wavelengths or band numbers in headings such as 450, "450 nm", "X450", "450-520 nm" or "band 3".

    Only those of the commonest form count, so that "plot2" among them is no band.
    """
    found: list[tuple[str | None, float | None]] = []
    for cell, number in zip(cells, numbers, strict=True):
        if is_number(number):
            found.append(("", number))
        elif plain := _HEADING.fullmatch(cell):
            found.append(((plain[1] or "").lower(), float(plain[2].replace(",", "."))))
        elif facts := described([cell]):
            found.append(("described", float(facts["wavelengths"][0])))
        else:
            found.append((None, None))
    forms = Counter(form for form, _ in found if form is not None).most_common(1)
    return [value if forms and form == forms[0][0] else None for form, value in found]


def is_axis(values: Sequence[float | None]) -> bool:
    """Whether numbers without a label are wavelengths or band numbers: nearly ordered, and fairly evenly spaced."""
    if len(values) < 3 or not all(map(is_number, values)):
        return False
    axis = np.array(values, float)
    steps = np.diff(axis) * np.sign(axis[-1] - axis[0])
    if is_index(axis) and axis[0] <= 1 and np.median(steps) == 1:
        return True
    plausible = (axis.min() >= 0.2 and 0.65 < axis.max() < 30) or (axis.min() >= 200 and 650 < axis.max() < 30_000)
    even = np.quantile(steps, 0.75) < 2.2 * np.quantile(steps, 0.25) or (len(axis) < 16 and axis.max() > 1)
    return bool(plausible and (steps > 0).mean() > 0.9 and even)

"""What the titles of a table's rows and columns mean."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._common.remarks import Topic, some_of
from ..quantity import PERCENT, Quantity, gives_reflectance, needs_formula, quantity_in, to_reflectance
from ..scale import bright_level
from ..table import is_number
from ..wavelengths import LONGEST_NAME, is_index, named_wavelengths
from .base import Spectra

# These two are searched for in a title.
AXIS = re.compile(
    r"wave|lambda|λ|^wv?l\b|^wv?l_|wellenl|longueur|\b(nm|[uµμ]m|microns?)\b|^bands?$|angstr|cm-1|\beV\b", re.IGNORECASE
)
WIDTH = re.compile(r"fwhm|bandwidth|bandpass|resolution", re.IGNORECASE)

# These must match all of it.
CLASS = re.compile(r"(class|category|group|type|level[ _]?1|cover)(es|s|[ _]?name)?", re.IGNORECASE)
NAME = re.compile(
    r"(name|label|id|material|mineral|sample|spectrum|spectra|endmember|file|species)(s|[ _]?(names?|id))?",
    re.IGNORECASE,
)
TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)
METADATA = re.compile(
    r"(lat|lon|long)(itude|gitude)?|[xyz]|(east|north)ing|altitude|elevation|date|time|year|[fo]?id|index|row|col(umn)?|"
    r"chan(nel)?|band ?_?(number|no\.?|#)|bbl|plot|site|replicate|system:index|unnamed: 0",
    re.IGNORECASE,
)
_NUMBERED = re.compile(
    r"(?P<prefix>[a-zλ_]{1,12}[ _.=]?)?(?P<number>\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m|å|mm|cm-1)?", re.IGNORECASE
)

# Untitled wavelengths start above the first of these, and end between the other two: in µm, or × 1,000 in nm.
_SHORTEST_START, _SHORTEST_END, _LONGEST_END = 0.15, 0.65, 60
_ORDERED_SHARE = 0.9  # of their steps go the same way. The others are where two detectors overlap.
_EVEN_STEPS = 2.2  # The upper quartile of their steps is under so many times the lower,
_FEW_BANDS = 16  # unless they are a multispectral sensor's.
_EVEN_WAVENUMBERS = 1.5
_FEWEST_IN_SCAN = 30

_WORDS = {
    "spread": r"st\.?d\.?(?: ?_?dev)?|stdev|s\.?d|standard[ _](?:deviation|error)|sigma|sem?|error|uncertainty"
    r"|var(?:iance)?|ci",
    "mean": r"mean|average|avg",
    "other": r"min(?:imum)?|max(?:imum)?|median|count|n|range|lower|upper|[pq]\d+",
}
# Each as a word of its own, perhaps after a sign and a factor, as in "mean + 2 sd".
_STATISTICS = {
    kind: re.compile(rf"(?<![^\W_])(?:[-+±] ?\d? ?|\d)?(?:{words})(?![^\W_])", re.IGNORECASE)
    for kind, words in _WORDS.items()
}
_MEASURE = re.compile(r"(measurement|quantity|(y[ _]?)?units?|mode|signal|variable|type)([ _]type)?", re.IGNORECASE)
_NO_NAME = re.compile(
    r"\W*(refl\w*|rfl|[rt] ?%|% ?[rt]|abs(orbance)?|transmi\w+|f\(r\)|log.*r)\W*([(\[].*)?", re.IGNORECASE
)
_STATEMENT = re.compile(
    r"^\W*(?:y[ _-]?(?:units?|axis|label)|ordinate[\w ]*?|[\w ]*(?:mode|data type|propert(?:y|ies))|quantity|units?"
    r"|spectrum file is)\b(.*)$",
    re.IGNORECASE | re.MULTILINE,
)
_MOST_PERCENT = 150
_LONE_SIGN = re.compile(r"(?<!\S)[-+±](?!\S)")
_MOST_LISTED = 6  # names in a note


class _Heading(NamedTuple):
    form: str  # what stands beside the number, so that headings of one kind can be told from others
    number: float


def is_about_spectra(title: str) -> bool:
    """Whether a column of this title names or describes the spectra, and so is no band."""
    return any(pattern.fullmatch(title) for pattern in (NAME, CLASS, METADATA))


def is_axis_title(title: str) -> bool:
    """Whether a title says "wavelength" or the like, and is not one band's, as "450 nm" is."""
    return bool(AXIS.search(title)) and not re.search(r"\d", title)


def headings(cells: Sequence[str], numbers: Sequence[float | None]) -> list[float | None]:
    """The wavelengths or band numbers in headings such as 450, "450 nm", "X450", "450-520 nm" or "band 3".

    Only those of the commonest form count, so that "plot2" among them is no band. The others give None.
    """
    found = [_heading(cell, number) for cell, number in zip(cells, numbers, strict=True)]
    forms = Counter(heading.form for heading in found if heading).most_common(1)
    values = [heading.number if heading and heading.form == forms[0][0] else None for heading in found]
    return _without_placeholders(values)


def _heading(cell: str, number: float | None) -> _Heading | None:
    if number is not None and is_number(number):
        return _Heading("", number)
    if numbered := _NUMBERED.fullmatch(cell):
        return _Heading((numbered["prefix"] or "").lower(), float(numbered["number"].replace(",", ".")))
    named = named_wavelengths([cell])
    return None if named is None else _Heading("described", float(named.centres[0]))


def _without_placeholders(values: list[float | None]) -> list[float | None]:
    """Zeros in front of wavelengths head other columns, as those of a model's parameters in ARTMO's files."""
    zeros = next((count for count, value in enumerate(values) if value != 0), 0)
    return [*[None] * zeros, *values[zeros:]] if zeros and are_wavelengths(values[zeros:]) else values


def is_axis(values: Sequence[float | None]) -> bool:
    """Whether numbers without a title are wavelengths or band numbers: nearly ordered, and fairly evenly spaced."""
    if len(values) < 3 or not all(map(is_number, values)):
        return False
    axis = np.array(values, float)
    steps = np.diff(axis) * np.sign(axis[-1] - axis[0])
    if is_index(axis) and axis[0] <= 1 and np.median(steps) == 1:
        return True
    is_light = any(
        axis.min() >= _SHORTEST_START * unit and _SHORTEST_END * unit < axis.max() < _LONGEST_END * unit
        for unit in (1, 1000)
    )
    is_ordered = (steps > 0).mean() > _ORDERED_SHARE
    # An interferometer's are even in wavenumber. That is believed only of many, since a rising spectrum may pass too.
    spacings = [steps, steps / np.abs(axis[1:] * axis[:-1])] if is_light and len(axis) >= _FEWEST_IN_SCAN else [steps]
    is_even = any(
        np.quantile(own, 0.75) < limit * np.quantile(own, 0.25)
        for own, limit in zip(spacings, (_EVEN_STEPS, _EVEN_WAVENUMBERS), strict=False)
    )
    # A few rising values below 1 are more likely a spectrum than wavelengths, so those must be even too.
    return bool(is_light and is_ordered and (is_even or (len(axis) < _FEW_BANDS and axis.max() > 1)))


def are_wavelengths(values: Sequence[float | None]) -> bool:
    """Whether they are an axis, and do not merely count bands or samples, whether up or down."""
    return is_axis(values) and not is_index(np.sort(np.array(values, float)))


class _Title(NamedTuple):
    """A name taken apart: "grass_sd" has the subject "grass", and a statistic of the kind "spread" in it."""

    subject: str
    kinds: frozenset[str]

    @property
    def is_mean(self) -> bool:
        return self.kinds == {"mean"}


def _parse(name: str) -> _Title:
    rest = name[:LONGEST_NAME]
    kinds = set()
    for kind, pattern in _STATISTICS.items():
        if pattern.search(rest):
            kinds.add(kind)
            rest = pattern.sub(" ", rest)
    return _Title(_LONE_SIGN.sub("", rest).strip(" _.:()[]+-±"), frozenset(kinds))


def without_statistics(spectra: Spectra) -> Spectra:
    """The spectra proper. One that is given as a mean takes the name of what it is the mean of."""
    names = spectra.names or []
    titles = [_parse(name) for name in names]
    plain = {title.subject for title in titles if not title.kinds}
    averaged = {title.subject for title in titles if title.is_mean}

    def is_extra(name: str, title: _Title) -> bool:
        if title.is_mean:  # It is an extra only beside the very spectra that it averages.
            return not title.subject and len(plain) > 1
        if "spread" in title.kinds:
            return title.subject in averaged or title.subject in plain or (not title.subject and len(titles) > 1)
        if title.kinds:
            return title.subject in averaged
        return spectra.wavelengths is not None and len(name) > 1 and bool(METADATA.fullmatch(name))

    extra = [is_extra(name, title) for name, title in zip(names, titles, strict=True)]
    if all(extra) or not any(extra):
        return spectra
    kept = [k for k, is_left_out in enumerate(extra) if not is_left_out]
    left_out = [name for name, is_left_out in zip(names, extra, strict=True) if is_left_out]
    kept_names = [titles[k].subject if titles[k].is_mean else names[k] for k in kept]
    are_telling = any(kept_names) and [name.lower() for name in kept_names] != ["reflectance"]
    spectra.remarks.note(
        f"These were taken for statistics or metadata, and left out: {', '.join(left_out[:_MOST_LISTED])}."
    )
    return replace(
        spectra.only(kept),
        names=kept_names if are_telling else None,
    )


def only_reflectance(spectra: Spectra, titles: Sequence[Sequence[str]] | None = None) -> Spectra:
    """The spectra that are reflectance or give it, by each one's `titles`, or by its name and its labels.

    If there is none, they all stay, with the quantity for which they will be refused.
    """
    if titles is None:
        labels = [cells for title, cells in spectra.labels.items() if _MEASURE.fullmatch(title)]
        titles = list(zip(*labels, spectra.names or [""] * len(spectra.values), strict=True))
    quantities = [quantity_in(own) for own in titles]
    kept = [k for k, quantity in enumerate(quantities) if gives_reflectance(quantity)]
    if spectra.names and len(spectra.names) == 1 and _NO_NAME.fullmatch(spectra.names[0]):
        spectra = replace(spectra, names=None)
    if not kept or not any(quantities):
        return replace(spectra, quantity=quantities[0])
    if len(kept) < len(quantities):
        others = [
            f"{name} ({quantity.value})"
            for name, quantity in zip(spectra.names or [], quantities, strict=False)
            if quantity and not gives_reflectance(quantity)
        ]
        spectra.remarks.note(f"These are no reflectance, and were left out: {some_of(others or ['some'])}.")
        return only_reflectance(spectra.only(kept), [titles[k] for k in kept])

    values = spectra.values.copy()
    is_percent = np.array(
        [
            quantity is Quantity.REFLECTANCE and any(map(PERCENT.search, own))
            for own, quantity in zip(titles, quantities, strict=True)
        ]
    )
    # Many a column of fractions is titled as percent.
    is_stated = is_percent.any() and 1 < bright_level(values[is_percent]) <= _MOST_PERCENT
    scale = 100.0 if is_stated else spectra.scale
    for k, quantity in enumerate(quantities):
        if quantity and needs_formula(quantity):
            scale = scale or 1.0
            values[k] = scale * to_reflectance(values[k], quantity)
            spectra.remarks.note(f"Spectra in {quantity.value} were turned into reflectance.", topic=Topic.SCALE)
    return replace(spectra, values=values, scale=scale, quantity=Quantity.REFLECTANCE)


def as_stated_in(head: str, spectra: Spectra) -> Spectra:
    """Spectra whose titles say nothing, as what a line such as "Y units: absorbance" above them says."""
    statements = [statement for statement in _STATEMENT.findall(head) if quantity_in([statement])]
    if spectra.quantity is not None or not statements:
        return spectra
    return only_reflectance(spectra, [statements] * len(spectra.values))

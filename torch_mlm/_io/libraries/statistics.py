"""Entries of a table that describe another spectrum and are none themselves: a deviation, a minimum and their like."""

import re
from dataclasses import replace
from typing import NamedTuple

from ..wavelengths import LONGEST_NAME
from .spectra import Spectra
from .titles import METADATA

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
_LONE_SIGN = re.compile(r"(?<!\S)[-+±](?!\S)")
_MOST_LISTED = 6  # names in a note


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
    return replace(
        spectra.only(kept),
        names=kept_names if are_telling else None,
        notes=[f"These were taken for statistics or metadata, and left out: {', '.join(left_out[:_MOST_LISTED])}."],
    )

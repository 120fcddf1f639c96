"""A result's notes, which say how the input was read, and its warnings, which say what may be wrong."""

from typing import NamedTuple

from .._io.image import Input
from .._io.scale import HIGHEST, LOWEST
from .._map.tally import USED_SHARE, Tally
from .._methods import Method
from .._methods.naming import match_note

_MOST_NAMED = 3  # More unused endmembers than this are only counted.


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]


def reading_warnings(item: Input) -> list[str]:
    encoding = item.encoding
    if encoding.scale_from != "inferred" or encoding.gain[0] == 1:
        return list(encoding.warnings)
    return [
        *encoding.warnings,
        f"The cube states no scale, and its values look like reflectance × {1 / encoding.gain[0]:,g}. If they are "
        "not, set --scale (scale= in Python).",
    ]


def remarks_on(item: Input, method: Method, tally: Tally, is_alone: bool) -> Remarks:
    """A cube `is_alone` if nothing but its own pixels can have given a learned endmember."""
    notes = item.encoding.notes + method.account.notes
    warnings = reading_warnings(item) + method.account.warnings
    counts = tally.counts
    if counts["masked"]:
        notes.append(f"{counts['masked']:,} of {counts['pixels']:,} pixels are masked, and are NaN in the maps.")
    if counts["impossible"]:
        warnings.append(
            f"{counts['impossible']:,} pixels were masked for reflectance below {LOWEST} or above {HIGHEST:g}."
        )
    if counts["negative"] or counts["above_one"]:
        notes.append(f"{counts['negative']:,} values are below 0 and {counts['above_one']:,} above 1. They were kept.")

    names = method.materials.names
    unused = [k for k in range(method.m) if k not in tally.in_use]
    # A scene need not hold all of a library, but it should hold whatever was learned from it.
    suspect = [k for k in unused if is_alone and k >= method.materials.held]
    warnings += _unused(suspect, names)
    notes += _unused([k for k in unused if k not in suspect], names)
    notes += [match_note(match) for match in method.materials.matches or []]
    return Remarks(notes, warnings)


def _unused(rows: list[int], names: list[str]) -> list[str]:
    if len(rows) > _MOST_NAMED:
        return [
            f"{len(rows):,} of the {len(names):,} spectra are all but unused: no pixel holds over {USED_SHARE:.0%} of "
            "them."
        ]
    return [f"No pixel holds over {USED_SHARE:.0%} of {names[k]}, so it is all but unused." for k in rows]

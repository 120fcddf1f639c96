"""Long tables, which have a row to each sample and wavelength, turned into ones with a row to each sample."""

import math
import re
from collections import Counter
from typing import NamedTuple

from ..._common.errors import InputError
from ..table import Row, spelling
from .body import TITLES_WITHIN
from .titles import AXIS, CLASS, NAME, TOTAL, is_about_spectra, is_axis_title, is_number

_VALUE = re.compile(r"refl|rfl|value|^mean$|^r$|albedo", re.IGNORECASE)
_SPREAD = re.compile("sd|std|err", re.IGNORECASE)
_IDENTIFIER = re.compile("[fo]?id|replicate|plot|site", re.IGNORECASE)
_FEWEST_ROWS = 4
_DISTINCT_SHARE = 0.75  # A long table has at most so many different wavelengths to each of its rows.

_Sample = dict[str, Row]  # its rows, by the text of their wavelengths


class _Roles(NamedTuple):
    """What the columns of a long table hold, by their numbers."""

    wavelength: int
    value: int
    keys: list[int]  # Together they tell which sample a row belongs to.


def widened(rows: list[Row]) -> list[Row]:
    """The table with a row to each sample, under a row of wavelengths. Any but a long table comes back as it is."""
    top = next((number for number, row in enumerate(rows[:TITLES_WITHIN]) if _could_be_titles(row)), None)
    if top is None:
        return rows
    titles = rows[top]
    body = [row for row in rows[top + 1 :] if len(row.cells) == len(titles.cells) and _holds_data(row)]
    roles = _roles(titles.cells, body)
    if roles is None:
        return rows

    wavelengths = {row.cells[roles.wavelength]: row.numbers[roles.wavelength] for row in body}
    order = sorted(wavelengths, key=lambda text: wavelengths[text] or 0)
    label_titles = [titles.cells[column] for column in (*roles.keys, roles.wavelength)]
    no_numbers: list[float | None] = [None] * len(label_titles)
    wide = [Row(titles.line, label_titles + order, no_numbers + [wavelengths[text] for text in order])]
    for key, sample in _samples(body, roles).items():
        cells = [sample[text].cells[roles.value] if text in sample else "" for text in order]
        numbers = [sample[text].numbers[roles.value] if text in sample else math.nan for text in order]
        first_line = min(row.line for row in sample.values())
        wide.append(Row(first_line, [*key, "", *cells], no_numbers + numbers))
    return wide


def _could_be_titles(row: Row) -> bool:
    return len(row.cells) > 2 and not any(map(is_number, row.numbers)) and any(map(AXIS.search, row.cells))


def _holds_data(row: Row) -> bool:
    return any(map(is_number, row.numbers)) and not TOTAL.fullmatch(row.cells[0])


def _roles(titles: list[str], body: list[Row]) -> _Roles | None:
    """None if the table is no long one."""
    axes = [column for column, title in enumerate(titles) if is_axis_title(title)]
    if not axes or len(body) < _FEWEST_ROWS:
        return None
    wavelength = min(axes, key=lambda column: titles[column].lower().startswith("band"))  # Band numbers come second.

    def distinct(column: int) -> int:
        return len({row.cells[column] for row in body})

    def is_text(column: int) -> bool:
        return sum(row.numbers[column] is None for row in body) > len(body) / 2

    others = [column for column in range(len(titles)) if column not in axes]
    naming = [column for column in others if is_text(column) or NAME.fullmatch(titles[column])]
    measured = [column for column in others if column not in naming and not is_about_spectra(titles[column])]
    has_several_samples = distinct(wavelength) <= _DISTINCT_SHARE * len(body) and len(measured) < len(others)
    has_one_sample = len(measured) == 1 and bool(naming) and all(distinct(column) == 1 for column in naming)
    if not (has_several_samples or has_one_sample):
        return None

    identifying = [
        column
        for column in others
        if column in naming or CLASS.fullmatch(titles[column]) or _IDENTIFIER.fullmatch(titles[column])
    ]
    keys = [column for column in identifying if distinct(column) < len(body) / 2]  # Not a number for each row.
    return _Roles(wavelength, _value_column(titles, measured), keys)


def _value_column(titles: list[str], measured: list[int]) -> int:
    if len(measured) != 1:
        measured = [column for column in measured if _VALUE.search(titles[column])]
        measured = [column for column in measured if not _SPREAD.search(titles[column])]
    if len(measured) != 1:
        raise InputError(
            "It has a row to each sample and wavelength, but which column holds the values is unclear. Title "
            "that one, and no other, 'reflectance'."
        )
    return measured[0]


def _samples(body: list[Row], roles: _Roles) -> dict[tuple[str, ...], _Sample]:
    """The rows of each sample. Its name goes by the commonest of its spellings."""
    usual: dict[str, str] = {}
    for cell, _ in Counter(row.cells[column] for row in body for column in roles.keys).most_common():
        usual.setdefault(spelling(cell), cell)

    samples: dict[tuple[str, ...], _Sample] = {}
    for row in body:
        key = tuple(usual[spelling(row.cells[column])] for column in roles.keys)
        wavelength = row.cells[roles.wavelength]
        earlier = samples.setdefault(key, {}).setdefault(wavelength, row)
        if earlier.cells != row.cells:
            raise InputError(
                f"Line {row.line} gives {' '.join(key)} a second value at {wavelength}. Give each spectrum its own "
                "name."
            )
    return samples

"""The rectangle of a table that holds the spectra: among captions and notes, under metadata, or as a long table."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..quantity import Quantity, quantity_in
from ..table import Row, is_number, spelling
from .titles import AXIS, CLASS, NAME, TOTAL, are_wavelengths, is_about_spectra, is_axis, is_axis_title

_TITLES_WITHIN = 20  # The titles of the columns are looked for in so many rows from the top.

_NUMBERS_IN_A_RUN = 3  # The spectra start where so many rows in a run begin with a number.
_FEWEST_IN_AXIS_ROW = 8  # With fewer columns, a row of metadata may pass for wavelengths by chance.

_VALUE = re.compile(r"refl|rfl|value|^mean$|^r$|albedo", re.IGNORECASE)
_SPREAD = re.compile("sd|std|err", re.IGNORECASE)
_IDENTIFIER = re.compile("[fo]?id|replicate|plot|site", re.IGNORECASE)
_FEWEST_ROWS = 4
_DISTINCT_SHARE = 0.75  # A long table has at most so many different wavelengths to each of its rows.

_Sample = dict[str, Row]  # its rows, by the text of their wavelengths


class Body(NamedTuple):
    """Rows of one width."""

    titles: Row | None  # the row above the numbers, unless they have none
    rows: list[Row]  # of numbers
    classes: list[Row]  # rows above them that are titled as classes

    @property
    def with_titles(self) -> list[Row]:
        return self.rows if self.titles is None else [self.titles, *self.rows]


def _padded(row: Row, width: int) -> Row:
    """The row, cut or filled up with blank cells to this width."""
    missing = width - len(row.cells)
    return Row(row.line, row.cells[:width] + [""] * missing, row.numbers[:width] + [math.nan] * missing)


def find_body(rows: list[Row]) -> Body:
    rows = _with_wavelengths_first(rows)
    span = _span_of_numbers(rows)
    above = rows[: span.start]
    numeric = _without_repeated_titles(rows[span.start : span.stop], above)
    if not numeric:
        raise InputError("Every row of numbers is a comment. Remove the # before them.")
    width = 1 + max(column for row in numeric for column, cell in enumerate(row.cells) if cell)
    _check_complete(numeric, width)

    if above and _is_comment(above[-1]):  # NumPy's savetxt writes its header as a comment.
        above[-1] = _uncommented(above[-1])
    # A row of titles may leave one cell blank. Anything shorter is a caption.
    above = [row for row in above if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    classes = [_padded(row, width) for row in above if CLASS.fullmatch(row.cells[0]) and len(row.cells) >= width]
    return Body(_titles(above, width), [_padded(row, width) for row in numeric], classes)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#")


def _uncommented(row: Row) -> Row:
    first, *others = row.cells
    if first == "#":
        return Row(row.line, others, row.numbers[1:])
    return Row(row.line, [first.lstrip("# "), *others], row.numbers)


def _titles(above: list[Row], width: int) -> Row | None:
    if not above:
        return None
    titles = next((row for row in above if AXIS.search(row.cells[0])), above[-1])
    if len(titles.cells) == width - 1:  # R leaves out the title of its row names.
        return Row(titles.line, ["", *titles.cells], [math.nan, *titles.numbers])
    return _padded(titles, width)


def _with_wavelengths_first(rows: list[Row]) -> list[Row]:
    """The rows, with the column that is titled as the wavelengths moved to the front."""
    for top, titles in enumerate(rows[:_TITLES_WITHIN]):
        if AXIS.search(titles.cells[0]):
            continue
        for column in (column for column, title in enumerate(titles.cells) if is_axis_title(title)):
            below = [row.numbers[column] for row in rows[top + 1 :] if len(row.cells) == len(titles.cells)]
            if are_wavelengths([value for value in below if is_number(value)]):
                return [_moved_to_front(row, column) for row in rows]
    return rows


def _moved_to_front(row: Row, column: int) -> Row:
    order = sorted(range(len(row.cells)), key=lambda other: other != column)
    return Row(row.line, [row.cells[other] for other in order], [row.numbers[other] for other in order])


def _span_of_numbers(rows: list[Row]) -> range:
    """From the first to the last row that is fairly full of numbers, with any sparser ones that adjoin them."""
    counts = [sum(map(is_number, row.numbers)) for row in rows]
    if not any(counts):
        raise InputError("The file holds no numbers. Save the spectra in rows or columns, with their wavelengths.")
    usual = np.median([count for count in counts if count])
    full = [number for number, row in enumerate(rows) if counts[number] > usual / 2 and not _is_comment(row)]
    if not full:
        return range(0)
    start, stop = full[0], full[-1] + 1
    while start > 0 and _is_sparse_numbers(rows[start - 1]):
        start -= 1
    while stop < len(rows) and counts[stop] and None not in rows[stop].numbers[1:]:
        stop += 1
    if stop > start + 1 and TOTAL.fullmatch(rows[stop - 1].cells[0]):
        stop -= 1
    return range(start, stop)


def _is_sparse_numbers(row: Row) -> bool:
    """A number that stands alone, as RELAB's count of the rows does, is a caption."""
    return len(row.cells) > 1 and is_number(row.numbers[0]) and None not in row.numbers


def _without_repeated_titles(rows: list[Row], above: list[Row]) -> list[Row]:
    """Files that were joined, or printed by the page, have their titles again. The first row may itself be titles."""
    seen = [row.cells for row in above]
    rows = [row for row in rows if row.cells not in seen and not _is_comment(row)]
    return rows[:1] + [row for row in rows[1:] if row.cells != rows[0].cells or None not in row.numbers]


def _check_complete(rows: list[Row], width: int) -> None:
    """A row may lack remarks at its end, but not numbers."""
    needed = 1 + max(column for row in rows for column, number in enumerate(row.numbers) if is_number(number))
    for row in rows:
        if len(row.cells) < needed:
            raise InputError(
                f"Line {row.line} has {len(row.cells)} cells, but others have {width}. Complete or remove it."
            )


def without_metadata(rows: list[Row]) -> tuple[list[Row], dict[str, list[str]]]:
    """The table under its classes and one row of names, and all the rows of metadata by their titles.

    A table of any other shape comes back as it is.
    """
    start = _first_of_spectra(rows)
    above = [row for row in rows[:start] if row.numbers[0] is None and any(row.cells[1:])]
    if len(above) < 2 or not is_axis([row.numbers[0] for row in rows[start:] if is_number(row.numbers[0])]):
        return rows, {}
    width = len(rows[start].cells)
    above = [_padded(row, width) for row in above]
    names = _row_of_names(above)
    has_spectra_in_rows = width > _FEWEST_IN_AXIS_ROW and is_axis(above[-1].numbers[1:])
    if names is None or has_spectra_in_rows:
        return rows, {}

    axis_title = next((row.cells[0] for row in above if AXIS.search(row.cells[0])), "wavelength")
    titles = Row(names.line, [axis_title, *names.cells[1:]], [None] * width)
    classes = [row for row in above if CLASS.fullmatch(row.cells[0])]
    return [*classes, titles, *rows[start:]], {row.cells[0]: row.cells[1:] for row in above}


def _first_of_spectra(rows: list[Row]) -> int:
    for start in range(len(rows) - _NUMBERS_IN_A_RUN + 1):
        if all(is_number(row.numbers[0]) for row in rows[start : start + _NUMBERS_IN_A_RUN]):
            return start
    return 0


def _row_of_names(above: list[Row]) -> Row | None:
    """The row that is titled as the names, or else the table's own titles, or else any whose words all differ."""
    worded = [row for row in above if set(row.numbers) == {None} and not CLASS.fullmatch(row.cells[0])]
    candidates = [
        *(row for row in above if NAME.fullmatch(row.cells[0])),
        *(row for row in worded if AXIS.search(row.cells[0])),
        *(row for row in worded if len(set(row.cells)) == len(row.cells)),
    ]
    return candidates[0] if candidates else None


class _Roles(NamedTuple):
    """What the columns of a long table hold, by their numbers."""

    wavelength: int
    value: int
    keys: list[int]  # Together they tell which sample a row belongs to.


def widened(rows: list[Row]) -> list[Row]:
    """The table with a row to each sample, under a row of wavelengths. Any but a long table comes back as it is."""
    top = next((number for number, row in enumerate(rows[:_TITLES_WITHIN]) if _could_be_titles(row)), None)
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
    measure = titles.cells[roles.value]
    is_other = quantity_in([measure]) not in (None, Quantity.REFLECTANCE)
    if is_other:  # The title of the values becomes a label of each sample.
        label_titles.insert(-1, "quantity")
    no_numbers: list[float | None] = [None] * len(label_titles)
    wide = [Row(titles.line, label_titles + order, no_numbers + [wavelengths[text] for text in order])]
    for key, sample in _samples(body, roles).items():
        cells = [sample[text].cells[roles.value] if text in sample else "" for text in order]
        numbers = [sample[text].numbers[roles.value] if text in sample else math.nan for text in order]
        first_line = min(row.line for row in sample.values())
        wide.append(Row(first_line, [*key, *[measure] * is_other, "", *cells], no_numbers + numbers))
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

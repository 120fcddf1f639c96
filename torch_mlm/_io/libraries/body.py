"""The rectangle of a table that holds the spectra, among its captions, comments, repeated titles and end notes."""

import math
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..table import Row
from .titles import AXIS, CLASS, TOTAL, are_wavelengths, is_axis_title, is_number

TITLES_WITHIN = 20  # The titles of the columns are looked for in so many rows from the top.


class Body(NamedTuple):
    """Rows of one width."""

    titles: Row | None  # the row above the numbers, unless they have none
    rows: list[Row]  # of numbers
    classes: list[Row]  # rows above them that are titled as classes

    @property
    def with_titles(self) -> list[Row]:
        return self.rows if self.titles is None else [self.titles, *self.rows]


def padded(row: Row, width: int) -> Row:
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
    classes = [padded(row, width) for row in above if CLASS.fullmatch(row.cells[0]) and len(row.cells) >= width]
    return Body(_titles(above, width), [padded(row, width) for row in numeric], classes)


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
    return padded(titles, width)


def _with_wavelengths_first(rows: list[Row]) -> list[Row]:
    """The rows, with the column that is titled as the wavelengths moved to the front."""
    for top, titles in enumerate(rows[:TITLES_WITHIN]):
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
    while start > 0 and is_number(rows[start - 1].numbers[0]) and None not in rows[start - 1].numbers:
        start -= 1
    while stop < len(rows) and counts[stop] and None not in rows[stop].numbers[1:]:
        stop += 1
    if stop > start + 1 and TOTAL.fullmatch(rows[stop - 1].cells[0]):
        stop -= 1
    return range(start, stop)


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

"""Tables with a column to each spectrum under several rows of metadata, as SPECCHIO exports them."""

from ..table import Row
from .body import padded
from .titles import AXIS, CLASS, NAME, is_axis, is_number

_NUMBERS_IN_A_RUN = 3  # The spectra start where so many rows in a run begin with a number.
_FEWEST_IN_AXIS_ROW = 8  # With fewer columns, a row of metadata may pass for wavelengths by chance.


def without_metadata(rows: list[Row]) -> tuple[list[Row], dict[str, list[str]]]:
    """The table under its classes and one row of names, and all the rows of metadata by their titles.

    A table of any other shape comes back as it is.
    """
    start = _first_of_spectra(rows)
    above = [row for row in rows[:start] if row.numbers[0] is None and any(row.cells[1:])]
    if len(above) < 2 or not is_axis([row.numbers[0] for row in rows[start:] if is_number(row.numbers[0])]):
        return rows, {}
    width = len(rows[start].cells)
    above = [padded(row, width) for row in above]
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

"""Spectra in the rows of a table: perhaps under a row of wavelengths, perhaps beside columns of names."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..band_names import band_number
from ..wavelengths import in_nanometres, is_index
from .spectra import Spectra
from .titles import AXIS, CLASS, METADATA, NAME, WIDTH, headings, is_about_spectra, is_axis, is_number

_LABEL_CELLS = 3  # What a row holds is said in its first so many cells, if anywhere.
_HIGHEST_BAND_NUMBER = 100  # A larger number after a B is a wavelength.


class Sheet(NamedTuple):
    """A rectangle of cells, as text and as numbers. A number is None for text, and NaN for a blank."""

    cells: list[list[str]]
    numbers: list[list[float | None]]
    line_of: Callable[[int, int], int]  # from a row and a column to the line of the file

    def headings(self, row: int) -> list[float | None]:
        return headings(self.cells[row], self.numbers[row])

    def is_labelled(self, row: int, pattern: re.Pattern[str]) -> bool:
        """Whether the row starts with such a word. The "nm" of a heading "450 nm" does not count."""
        cells = self.cells[row][:_LABEL_CELLS]
        values = headings(cells, self.numbers[row][:_LABEL_CELLS])
        return any(value is None and pattern.search(cell) for cell, value in zip(cells, values, strict=True))


def spectra_in_rows(sheet: Sheet) -> Spectra:
    table = _Table(sheet)
    bands, axis = table.find_bands()
    if not table.rows or not bands:
        raise InputError("The file holds no spectra. Save them in rows or columns, with their wavelengths.")
    titles = table.titles
    others = sorted(set(table.columns) - set(bands))
    units = " ".join([titles[column] for column in others if AXIS.search(titles[column])] + [titles[bands[0]]])
    classes = table.first_filled(column for column in others if CLASS.fullmatch(titles[column]))
    return Spectra(
        values=table.values(bands),
        wavelengths=in_nanometres(axis, units),
        names=table.names(others, classes),
        classes=classes,
        band_names=[titles[column] for column in bands] if table.title_row is not None and axis is None else None,
        labels={titles[column]: table.cells(column) for column in others if titles[column]},
    )


class _Table:
    """A sheet, sorted into its row of titles and its rows of spectra."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.columns = range(len(sheet.cells[0]))
        self.title_row = _title_row(sheet)
        self.titles = [""] * len(self.columns) if self.title_row is None else sheet.cells[self.title_row]
        self.rows = _rows_of_spectra(sheet, self.title_row)

    def cells(self, column: int) -> list[str]:
        return [self.sheet.cells[row][column] for row in self.rows]

    def is_text(self, column: int) -> bool:
        return sum(self.sheet.numbers[row][column] is None for row in self.rows) > len(self.rows) / 2

    def first_filled(self, columns: Iterable[int]) -> list[str] | None:
        """The cells of the first of these columns that is not blank."""
        return next((cells for cells in map(self.cells, columns) if any(cells)), None)

    def find_bands(self) -> tuple[list[int], list[float | None] | None]:
        """The columns that hold the bands, and the numbers in their headings if those may be wavelengths."""
        if self.title_row is None:
            return self._numeric_columns(), None
        values = self.sheet.headings(self.title_row)
        headed = [column for column in self.columns if values[column] is not None]
        axis = [values[column] for column in headed]
        named = [column for column in self.columns if band_number(self.titles[column]) is not None]
        if len(named) >= max(len(headed), 2) and all((value or 0) <= _HIGHEST_BAND_NUMBER for value in axis):
            return sorted({*named, *headed}), None
        if headed and (len(headed) > len(self.columns) / 2 - 1 or is_axis(axis)):
            self._check_no_stray_heading(self.title_row, headed)
            return headed, axis
        return [column for column in self._numeric_columns() if not is_about_spectra(self.titles[column])], None

    def _numeric_columns(self) -> list[int]:
        """A blank column is a band without values, unless it is the first, where it is names that were left out."""
        has_blank_names = not any(is_number(self.sheet.numbers[row][0]) for row in self.rows)
        return [column for column in self.columns[1 if has_blank_names else 0 :] if not self.is_text(column)]

    def _check_no_stray_heading(self, title_row: int, headed: list[int]) -> None:
        for column in sorted(set(range(headed[0], headed[-1])) - set(headed)):
            title = self.titles[column]
            if not self.is_text(column) and not METADATA.fullmatch(title):
                line = self.sheet.line_of(title_row, column)
                raise InputError(f"On line {line}, {title!r} is no wavelength. Correct it.")

    def values(self, bands: list[int]) -> np.ndarray:
        spectra = [[self.sheet.numbers[row][column] for column in bands] for row in self.rows]
        for row, spectrum in zip(self.rows, spectra, strict=True):
            if None in spectrum:
                column = bands[spectrum.index(None)]
                raise InputError(
                    f"On line {self.sheet.line_of(row, column)}, {self.sheet.cells[row][column]!r:.60} is no number. "
                    "Correct it, or leave the cell empty."
                )
        return np.array(spectra, float)

    def names(self, others: list[int], classes: list[str] | None) -> list[str] | None:
        """Words that are titled as names, or else any words, or the classes, or numbers that are titled as names."""
        titled = [column for column in others if NAME.fullmatch(self.titles[column])]
        unclassed = [column for column in others if not CLASS.fullmatch(self.titles[column])]
        # In a table that was turned, the names stand under the title of its wavelengths.
        worded = [column for column in unclassed if self.is_text(column) or AXIS.search(self.titles[column])]
        return self.first_filled([*filter(self.is_text, titled), *worded]) or classes or self.first_filled(titled)


def _title_row(sheet: Sheet) -> int | None:
    """The first row if it holds titles, or the second if the first only numbers the columns."""
    if len(sheet.cells) < 2:
        return None
    corner = sheet.cells[0][0]
    is_mostly_text = sheet.numbers[0].count(None) > len(sheet.numbers[0]) / 2
    if not (_lists_bands(sheet, 0) or NAME.fullmatch(corner) or CLASS.fullmatch(corner) or is_mostly_text):
        return None
    numbers = [value for value in sheet.headings(0) if value is not None]
    only_counts = not numbers or is_index(np.array(numbers))
    return 1 if len(sheet.cells) > 2 and only_counts and _lists_bands(sheet, 1) else 0


def _lists_bands(sheet: Sheet, row: int) -> bool:
    return sheet.is_labelled(row, AXIS) or is_axis([value for value in sheet.headings(row) if value is not None])


def _rows_of_spectra(sheet: Sheet, title_row: int | None) -> list[int]:
    """All below the titles, but for rows of band widths and of units."""

    def holds_units(row: int) -> bool:
        return not sheet.cells[row][0] and not any(map(is_number, sheet.numbers[row]))

    start = 0 if title_row is None else title_row + 1
    rows = [row for row in range(start, len(sheet.cells)) if not sheet.is_labelled(row, WIDTH)]
    while title_row is not None and len(rows) > 1 and holds_units(rows[0]):
        del rows[0]
    return rows

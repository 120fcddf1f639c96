"""From the cells of a text file or a workbook to spectra, whether they lie in its rows or in its columns."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError, flag
from ..._common.remarks import Remarks, Topic
from ..band_names import COLOURS, band_number, distinct_keys, is_numbered, keys_of
from ..sensors import sensor_of
from ..source import File
from ..table import Row, is_number, read_rows, sheets_of
from ..wavelengths import in_nanometres, is_index
from .base import Hint, Spectra, SpectraFormat
from .body import Body, find_body, widened, without_metadata
from .laboratory import read_export
from .titles import (
    AXIS,
    CLASS,
    METADATA,
    NAME,
    WIDTH,
    are_wavelengths,
    as_stated_in,
    headings,
    is_about_spectra,
    is_axis,
    only_reflectance,
    without_statistics,
)

_LEADING_COLUMNS = 3  # A column of wavelengths may come after a number and a name.

_LABEL_CELLS = 3  # What a row holds is said in its first so many cells, if anywhere.
_LONGEST_IN_SCAN = 3500  # nm. Instruments that scan downwards start below this, and interferometers' wavenumbers above.
_HIGHEST_BAND_NUMBER = 100  # A larger number after a B is a wavelength.

_FEWEST_TO_TELL = 20  # With fewer bands, a spectrum may look like a count or an error by chance.
_LARGEST_ERROR = 0.1  # Of a spectrum. Even water is brighter than that beside soil or leaves, in the visible.
_NOISY_BANDS = 0.05  # In this share of the bands, as at a detector's ends, the error may be larger.


class _Sheet(NamedTuple):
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


def read_table(rows: list[Row], hint: Hint) -> Spectra:
    if hint.band_axis in (None, 0, -2) and (export := read_export(rows)):
        return export
    rows, metadata = without_metadata(widened(rows))
    body = find_body(rows)
    in_columns = _has_spectra_in_columns(body) if hint.band_axis is None else hint.band_axis in (0, -2)
    spectra = _read_body(body, in_columns)

    # Where the table itself says nothing about its bands, their number may show that it is the other way round.
    if hint.bands and spectra.values.shape[1] != hint.bands and not _names_its_bands(spectra):
        with suppress(ValueError):
            turned = _read_body(body, not in_columns)
            if turned.values.shape[1] == hint.bands:
                spectra = turned

    if spectra.wavelengths is not None and len(set(spectra.wavelengths)) <= len(spectra.wavelengths) / 2:
        raise InputError("Its wavelengths repeat, as in a long table, but no column names the samples. Add one.")
    spectra.labels |= {title: cells for title, cells in metadata.items() if len(cells) == len(spectra.values)}
    return only_reflectance(without_statistics(_without_untitled_extras(spectra)))


def _without_untitled_extras(spectra: Spectra) -> Spectra:
    """A column that counts the rows, and the error that RELAB and others put beside a lone spectrum."""
    values = spectra.values
    if spectra.wavelengths is None or values.shape[1] < _FEWEST_TO_TELL:
        return spectra
    counts_rows = (np.diff(values) == 1).all(1) & (values[:, 0] <= 1)
    if counts_rows.any() and not counts_rows.all():
        spectra = spectra.only(np.flatnonzero(~counts_rows).tolist())
    if len(spectra.values) == 2 and not any(spectra.names or ()):
        spectrum, beside = spectra.values
        if np.mean(beside > _LARGEST_ERROR * np.abs(spectrum)) < _NOISY_BANDS:
            spectra.remarks.note("An untitled column of small values was taken for the spectrum's error, and left out.")
            return spectra.only([0])
    return spectra


def _names_its_bands(spectra: Spectra) -> bool:
    keys = distinct_keys(spectra.band_names)
    return spectra.wavelengths is not None or (keys is not None and None not in map(band_number, keys))


def _has_spectra_in_columns(body: Body) -> bool:
    """Wavelengths decide, first titled ones and then those that look so. Failing that, the longer side is the bands."""
    top, *below = body.with_titles
    top_values = headings(top.cells, top.numbers)
    across = [value for value in top_values if value is not None]

    def down(column: int) -> list[float | None]:
        rows = body.with_titles if is_number(top.numbers[column]) else below
        return [row.numbers[column] for row in rows]

    def has_no_text(column: int) -> bool:
        return all(row.numbers[column] is not None for row in below)

    columns = range(len(top.cells))
    titled = [column for column in columns[:_LEADING_COLUMNS] if AXIS.search(top.cells[column])]
    titled = [column for column in titled if top_values[column] is None]
    if titled and below and has_no_text(titled[0]) and (is_axis(down(titled[0])) or not is_axis(across)):
        return True
    if are_wavelengths(across):
        if not top.cells[0] and are_wavelengths(down(0)):
            raise InputError(
                "Its first row and its first column could both be wavelengths. Title the corner 'wavelength' if the "
                f"column is, or 'name' if the row is. For a cube, {flag('band_axis')} also settles it."
            )
        return False
    if any(are_wavelengths(down(column)) for column in columns[:2]):
        return True
    return all(map(has_no_text, columns)) and len(body.rows) > len(columns)


def _read_body(body: Body, in_columns: bool) -> Spectra:
    return _spectra_in_rows(_turned(body) if in_columns else _as_it_is(body))


def _as_it_is(body: Body) -> _Sheet:
    rows = body.with_titles
    return _Sheet([row.cells for row in rows], [row.numbers for row in rows], lambda row, column: rows[row].line)


def _turned(body: Body) -> _Sheet:
    """The columns as rows, without those that hold only remarks. Classes count as text, even if they are numbers."""
    classes = [Row(row.line, row.cells, [None] * len(row.cells)) for row in body.classes]
    rows = classes + body.with_titles

    def holds_values(column: int) -> bool:
        has_number = any(is_number(row.numbers[column]) for row in rows)
        return has_number or all(row.numbers[column] is not None for row in body.rows)

    kept = [column for column in range(len(rows[0].cells)) if holds_values(column)]
    cells = [[row.cells[column] for row in rows] for column in kept]
    numbers = [[row.numbers[column] for row in rows] for column in kept]
    return _Sheet(cells, numbers, lambda row, column: rows[column].line)


def _spectra_in_rows(sheet: _Sheet) -> Spectra:
    table = _Table(sheet)
    bands, axis = table.find_bands()
    if not table.rows or not bands:
        raise InputError("The file holds no spectra. Save them in rows or columns, with their wavelengths.")
    titles = table.titles
    others = sorted(set(table.columns) - set(bands))
    units = " ".join([titles[column] for column in others if AXIS.search(titles[column])] + [titles[bands[0]]])
    classes = table.first_filled(column for column in others if CLASS.fullmatch(titles[column]))
    remarks = Remarks()
    if axis and not AXIS.search(units) and (axis[0] or 0) > max(_LONGEST_IN_SCAN, axis[-1] or 0):
        units = "cm-1"
        remarks.note(
            "An axis that has no title and falls from beyond 3,500 was taken for wavenumbers.", topic=Topic.BANDS
        )
    wavelengths = in_nanometres(axis, units)
    titled = [titles[column] for column in bands]
    is_named = table.title_row is not None and (axis is None or (wavelengths is None and sensor_of(titled) is not None))
    return Spectra(
        values=table.values(bands),
        wavelengths=wavelengths,
        remarks=remarks,
        names=table.names(others, classes),
        classes=classes,
        band_names=titled if is_named else None,
        labels={titles[column]: table.cells(column) for column in others if titles[column]},
    )


class _Table:
    """A sheet, sorted into its row of titles and its rows of spectra."""

    def __init__(self, sheet: _Sheet) -> None:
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
        named = [column for column, key in enumerate(keys_of(self.titles)) if is_numbered(key) or key in COLOURS]
        if sensor_of([self.titles[column] for column in named]) is None:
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


def _title_row(sheet: _Sheet) -> int | None:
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


def _lists_bands(sheet: _Sheet, row: int) -> bool:
    return sheet.is_labelled(row, AXIS) or is_axis([value for value in sheet.headings(row) if value is not None])


def _rows_of_spectra(sheet: _Sheet, title_row: int | None) -> list[int]:
    """All below the titles, but for rows of band widths and of units."""

    def holds_units(row: int) -> bool:
        return not sheet.cells[row][0] and not any(map(is_number, sheet.numbers[row]))

    start = 0 if title_row is None else title_row + 1
    rows = [row for row in range(start, len(sheet.cells)) if not sheet.is_labelled(row, WIDTH)]
    while title_row is not None and len(rows) > 1 and holds_units(rows[0]):
        del rows[0]
    return rows


def _read_text(file: File, hint: Hint) -> Spectra:
    if file.part is not None:
        raise InputError(f"It holds one table, and no sheet or variable {file.part!r:.60}. Leave that name out.")
    return as_stated_in(file.head, read_table(read_rows(file.text), hint))


def _read_workbook(file: File, hint: Hint) -> Spectra:
    """The one sheet that holds spectra. Those with wavelengths outrank other tables of numbers."""
    tables = {}
    errors = []
    for title, rows in sheets_of(file).items():
        try:
            tables[title] = read_table(rows, hint)
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    first, *others = [title for title, table in tables.items() if table.wavelengths is not None] or tables
    if others:
        raise InputError(
            f"The sheets {first} and {others[0]} both hold spectra. Name one, as in {file.path.name}#{first}, or for "
            f"a cube with {flag('variable')}."
        )
    return tables[first]


DELIMITED = SpectraFormat(lambda file: True, _read_text)


WORKBOOK = SpectraFormat(lambda file: file.is_workbook, _read_workbook)

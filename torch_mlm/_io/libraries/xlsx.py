"""Excel workbooks, whose sheets are laid out as any table."""

import warnings
from typing import Any

from ..._common.errors import InputError, flag
from ..source import File
from ..table import Row, rows_of
from .layout import read_table
from .spectra import Hint, Spectra
from .titles import is_number


def claims(file: File) -> bool:
    return file.suffix in (".xlsx", ".xlsm")


def sheets(file: File) -> dict[str, list[Row]]:
    """The rows of each sheet that holds numbers, or only of the one that was asked for."""
    from openpyxl import load_workbook

    with open(file.path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = load_workbook(stream, read_only=True, data_only=True)
        asked = {sheet.title: _rows(sheet) for sheet in book.worksheets if file.part in (None, sheet.title)}
    found = {title: rows for title, rows in asked.items() if any(any(map(is_number, row.numbers)) for row in rows)}
    if not found:
        which = f"sheet {file.part!r:.60}" if file.part else "sheet"
        raise InputError(f"It has no {which} with numbers. Its sheets are {', '.join(book.sheetnames)}.")
    return found


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    lines = []
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        lines.append((line, ["" if value is None else str(value).strip() for value in values]))
    return rows_of(lines, "")


def read(file: File, hint: Hint) -> Spectra:
    """The one sheet that holds spectra. Those with wavelengths outrank other tables of numbers."""
    tables = {}
    errors = []
    for title, rows in sheets(file).items():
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

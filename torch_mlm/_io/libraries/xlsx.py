"""Excel workbooks, whose sheets are laid out as any table."""

import warnings
from typing import Any

from ..errors import flag
from ..source import File
from ..table import Row, rows_of
from .layout import read_table
from .spectra import Hint, Spectra


def claims(file: File) -> bool:
    return file.suffix in (".xlsx", ".xlsm")


def sheets(file: File) -> dict[str, list[Row]]:
    """Those that hold numbers, or the one that was asked for."""
    from openpyxl import load_workbook

    def cells(sheet: Any) -> list[tuple[int, list[str]]]:
        sheet.reset_dimensions()
        lines = enumerate(sheet.iter_rows(values_only=True), 1)
        return [(line, ["" if value is None else str(value).strip() for value in row]) for line, row in lines]

    with open(file.path, "rb") as handle, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = load_workbook(handle, read_only=True, data_only=True)
        found = {
            sheet.title: rows_of(cells(sheet), "") for sheet in book.worksheets if file.part in (None, sheet.title)
        }
    found = {
        name: rows for name, rows in found.items() if any(n is not None and n == n for r in rows for n in r.numbers)
    }
    if not found:
        raise ValueError(
            f"It has no sheet{f' {file.part!r:.60}' if file.part else ''} with numbers. Its sheets are "
            f"{', '.join(book.sheetnames)}."
        )
    return found


def read(file: File, hint: Hint) -> Spectra:
    tables, errors = {}, []
    for name, rows in sheets(file).items():
        try:
            tables[name] = read_table(rows, hint)
        except ValueError as error:
            errors.append(error)
    tables = {name: table for name, table in tables.items() if table.wavelengths is not None} or tables
    if len(tables) > 1:
        first, second, *_ = tables
        raise ValueError(
            f"The sheets {first} and {second} both hold spectra. Name one, as in {file.path.name}#{first}, or "
            "for a cube "
            f"with {flag('variable')}."
        )
    if not tables:
        raise errors[0]
    return next(iter(tables.values()))

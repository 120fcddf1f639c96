"""Tables with titled columns, such as plots' coordinates and fractions."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._paths import as_path, is_path
from .errors import reading
from .libraries import xlsx
from .libraries.titles import TOTAL, is_number
from .source import File
from .table import Row, read_rows, rows_of, spelling

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")


class Column(NamedTuple):
    title: str
    rows: list[Row]
    index: int  # type: ignore[assignment]

    @property
    def cells(self) -> list[str]:
        return [row.cells[self.index] for row in self.rows]

    @property
    def is_numeric(self) -> bool:
        return 2 * sum(is_number(row.numbers[self.index]) for row in self.rows) > len(self.rows)

    @property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is blank."""
        for row in self.rows:
            if row.numbers[self.index] is None:
                raise ValueError(
                    f"On line {row.line}, the {self.title} {row.cells[self.index]!r:.60} is no number. Correct it."
                )
        return np.array([row.numbers[self.index] for row in self.rows], float)


def key(title: str) -> str:
    """A name as it is compared: whatever its case, its spaces and underscores, and a unit after it."""
    return spelling(re.sub(r"_+", " ", re.sub(r"[(\[] ?(wt\.?|vol\.?)? ?% ?[)\]]|%", "", title)))


def is_table(source: Any) -> bool:
    named = is_path(source) and as_path(source).suffix.lower() in TABLE_SUFFIXES
    return named or isinstance(source, Mapping) or hasattr(source, "itertuples")


def read_columns(source: Any) -> dict[str, Column]:
    """From a text file, a workbook, a DataFrame or a dict of columns, by the `key` of their titles."""
    if not is_path(source):
        columns = [[title, *np.ravel(values).tolist()] for title, values in source.items()]
        if len({len(column) for column in columns}) != 1:
            raise ValueError("The table's columns differ in length. Give each a value for every row.")
        return _columns(rows_of([(i, list(map(str, row))) for i, row in enumerate(zip(*columns, strict=True), 1)], ""))
    with reading(path := as_path(source)):
        if not xlsx.claims(file := File(path)):
            return _columns(read_rows(file.text))
        if len(found := xlsx.sheets(file)) > 1:
            raise ValueError(f"The sheets {' and '.join(found)} hold numbers. Keep one.")
        return _columns(*found.values())


def _columns(rows: list[Row]) -> dict[str, Column]:
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    filled = [sum(map(bool, row.cells)) for row in rows]
    top = next((i for i, count in enumerate(filled) if count >= max(max(filled) - 1, min(max(filled), 2))), None)
    if top is None or sum(map(is_number, rows[top].numbers)) > len(rows[top].cells) / 2:
        raise ValueError("The table needs a first row that names its columns. Add one.")
    titles = rows[top].cells
    body = [row for row in rows[top + 1 :] if any(map(is_number, row.numbers)) and not TOTAL.fullmatch(row.cells[0])]
    if not body:
        raise ValueError("The table has no rows of numbers. Add them under its titles.")
    for row in body:
        if any(row.cells[len(titles) :]):
            raise ValueError(f"Line {row.line} has more cells than there are titles. Correct it.")
    body = [Row(line, cells + [""] * len(titles), numbers + [math.nan] * len(titles)) for line, cells, numbers in body]
    if twice := [title for i, title in enumerate(titles) if title and key(title) in map(key, titles[:i])]:
        raise ValueError(f"Two columns are titled {twice[0]!r:.60}. Keep one.")
    return {key(title): Column(title, body, j) for j, title in enumerate(titles) if title}


def first_of(columns: dict[str, Column], *titles: str) -> Column | None:
    return next((columns[title] for title in titles if title in columns), None)

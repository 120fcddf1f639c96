"""Tables with titled columns, such as plots' coordinates and fractions."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import InputError, reading, warn
from .._common.files import as_path, is_path
from .source import File
from .spectra.titles import TOTAL
from .table import Row, is_number, read_rows, rows_of, sheets_of, spelling, titled_separator

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")
NAME_TITLES = ("name", "plot", "plot id", "plot name", "spectrum", "mixture", "sample", "sample id", "id", "#")
_PERCENT = re.compile(r"[(\[] ?(wt\.?|vol\.?)? ?% ?[)\]]|%")
_WKT = re.compile(r"(multi)?(point|linestring|polygon) ?z? ?\(", re.IGNORECASE)
_NO_VALUE = ("None", "nan", "NaT", "<NA>")  # How Python, numpy and pandas print a value that is missing.


class Column(NamedTuple):
    title: str
    cells: list[str]
    values: list[float | None]  # NaN where a cell is blank, None where it is text
    lines: list[int]  # of the file, for messages

    @property
    def is_numeric(self) -> bool:
        """Whether it has more numbers than words. Blank cells count for neither."""
        return sum(map(is_number, self.values)) > self.values.count(None)

    @property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is blank."""
        if None in self.values:
            row = self.values.index(None)
            raise InputError(
                f"On line {self.lines[row]}, the {self.title} {self.cells[row]!r:.60} is no number. Correct it."
            )
        return np.array(self.values, float)


Sheet = dict[str, Column]  # by the `key` of their titles


def key(title: str) -> str:
    """A name as it is compared: whatever its case, its spaces and underscores, and a unit after it."""
    return spelling(_PERCENT.sub("", title).replace("_", " "))


def first_of(table: Sheet, *titles: str) -> Column | None:
    return next((table[title] for title in titles if title in table), None)


def length(table: Sheet) -> int:
    return len(next(iter(table.values())).cells)


def is_table(source: Any) -> bool:
    named = is_path(source) and as_path(source).suffix.lower() in TABLE_SUFFIXES
    return named or isinstance(source, Mapping) or hasattr(source, "itertuples")


def read_columns(source: Any) -> Sheet:
    """From a text file, a workbook, a DataFrame or a dict of columns."""
    if not is_path(source):
        return _from_memory(source)
    path = as_path(source)
    with reading(path):
        file = File(path)
        if not file.is_workbook:
            return _from_rows(read_rows(file.text, titled_separator(file.text)))
        sheets = sheets_of(file)
        if len(sheets) > 1:
            raise InputError(f"The sheets {' and '.join(sheets)} hold numbers. Keep one.")
        return _from_rows(*sheets.values())


def from_fields(fields: Mapping[str, Any]) -> Sheet:
    """From arrays of one length, such as a vector file's fields. Every row is kept."""
    table = {}
    for title, values in fields.items():
        cells = _as_text(values)
        numbered = [(line, [str(line), cell]) for line, cell in enumerate(cells, 1)]  # The number keeps a blank row.
        numbers = [_padded(row, 2).numbers[1] for row in rows_of(numbered, "")]
        table[key(title)] = Column(title, cells, numbers, list(range(1, len(cells) + 1)))
    return table


def _as_text(values: Any) -> list[str]:
    cells = (str(value).strip() for value in np.ravel(values))
    return ["" if cell in _NO_VALUE else cell for cell in cells]


def _from_memory(source: Any) -> Sheet:
    columns = [[str(title), *_as_text(values)] for title, values in source.items()]
    index = getattr(source, "index", None)
    if index is not None and (index.name or index.dtype.kind == "O"):  # A DataFrame's rows have names.
        title = str(index.name or "name")
        if key(title) not in (key(column[0]) for column in columns):
            columns.insert(0, [title, *_as_text(index)])
    if len({len(column) for column in columns}) != 1:
        raise InputError("The table's columns differ in length. Give each a value for every row.")
    lines = [(line, list(cells)) for line, cells in enumerate(zip(*columns, strict=True), 1)]
    return _from_rows(rows_of(lines, ""))


def _padded(row: Row, width: int) -> Row:
    lacking = width - len(row.cells)
    return Row(row.line, row.cells + [""] * lacking, row.numbers + [math.nan] * lacking)


def _has_hash(row: Row) -> bool:
    return row.cells[0].startswith("#")


def _has_numbers(row: Row) -> bool:
    """A geometry's coordinates count."""
    return any(map(is_number, row.numbers)) or any(map(_WKT.match, row.cells))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _title_row(rows: list[Row]) -> int:
    """The first row that is about as full as any, or else a comment just above the numbers, as numpy writes titles."""
    plain = [row for row in rows if not _has_hash(row)] or rows
    fullest = max(map(_filled, plain), default=0)
    least = max(fullest - 1, min(fullest, 2))  # One title may be missing, as it is over the names of the rows.
    first = next((rows.index(row) for row in plain if _filled(row) >= least), None)
    if first is not None:
        above = rows[first - 1]
        if first and _has_numbers(rows[first]) and _has_hash(above) and _filled(above) >= least:
            first = max((i for i in range(first) if not _has_numbers(rows[i])), default=first)
        if sum(map(is_number, rows[first].numbers)) <= len(rows[first].cells) / 2:
            return first
    raise InputError("The table needs a first row that names its columns. Add one.")


def _without_comments(body: list[Row], titles: list[str]) -> list[Row]:
    """A row that starts with # is a comment, unless the first column holds names: a plot may be named #3."""
    plain = [row for row in body if not _has_hash(row)]
    holds_names = key(titles[0]) in NAME_TITLES or not any(is_number(row.numbers[0]) for row in plain)
    if not holds_names:
        return plain
    kept = [row for row in body if not re.match(r"#($|#|\s+\D)", row.cells[0])]
    hashed = [row for row in kept if _has_hash(row)]
    if hashed and plain:
        warn(
            f"Line {hashed[0].line} starts with {hashed[0].cells[0]!r:.60}, which is read as a name and not as a "
            "comment. Delete any such line that is to be left out."
        )
    return kept


def _from_rows(rows: list[Row]) -> Sheet:
    top = _title_row(rows)
    body = [row for row in rows[top + 1 :] if _has_numbers(row) and not TOTAL.fullmatch(row.cells[0])]
    titles = [re.sub(r"^#\s*(?=\w)", "", title) for title in rows[top].cells]
    if titles[0] == "#" and all(len(row.cells) < len(titles) for row in body):  # It marks a comment, and is no title.
        del titles[0]
    body = _without_comments(body, titles)
    if not body:
        raise InputError("The table has no rows of numbers. Add them under its titles.")
    for row in body:
        if any(row.cells[len(titles) :]):
            raise InputError(f"Line {row.line} has more cells than there are titles. Correct it.")
    body = [_padded(row, len(titles)) for row in body]
    if not titles[0] and "name" not in map(key, titles) and all(row.numbers[0] is None for row in body):
        titles[0] = "name"  # pandas and R write the rows' names under no title.

    table: Sheet = {}
    lines = [row.line for row in body]
    for j, title in enumerate(titles):
        if key(title) in table:
            raise InputError(f"Two columns are titled {title!r:.60}. Keep one.")
        if key(title):
            table[key(title)] = Column(title, [row.cells[j] for row in body], [row.numbers[j] for row in body], lines)
    return table

"""Text as people save it, turned into rows of cells: any separator and decimal mark."""

import csv
import io
import math
import re
import statistics
import unicodedata
import warnings
from typing import Any, NamedTuple

from .._common.errors import InputError
from .source import File

_SEPARATORS = "\t;|, "  # A later one is more often part of a cell, so an earlier one that does as well is preferred.
_NEARLY_AS_WELL = 0.9
_SAMPLE = 100_000  # Characters that are enough to tell the separator by.
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "#num!", "#div/0!", "#value!"}
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")  # 1234.5
_DECIMAL_COMMA = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+([eE][-+]?\d+)?%?")  # 1.234,5
_GROUPED_BY_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?%?")  # 1,234.5
_GROUPED_BY_POINTS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")  # 1.234
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$)|%)")  # in 1 234, 1'234 and 12 %
_FORMULA = tuple("=+-@\t\r")  # What makes a spreadsheet run a cell that starts with it.
Lines = list[tuple[int, list[str]]]  # each line's number and cells


class Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[float | None]  # NaN where a cell is blank or says "missing", None where it is text


def as_cell(name: str) -> str:
    """So that a spreadsheet shows a name and does not run it. `read_rows` undoes this."""
    return "'" + name if name.lstrip("' ").startswith(_FORMULA) else name


def spelling(name: str) -> str:
    """The same for names that differ only in case, spaces, Unicode form or a full stop."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _unescaped(cell: str) -> str:
    """Without the marks that make a spreadsheet keep a cell as text."""
    cell = re.sub(r'^="(.*)"$', r"\1", cell.strip())
    escaped = cell.startswith("'") and (cell.lstrip("' ").startswith(_FORMULA) or _PLAIN.fullmatch(cell[1:]))
    return cell[1:] if escaped else cell


def _compact(cell: str) -> str:
    """A number without the spaces in it, and with a plain minus sign."""
    return _GROUPING_SPACE.sub("", cell.replace("−", "-"))


def _number(cell: str, decimal_comma: bool) -> float | None:
    if not decimal_comma and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell.lower() in _MISSING or set(cell) == {"*"}:
        return math.nan
    cell = _compact(cell)
    if decimal_comma and (_DECIMAL_COMMA.fullmatch(cell) or _GROUPED_BY_POINTS.fullmatch(cell)):
        cell = cell.replace(".", "").replace(",", ".")
    elif _GROUPED_BY_COMMAS.fullmatch(cell):
        cell = cell.replace(",", "")
    digits = cell.rstrip("%")
    if not _PLAIN.fullmatch(digits):
        return None
    return float(digits) / 100 if cell.endswith("%") else float(digits)


def _could_be_number(cell: str) -> bool:
    return _number(cell, decimal_comma=True) is not None or _number(cell, decimal_comma=False) is not None


def _split(text: str, separator: str) -> Lines:
    if separator == " ":
        lines = [re.findall(r'"[^"]*"|\S+', line) for line in text.split("\n")]
        return [(number, [cell.strip('"') for cell in cells]) for number, cells in enumerate(lines, 1)]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [_unescaped(cell) for cell in cells]) for cells in reader]
    except csv.Error:
        return []


def _count_digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def _numeric_separator(text: str) -> str:
    """The one that leaves the most digits in cells that are numbers. The end of a file is the surest to hold some."""
    tail = text[-_SAMPLE:].partition("\n")[2] if len(text) > _SAMPLE else text

    def digits_kept(separator: str) -> int:
        cells = (cell for _, row in _split(tail, separator) for cell in row)
        return sum(map(_count_digits, filter(_could_be_number, cells)))

    kept = {separator: digits_kept(separator) for separator in _SEPARATORS if separator in tail}
    best = next((separator for separator in kept if kept[separator] > _NEARLY_AS_WELL * max(kept.values())), " ")
    if best == "," and kept.get(" ", 0) >= kept[","]:  # Decimal commas, between spaces.
        return " "
    return best


def titled_separator(text: str) -> str | None:
    """The separator that cuts most lines, and a line of titles too, into one number of cells. Spaces are not tried."""

    def is_titles(cells: list[str]) -> bool:
        return all(re.search(r"[^\W\d]", cell) and not _could_be_number(cell) for cell in cells[1:])

    for separator in _SEPARATORS.strip(" "):
        rows = [cells for _, cells in _split(text[:_SAMPLE], separator) if any(cells)]
        width = max(statistics.multimode(map(len, rows)), default=0)
        if width > 1 and any(len(cells) == width and is_titles(cells) for cells in rows):
            return separator
    return None


def read_rows(text: str, separator: str | None = None) -> list[Row]:
    """The rows that are not blank, without the columns that are blank throughout."""
    text = re.sub(r"\Asep=.*", "", text)
    separator = separator or _numeric_separator(text)
    return rows_of(_split(text, separator), separator)


def rows_of(lines: Lines, separator: str) -> list[Row]:
    """The same, from cells. `separator` is empty if they were never text."""
    lines = [(line, cells) for line, cells in lines if any(cells)]
    used = sorted({i for _, cells in lines for i, cell in enumerate(cells) if cell})
    lines = [(line, [cells[i] for i in used if i < len(cells)]) for line, cells in lines]
    decimal_comma = _has_decimal_commas([cell for _, cells in lines for cell in cells], separator)
    return [Row(line, cells, [_number(cell, decimal_comma) for cell in cells]) for line, cells in lines]


def _has_decimal_commas(cells: list[str], separator: str) -> bool:
    """1,234 and 1.234 can be read two ways. The other cells decide, and failing them the separator."""
    with_comma = list(filter(_DECIMAL_COMMA.fullmatch, (_compact(cell) for cell in cells if "," in cell)))
    with_point = [cell for cell in cells if re.fullmatch(r"\d*\.\d+", cell)]
    if not with_comma:
        if separator == ";" and with_point and all(map(_GROUPED_BY_POINTS.fullmatch, with_point)):
            raise InputError(
                f"{with_point[0]} could be a fraction or thousands. Leave out the thousands marks, or separate cells "
                "by commas."
            )
        return False
    if not all(map(_GROUPED_BY_COMMAS.fullmatch, with_comma)):
        return True
    if with_point:
        return False
    if separator not in (";", ","):
        raise InputError(f"{with_comma[0]} could be a fraction or thousands. Save the numbers with decimal points.")
    return separator == ";"


def read_words(text: str) -> dict[str, list[str]]:
    """The columns of a table of words, by their titles."""
    text = re.sub(r"(?m)\Asep=.*\n|^```.*$", "", text)
    splits = [[cells for _, cells in _split(text, separator) if any(cells)] for separator in ",;\t|"]
    rows = max(splits, key=lambda rows: sum(map(len, rows))) or [[]]
    filled = [sum(map(bool, cells)) for cells in rows]
    titles, *body = rows[filled.index(max(filled)) :]
    padded = [cells + [""] * len(titles) for cells in body if cells != titles]
    return {title: [cells[j] for cells in padded] for j, title in enumerate(titles) if title}


def is_number(value: float | None) -> bool:
    """Whether a cell held a number, and was neither text nor blank."""
    return value is not None and not math.isnan(value)


def sheets_of(file: File) -> dict[str, list[Row]]:
    """The rows of each sheet that holds numbers, or only of the one that was asked for."""
    from openpyxl import load_workbook

    with open(file.path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = load_workbook(stream, read_only=True, data_only=True)
        asked = {sheet.title: _rows_of_sheet(sheet) for sheet in book.worksheets if file.part in (None, sheet.title)}
    found = {title: rows for title, rows in asked.items() if any(any(map(is_number, row.numbers)) for row in rows)}
    if not found:
        which = f"sheet {file.part!r:.60}" if file.part else "sheet"
        raise InputError(f"It has no {which} with numbers. Its sheets are {', '.join(book.sheetnames)}.")
    return found


def _rows_of_sheet(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    lines = []
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        lines.append((line, ["" if value is None else str(value).strip() for value in values]))
    return rows_of(lines, "")

"""Text as people save it, turned into rows of cells: any encoding, separator and decimal mark."""

import csv
import io
import math
import re
import unicodedata
from typing import NamedTuple

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "#num!", "#div/0!", "#value!"}
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_COMMA = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+([eE][-+]?\d+)?%?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?%?")
_POINTED = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_FORMULA = tuple("=+-@\t\r")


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


def _clean(cell: str) -> str:
    cell = re.sub(r'^="(.*)"$', r"\1", cell.strip())
    escaped = cell.startswith("'") and (cell.lstrip("' ").startswith(_FORMULA) or _PLAIN.fullmatch(cell[1:]))
    return cell[1:] if escaped else cell


def _bare(cell: str) -> str:
    return re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$)|%)", "", cell.replace("−", "-"))


def _number(cell: str, comma: bool) -> float | None:
    if not comma and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell.lower() in _MISSING or set(cell) == {"*"}:
        return math.nan
    cell = _bare(cell)
    if comma and (_COMMA.fullmatch(cell) or _POINTED.fullmatch(cell)):
        cell = cell.replace(".", "").replace(",", ".")
    elif _GROUPED.fullmatch(cell):
        cell = cell.replace(",", "")
    return float(cell.rstrip("%")) / (100 if cell.endswith("%") else 1) if _PLAIN.fullmatch(cell.rstrip("%")) else None


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        lines = [re.findall(r'"[^"]*"|\S+', line) for line in text.split("\n")]
        return [(i + 1, [cell.strip('"') for cell in cells]) for i, cells in enumerate(lines)]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
    except csv.Error:
        return []


def _numeric_share(text: str, separator: str) -> float:
    """The share of the characters that this separator leaves in cells that are numbers."""
    cells = [cell for _, row in _split(text, separator) for cell in row]
    numeric = [cell for cell in cells if _number(cell, True) is not None or _number(cell, False) is not None]
    return sum(sum(map(str.isdigit, cell)) for cell in numeric) / max(sum(map(str.isdigit, text)), 1)


def read_rows(text: str) -> list[Row]:
    """The rows that are not blank, without the columns that are blank throughout."""
    text = re.sub(r"\Asep=.*", "", text)
    tail = text[-100_000:].partition("\n")[2] if len(text) > 100_000 else text
    shares = {separator: _numeric_share(tail, separator) for separator in "\t;|, " if separator in tail}
    separator = next((s for s, share in shares.items() if share > 0.9 * max(shares.values()) and share), " ")
    if separator == "," and shares.get(" ", 0) >= shares[","]:  # Decimal commas, between spaces.
        separator = " "
    return rows_of(_split(text, separator), separator)


def rows_of(lines: list[tuple[int, list[str]]], separator: str) -> list[Row]:
    rows = [(line, cells) for line, cells in lines if any(cells)]
    used = sorted({i for _, cells in rows for i, cell in enumerate(cells) if cell})
    rows = [(line, [cells[i] for i in used if i < len(cells)]) for line, cells in rows]
    marked = [_bare(cell) for _, cells in rows for cell in cells if "," in cell]
    commas = [cell for cell in marked if _COMMA.fullmatch(cell)]
    comma = any(not _GROUPED.fullmatch(cell) for cell in commas)
    points = [cell for _, cells in rows for cell in cells if re.fullmatch(r"\d*\.\d+", cell)]
    if separator == ";" and points and not commas and all(map(_POINTED.fullmatch, points)):
        raise ValueError(
            f"{points[0]} could be a fraction or thousands. Leave out the thousands marks, or separate cells by commas."
        )
    if commas and not comma and not points:
        if separator != ";" and separator != ",":
            raise ValueError(f"{commas[0]} could be a fraction or thousands. Save the numbers with decimal points.")
        comma = separator == ";"
    return [Row(line, cells, [_number(cell, comma) for cell in cells]) for line, cells in rows]


def read_labels(text: str) -> dict[str, list[str]]:
    """The columns of a table of words, by their titles."""
    text = re.sub(r"(?m)\Asep=.*\n|^```.*$", "", text)
    splits = [[cells for _, cells in _split(text, separator) if any(cells)] or [[]] for separator in ",;\t|"]
    rows = max(splits, key=lambda rows: sum(map(len, rows)))
    filled = [sum(map(bool, cells)) for cells in rows]
    titles, *body = rows[filled.index(max(filled)) :]
    return {
        title: [[*cells, *[""] * len(titles)][j] for cells in body if cells != titles]
        for j, title in enumerate(titles)
        if title
    }

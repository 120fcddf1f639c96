"""Spectra in text files: tables with spectra in rows or columns, and the USGS and ECOSTRESS formats."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .cube import is_index, to_nanometres
from .table import Row, decode, read_rows

_AXIS = re.compile(r"wave|lambda|λ|^wv?l\b|^wv?l_|wellenl|longueur|\b(nm|[uµμ]m|microns?)\b|^bands?$", re.IGNORECASE)
_CLASS = re.compile(r"(class|category|group|type|level[ _]?1|cover)(es|s|[ _]?name)?", re.IGNORECASE)
_NAME = re.compile(r"(name|label|id|material|mineral|sample|spectrum|endmember)(s|[ _]?(name|id))?", re.IGNORECASE)
_WIDTH = re.compile(r"fwhm|bandwidth|bandpass|resolution", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)
_HEADING = re.compile(r"(?:[a-zλ]{1,10}[ _.=]?)?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m)?", re.IGNORECASE)


@dataclass
class Spectra:
    """Spectra (m, bands) as a file holds them, NaN where a value is missing."""

    values: np.ndarray
    wavelengths: np.ndarray | None = None  # nm
    names: list[str] | None = None
    classes: list[str] | None = None
    scale: float | None = None  # where the file states it


def read_text(path: Path, band_axis: int | None = None) -> Spectra:
    """`band_axis` 0 says that spectra are columns, and 1 that they are rows."""
    text = decode(path)
    if record := re.match(r"\s*\S+ Record=\d+:(.*)", text):
        return _usgs(path, record[1], text)
    if re.search(r"^\s*X Units\s*:", text, re.MULTILINE | re.IGNORECASE):
        return _ecostress(text)
    if re.search(r"^\s*line\s+15\s+title", text, re.MULTILINE | re.IGNORECASE):
        return _usgs_older(text)
    spectra = _table(read_rows(text), band_axis)
    if spectra.names is None and len(spectra.values) == 1:
        spectra.names = [path.stem]
    return spectra


def _columns(lines: list[str], count: int) -> np.ndarray:
    rows = read_rows("\n".join(lines))
    for row in rows:
        if None in row.numbers or len(row.numbers) < count:
            raise ValueError(
                f"The data hold {' '.join(row.cells)[:60]!r}, not {count} or more numbers. Correct that line."
            )
    if not rows:
        raise ValueError("The file has a header but no data. Copy it again.")
    return np.array([row.numbers[:count] for row in rows], float).T


def _ecostress(text: str) -> Spectra:
    lines = text.strip().split("\n")
    end = max(i for i, line in enumerate(lines) if ":" in line) + 1
    fields = {key.strip().lower(): value.strip() for key, _, value in (line.partition(":") for line in lines[:end])}
    while end < len(lines) and not re.fullmatch(r"[-+\d.,;eE\s]*", lines[end]):
        end += 1
    x, y = _columns(lines[end:], 2)
    if (stated := fields.get("number of x values", "")).isdigit() and len(x) < int(stated):
        raise ValueError(
            f"The header promises {stated} values, but {len(x)} follow. The file is truncated: copy it again."
        )
    wavelengths = to_nanometres(x, units=fields["x units"]).get("wavelengths")
    scale = 100.0 if re.search("percent|%", fields.get("y units", ""), re.IGNORECASE) else None
    return Spectra(y[None], wavelengths, [fields.get("name", "spectrum")], [fields.get("type", "")], scale)


def _usgs_older(text: str) -> Spectra:
    """splib06 and before: a title on line 15, then wavelength, reflectance and error."""
    lines = text.strip().split("\n")
    start = next(i for i, line in enumerate(lines) if set(line.strip()) == {"-"}) + 1
    title, _, *data = (line for line in lines[start:] if line.strip())
    x, y = _columns([line.replace("*" * 14, " nan ") for line in data], 2)
    return Spectra(y[None, x > 0], to_nanometres(x[x > 0]).get("wavelengths"), [" ".join(title.split())], None, 1.0)


def _usgs(path: Path, title: str, text: str) -> Spectra:
    """splib07: one value to a line. The wavelengths are in a file of their own, in this folder or one above."""
    (values,) = _columns(text.strip().split("\n")[1:], 1)
    grids = []
    for folder in (path.resolve().parent, path.resolve().parent.parent):
        for other in sorted(folder.glob("*[Ww]avelength*.txt")):
            if len(lines := decode(other).strip().split("\n")[1:]) >= len(values):
                grids += [grid for grid in _columns(lines, 1) if len(grid) == len(values)]
    if any(not np.allclose(grid, grids[0]) for grid in grids):
        raise ValueError(f"Several wavelength files beside it have {len(values)} channels. Keep only the right one.")
    wavelengths = to_nanometres(grids[0]).get("wavelengths") if grids else None
    return Spectra(values[None], wavelengths, [" ".join(title.split())], None, 1.0)


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _heading(cell: str, number: float | None) -> float | None:
    """The wavelength or band number in a heading such as 450, "450 nm", "X450" or "band 3"."""
    found = _HEADING.fullmatch(cell)
    return number if _is_number(number) else float(found[1].replace(",", ".")) if found else None


def _is_axis(values: Sequence[float | None]) -> bool:
    """Whether numbers without a label are wavelengths or band numbers: nearly ordered, and fairly evenly spaced."""
    if len(values) < 3 or not all(map(_is_number, values)):
        return False
    axis = np.array(values, float)
    steps = np.diff(axis) * np.sign(axis[-1] - axis[0])
    if is_index(axis) and axis[0] <= 1 and np.median(steps) == 1:
        return True
    plausible = (axis.min() >= 0.2 and 0.65 < axis.max() < 30) or (axis.min() >= 200 and 650 < axis.max() < 30_000)
    even = np.quantile(steps, 0.75) < 2.2 * np.quantile(steps, 0.25) or (len(axis) < 16 and axis.max() > 1)
    return bool(plausible and (steps > 0).mean() > 0.9 and even)


def _body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers. Comments, repeated headers and end notes are left out."""
    counts = [sum(map(_is_number, row.numbers)) for row in rows]
    if not any(counts):
        raise ValueError("The file holds no numbers. Save the spectra in rows or columns, with their wavelengths.")
    usual = float(np.median([count for count in counts if count]))
    full = [i for i, count in enumerate(counts) if count > usual / 2 and not rows[i].cells[0].startswith("#")]
    start, stop = (full[0], full[-1] + 1) if full else (0, 0)
    while start > 0 and _is_number(rows[start - 1].numbers[0]) and None not in rows[start - 1].numbers:
        start -= 1
    while stop < len(rows) and counts[stop] and None not in rows[stop].numbers[1:]:
        stop += 1
    stop -= stop > start + 1 and bool(_TOTAL.fullmatch(rows[stop - 1].cells[0]))
    above, seen = rows[:start], [row.cells for row in rows[:start]]
    body = [row for row in rows[start:stop] if row.cells not in seen and not row.cells[0].startswith("#")]
    if above and above[-1].cells[0].startswith("#"):  # numpy's savetxt writes its header as a comment.
        line, (first, *cells), numbers = above[-1]
        above[-1] = Row(line, [first.lstrip("# "), *cells], numbers) if first != "#" else Row(line, cells, numbers[1:])
    return above, [row for i, row in enumerate(body) if i == 0 or row.cells != body[0].cells or None not in row.numbers]


def _wavelengths_first(rows: list[Row]) -> list[Row]:
    """A column that is titled as the wavelengths may stand anywhere."""
    for top, row in enumerate(rows[:20]):
        for j in (j for j, cell in enumerate(row.cells) if j and _AXIS.search(cell) and not re.search(r"\d", cell)):
            below = [other.numbers[j] for other in rows[top + 1 :] if len(other.cells) == len(row.cells)]
            column = [value for value in below if _is_number(value)]
            if not _AXIS.search(row.cells[0]) and _is_axis(column) and not is_index(np.array(column)):
                return [
                    Row(line, c[j : j + 1] + c[:j] + c[j + 1 :], n[j : j + 1] + n[:j] + n[j + 1 :])
                    for line, c, n in rows
                ]
    return rows


def _table(rows: list[Row], band_axis: int | None) -> Spectra:
    above, body = _body(_wavelengths_first(rows))
    if not body:
        raise ValueError("Every row of numbers is a comment. Remove the # before them.")
    width = max(max(i for i, cell in enumerate(row.cells) if cell) for row in body) + 1
    above = [row for row in above if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    titles = next((row for row in above if _AXIS.search(row.cells[0])), above[-1] if above else body[0])
    needed = max(i for row in body for i, number in enumerate(row.numbers) if _is_number(number)) + 1
    for row in body:
        if len(row.cells) < needed:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, but others have {width}. Complete or remove it."
            )
    body = [Row(line, cells + [""] * width, numbers + [math.nan] * width) for line, cells, numbers in body]
    grid = [*([titles] if above else []), *body]
    if above and len(titles.cells) == width - 1:  # R leaves out the heading of its row names.
        grid[0] = Row(titles.line, ["", *titles.cells], [math.nan, *titles.numbers])
    cells: list[list[Any]] = [row.cells[:width] for row in grid]
    numbers: list[list[Any]] = [row.numbers[:width] for row in grid]
    across = [_heading(*pair) for pair in zip(cells[0], numbers[0], strict=True)]
    named = next((i for i, cell in enumerate(cells[0][:3]) if _AXIS.search(cell) and across[i] is None), None)
    labels = [None not in column for column in zip(*numbers[1:], strict=True)]
    down = [
        [row[i] for row in numbers[int(numbers[0][i] is None or math.isnan(numbers[0][i])) :]] for i in range(width)
    ]
    headed = [value for value in across if value is not None]
    if band_axis is not None:
        in_columns = band_axis in (0, -2)
    elif named is not None and labels and labels[named] and (_is_axis(down[named]) or not _is_axis(headed)):
        in_columns = True
    elif _is_axis(headed) and not is_index(np.array(headed)):
        in_columns = False
    elif any(_is_axis(column) and not is_index(np.array(column)) for column in down[:2]):
        in_columns = True
    else:
        in_columns = all(labels) and len(body) > width
    if in_columns:
        extra = [row for row in above if _CLASS.fullmatch(row.cells[0]) and len(row.cells) >= width]
        cells, numbers = [*(row.cells[:width] for row in extra), *cells], [*([None] * width for _ in extra), *numbers]
        cells, numbers = ([list(column) for column in zip(*table, strict=True)] for table in (cells, numbers))
        valued = [
            i for i, column in enumerate(numbers) if any(map(_is_number, column)) or None not in column[-len(body) :]
        ]
        cells, numbers = [cells[i] for i in valued], [numbers[i] for i in valued]  # The others are remarks.
    lines = [f"line {row.line}" for row in grid]
    return _in_rows(cells, numbers, lambda i, j: lines[j - len(cells[0])] if in_columns else lines[i])


def _in_rows(cells: list[list[str]], numbers: list[list[float | None]], where: Callable[[int, int], str]) -> Spectra:
    """One spectrum to a row, perhaps under a row of wavelengths, perhaps beside columns of names."""

    def headings(i: int) -> list[float | None]:
        return [_heading(*pair) for pair in zip(cells[i], numbers[i], strict=True)]

    def says(i: int, pattern: re.Pattern[str]) -> bool:
        return any(pattern.search(c) for c, h in zip(cells[i][:3], headings(i), strict=False) if h is None)

    def is_heading(i: int) -> bool:
        listed = [value for value in headings(i) if value is not None]
        worded = sum(n is None for n in numbers[i]) > len(numbers[i]) / 2
        titled = i == 0 and (_NAME.fullmatch(cells[0][0]) or _CLASS.fullmatch(cells[0][0]))
        return bool(says(i, _AXIS) or _is_axis(listed) or titled or (worded and i == 0))

    top = int(len(cells) > 1 and is_heading(0))
    if top and len(cells) > 2 and is_index(np.array([h for h in headings(0) if h is not None] or [100])):
        top += is_heading(1)  # Row numbers, then wavelengths.
    axis = headings(top - 1) if top else []
    kept = [i for i in range(top, len(cells)) if not says(i, _WIDTH)]
    worded = [2 * sum(numbers[i][j] is None for i in kept) > len(kept) for j in range(len(cells[0]))]
    if sum(h is not None for h in axis) > len(axis) / 2 - 1 and any(h is not None for h in axis):
        bands = [j for j, h in enumerate(axis) if h is not None]
        stray = [j for j in range(bands[0], bands[-1]) if axis[j] is None and not worded[j]]
        if stray:
            raise ValueError(
                f"On {where(top - 1, stray[0])}, {cells[top - 1][stray[0]]!r} is no wavelength. Correct it."
            )
    else:
        blank = [not any(_is_number(numbers[i][j]) for i in kept) for j in range(len(worded))]
        bands, axis = [j for j in range(len(worded)) if not worded[j] and not (j == 0 and blank[j])], []
    for i in kept:
        for j in bands:
            if numbers[i][j] is None:
                raise ValueError(
                    f"On {where(i, j)}, {cells[i][j]!r} is no number. Correct it, or leave the cell empty."
                )
    if not kept or not bands:
        raise ValueError("The file holds no spectra. Save them in rows or columns, with their wavelengths.")

    def column(test: Callable[[str, int], object]) -> list[str] | None:
        found = [j for j in range(len(worded)) if j not in bands and test(cells[top - 1][j] if top else "", j)]
        return next((texts for j in found if any(texts := [cells[i][j] for i in kept])), None)

    classes = column(lambda title, j: _CLASS.fullmatch(title))
    names = column(lambda title, j: _NAME.fullmatch(title) and worded[j])
    names = names or column(lambda title, j: not _CLASS.fullmatch(title) and (worded[j] or _AXIS.search(title)))
    units = " ".join(cells[top - 1][j] for j in range(len(worded)) if j not in bands) if top else ""
    wavelengths = to_nanometres([axis[j] for j in bands], units=units).get("wavelengths") if axis else None
    return Spectra(
        np.array([[numbers[i][j] for j in bands] for i in kept], float), wavelengths, names or classes, classes
    )

"""Finding the spectra in a table's cells: in rows or in columns, among titles, labels and statistics."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..bands import band_keys, is_index, to_nanometres
from ..errors import flag
from ..table import Row
from .reshape import widened, without_metadata
from .spectra import Hint, Spectra
from .titles import AXIS, CLASS, METADATA, NAME, TOTAL, WIDTH, headings, is_axis, is_number

_MEAN = r"mean|average|avg"
_SPREAD = (
    r"st\.?d\.?(?: ?_?dev)?|stdev|s\.?d|standard[ _](?:deviation|error)|sigma|sem?|error|uncertainty|var(?:iance)?|ci"
)
_OTHER = r"min(?:imum)?|max(?:imum)?|median|count|n|range|lower|upper|[pq]\d+"


def read_table(rows: list[Row], hint: Hint) -> Spectra:
    rows, labels = without_metadata(widened(rows))
    spectra = _table(rows, hint.band_axis)
    if hint.bands and spectra.wavelengths is None and spectra.values.shape[1] != hint.bands:
        for axis in (0, 1):
            with suppress(ValueError):
                if (turned := _table(rows, axis)).values.shape[1] == hint.bands and not _has_named_bands(spectra):
                    spectra = turned
    if spectra.wavelengths is not None and 2 * len(set(spectra.wavelengths)) <= len(spectra.wavelengths):
        raise ValueError("Its wavelengths repeat, as in a long table, but no column names the samples. Add one.")
    spectra.labels |= {title: cells for title, cells in labels.items() if len(cells) == len(spectra.values)}
    return without_statistics(spectra)


def _has_named_bands(spectra: Spectra) -> bool:
    return all(key[0] == "B" for key in band_keys(spectra.band_names) or [" "])


def without_statistics(spectra: Spectra) -> Spectra:
    """A deviation, a minimum and their like describe another spectrum, and are none themselves."""

    def split(name: str) -> tuple[str, set[str]]:
        kinds = set()
        for kind in (_SPREAD, _MEAN, _OTHER):
            name, count = re.subn(
                rf"(?<![^\W_])(?:[-+±] ?\d? ?|\d)?(?:{kind})(?![^\W_])", " ", name, flags=re.IGNORECASE
            )
            kinds |= {kind} if count else set()
        return re.sub(r"(?<!\S)[-+±](?!\S)", "", name).strip(" _.:()[]+-±"), kinds

    parts = [split(name[:200]) for name in spectra.names or []]
    plain = {subject for subject, kinds in parts if not kinds}
    means = {subject for subject, kinds in parts if kinds == {_MEAN}}

    def describes(name: str, subject: str, kinds: set[str]) -> bool:
        if kinds == {_MEAN}:  # Beside the very spectra that it averages.
            return not subject and len(plain) > 1
        if _SPREAD in kinds:
            return subject in means | plain or (not subject and len(parts) > 1)
        return (
            subject in means
            if kinds
            else bool(METADATA.fullmatch(name) and len(name) > 1 and spectra.wavelengths is not None)
        )

    names = spectra.names or []
    kept = [k for k, part in enumerate(parts) if not describes(names[k], *part)]
    if not kept or len(kept) == len(names):
        return spectra
    left = ", ".join([name for k, name in enumerate(names) if k not in set(kept)][:6])
    own = [parts[k][0] if parts[k][1] == {_MEAN} else names[k] for k in kept]
    return replace(
        spectra,
        values=spectra.values[kept],
        names=own if any(own) and [name.lower() for name in own] != ["reflectance"] else None,
        classes=spectra.classes and [spectra.classes[k] for k in kept],
        labels={title: [cells[k] for k in kept] for title, cells in spectra.labels.items()},
        notes=[f"These were taken for statistics or metadata, and left out: {left}."],
    )


def _body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers. Comments, repeated headers and end notes are left out."""
    counts = [sum(map(is_number, row.numbers)) for row in rows]
    if not any(counts):
        raise ValueError("The file holds no numbers. Save the spectra in rows or columns, with their wavelengths.")
    usual = float(np.median([count for count in counts if count]))
    full = [i for i, count in enumerate(counts) if count > usual / 2 and not rows[i].cells[0].startswith("#")]
    start, stop = (full[0], full[-1] + 1) if full else (0, 0)
    while start > 0 and is_number(rows[start - 1].numbers[0]) and None not in rows[start - 1].numbers:
        start -= 1
    while stop < len(rows) and counts[stop] and None not in rows[stop].numbers[1:]:
        stop += 1
    stop -= stop > start + 1 and bool(TOTAL.fullmatch(rows[stop - 1].cells[0]))
    above, seen = rows[:start], [row.cells for row in rows[:start]]
    body = [row for row in rows[start:stop] if row.cells not in seen and not row.cells[0].startswith("#")]
    if above and above[-1].cells[0].startswith("#"):  # numpy's savetxt writes its header as a comment.
        line, (first, *cells), numbers = above[-1]
        above[-1] = Row(line, [first.lstrip("# "), *cells], numbers) if first != "#" else Row(line, cells, numbers[1:])
    return above, [row for i, row in enumerate(body) if i == 0 or row.cells != body[0].cells or None not in row.numbers]


def _wavelengths_first(rows: list[Row]) -> list[Row]:
    """A column that is titled as the wavelengths may stand anywhere."""
    for top, row in enumerate(rows[:20]):
        for j in (j for j, cell in enumerate(row.cells) if j and AXIS.search(cell) and not re.search(r"\d", cell)):
            below = [other.numbers[j] for other in rows[top + 1 :] if len(other.cells) == len(row.cells)]
            column = [value for value in below if is_number(value)]
            if not AXIS.search(row.cells[0]) and is_axis(column) and not is_index(np.array(column)):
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
    titles = next((row for row in above if AXIS.search(row.cells[0])), above[-1] if above else body[0])
    needed = max(i for row in body for i, number in enumerate(row.numbers) if is_number(number)) + 1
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
    across = headings(cells[0], numbers[0])
    named = next((i for i, cell in enumerate(cells[0][:3]) if AXIS.search(cell) and across[i] is None), None)
    labels = [None not in column for column in zip(*numbers[1:], strict=True)]
    down = [
        [row[i] for row in numbers[int(numbers[0][i] is None or math.isnan(numbers[0][i])) :]] for i in range(width)
    ]
    headed = [value for value in across if value is not None]
    if band_axis is not None:
        in_columns = band_axis in (0, -2)
    elif named is not None and labels and labels[named] and (is_axis(down[named]) or not is_axis(headed)):
        in_columns = True
    elif is_axis(headed) and not is_index(np.array(headed)):
        if not cells[0][0] and is_axis(down[0]) and not is_index(np.array(down[0])):
            raise ValueError(
                "Its first row and its first column could both be wavelengths. Title the corner 'wavelength' if the "
                f"column is, or 'name' if the row is. For a cube, {flag('band_axis')} also settles it."
            )
        in_columns = False
    elif any(is_axis(column) and not is_index(np.array(column)) for column in down[:2]):
        in_columns = True
    else:
        in_columns = all(labels) and len(body) > width
    if in_columns:
        extra = [row for row in above if CLASS.fullmatch(row.cells[0]) and len(row.cells) >= width]
        cells, numbers = [*(row.cells[:width] for row in extra), *cells], [*([None] * width for _ in extra), *numbers]
        cells, numbers = ([list(column) for column in zip(*table, strict=True)] for table in (cells, numbers))
        valued = [
            i for i, column in enumerate(numbers) if any(map(is_number, column)) or None not in column[-len(body) :]
        ]
        cells, numbers = [cells[i] for i in valued], [numbers[i] for i in valued]  # The others are remarks.
    lines = [f"line {row.line}" for row in grid]
    return _in_rows(cells, numbers, lambda i, j: lines[j - len(cells[0])] if in_columns else lines[i])


def _in_rows(cells: list[list[str]], numbers: list[list[float | None]], where: Callable[[int, int], str]) -> Spectra:
    """One spectrum to a row, perhaps under a row of wavelengths, perhaps beside columns of names."""

    def heads(i: int, count: int | None = None) -> list[float | None]:
        return headings(cells[i][:count], numbers[i][:count])

    def says(i: int, pattern: re.Pattern[str]) -> bool:
        return any(pattern.search(c) for c, h in zip(cells[i][:3], heads(i, 3), strict=False) if h is None)

    def is_heading(i: int) -> bool:
        listed = [value for value in heads(i) if value is not None]
        worded = sum(n is None for n in numbers[i]) > len(numbers[i]) / 2
        titled = i == 0 and (NAME.fullmatch(cells[0][0]) or CLASS.fullmatch(cells[0][0]))
        return bool(says(i, AXIS) or is_axis(listed) or titled or (worded and i == 0))

    top = int(len(cells) > 1 and is_heading(0))
    if top and len(cells) > 2 and is_index(np.array([h for h in heads(0) if h is not None] or [100])):
        top += is_heading(1)  # Row numbers, then wavelengths.
    axis = heads(top - 1) if top else []
    kept = [i for i in range(top, len(cells)) if not says(i, WIDTH)]
    while len(kept) > 1 and top and not any(map(is_number, numbers[kept[0]])) and not cells[kept[0]][0]:
        kept.pop(0)  # A row of units.
    worded = [2 * sum(numbers[i][j] is None for i in kept) > len(kept) for j in range(len(cells[0]))]
    keys = [(band_keys([cell]) or [" "])[0] for cell in cells[top - 1]] if top else []
    listed = [h for h in axis if h is not None]
    if sum(key[0] == "B" for key in keys) >= max(len(listed), 2) and not any(h > 100 for h in listed):
        bands, axis = [j for j, key in enumerate(keys) if key[0] == "B" or j < len(axis) and axis[j] is not None], []
    elif listed and (len(listed) > len(axis) / 2 - 1 or is_axis(listed)):
        bands = [j for j, h in enumerate(axis) if h is not None]
        stray = [
            j
            for j in range(bands[0], bands[-1])
            if axis[j] is None and not worded[j] and not METADATA.fullmatch(cells[top - 1][j])
        ]
        if stray:
            raise ValueError(
                f"On {where(top - 1, stray[0])}, {cells[top - 1][stray[0]]!r} is no wavelength. Correct it."
            )
    else:
        blank = [not any(is_number(numbers[i][j]) for i in kept) for j in range(len(worded))]
        bands, axis = [j for j in range(len(worded)) if not worded[j] and not (j == 0 and blank[j])], []
        bands = [j for j in bands if not (top and any(p.fullmatch(cells[top - 1][j]) for p in (METADATA, NAME, CLASS)))]
    for i in kept:
        for j in bands:
            if numbers[i][j] is None:
                raise ValueError(
                    f"On {where(i, j)}, {cells[i][j]!r:.60} is no number. Correct it, or leave the cell empty."
                )
    if not kept or not bands:
        raise ValueError("The file holds no spectra. Save them in rows or columns, with their wavelengths.")

    banded = set(bands)

    def column(test: Callable[[str, int], object]) -> list[str] | None:
        found = [j for j in range(len(worded)) if j not in banded and test(cells[top - 1][j] if top else "", j)]
        return next((texts for j in found if any(texts := [cells[i][j] for i in kept])), None)

    classes = column(lambda title, j: CLASS.fullmatch(title))
    names = column(lambda title, j: NAME.fullmatch(title) and worded[j])
    names = names or column(lambda title, j: not CLASS.fullmatch(title) and (worded[j] or AXIS.search(title)))
    names = names or classes or column(lambda title, j: NAME.fullmatch(title))
    titles = cells[top - 1] if top else [""] * len(worded)
    others = sorted(set(range(len(worded))) - set(bands))
    units = " ".join([titles[j] for j in others if AXIS.search(titles[j])] + [titles[bands[0]]])
    wavelengths = to_nanometres([axis[j] for j in bands], units=units).get("wavelengths") if axis else None
    spectra = Spectra(np.array([[numbers[i][j] for j in bands] for i in kept], float), wavelengths, names, classes)
    spectra.band_names = [titles[j] for j in bands] if top and not axis else None
    spectra.labels = {titles[j]: [cells[i][j] for i in kept] for j in others if titles[j]}
    return spectra

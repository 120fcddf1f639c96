"""Tables of other shapes, turned into plain ones: long tables, and those under rows of metadata."""

import math
import re
from collections import Counter

from ..table import Row, spelling
from .titles import AXIS, CLASS, METADATA, NAME, TOTAL, is_axis, is_number

_VALUE = re.compile(r"refl|rfl|value|^mean$|^r$|albedo", re.IGNORECASE)


def widened(rows: list[Row]) -> list[Row]:
    """A long table, with a row to each sample and wavelength, gets a row to each sample."""
    top = next(
        (
            i
            for i, row in enumerate(rows[:20])
            if len(row.cells) > 2 and not any(map(is_number, row.numbers)) and any(map(AXIS.search, row.cells))
        ),
        None,
    )
    if top is None:
        return rows
    titles = rows[top].cells
    body = [row for row in rows[top + 1 :] if len(row.cells) == len(titles) and any(map(is_number, row.numbers))]
    body = [row for row in body if not TOTAL.fullmatch(row.cells[0])]
    axes = [j for j, title in enumerate(titles) if AXIS.search(title) and not re.search(r"\d", title)]
    axes.sort(key=lambda j: titles[j].lower().startswith("band"))
    if not axes or len(body) < 4:
        return rows
    axis, others = axes[0], [j for j in range(len(titles)) if j not in axes]
    worded = [j for j in others if 2 * sum(row.numbers[j] is None for row in body) > len(body)]
    numeric = [
        j for j in others if j not in worded and not any(p.fullmatch(titles[j]) for p in (NAME, CLASS, METADATA))
    ]
    named = [j for j in others if j in worded or NAME.fullmatch(titles[j])]
    single = len(numeric) == 1 and named and all(len({row.cells[j] for row in body}) == 1 for j in named)
    if not (4 * len({row.cells[axis] for row in body}) <= 3 * len(body) and len(numeric) < len(others) or single):
        return rows
    numeric = (
        numeric
        if len(numeric) == 1
        else [j for j in numeric if _VALUE.search(titles[j]) and not re.search("sd|std|err", titles[j].lower())]
    )
    if len(numeric) != 1:
        raise ValueError(
            "It has a row to each sample and wavelength, but which column holds the values is unclear. Title "
            "that one, and no other, 'reflectance'."
        )
    keys = [
        j
        for j in others
        if j in named or CLASS.fullmatch(titles[j]) or re.fullmatch("[fo]?id|replicate|plot|site", titles[j].lower())
    ]
    keys = [j for j in keys if len({row.cells[j] for row in body}) < len(body) / 2]
    usual = {
        spelling(cell): cell for cell, _ in Counter(row.cells[j] for row in body for j in keys).most_common()[::-1]
    }
    bands, samples = {row.cells[axis]: row.numbers[axis] for row in body}, dict[tuple[str, ...], dict[str, Row]]()
    for row in body:
        sample = samples.setdefault(
            key := tuple(usual.setdefault(spelling(row.cells[j]), row.cells[j]) for j in keys), {}
        )
        if sample.setdefault(row.cells[axis], row).cells != row.cells:
            raise ValueError(
                f"Line {row.line} gives {' '.join(key)} a second value at {row.cells[axis]}. Give each spectrum "
                "its own name."
            )
    order, (j,) = sorted(bands, key=lambda cell: bands[cell] or 0), numeric
    labels: list[float | None] = [None] * (len(keys) + 1)
    wide = [
        Row(
            rows[top].line, [*(titles[k] for k in keys), titles[axis], *order], labels + [bands[cell] for cell in order]
        )
    ]
    for key, sample in samples.items():
        cells = [
            (sample[cell].cells[j], sample[cell].numbers[j]) if cell in sample else ("", math.nan) for cell in order
        ]
        wide.append(
            Row(next(iter(sample.values())).line, [*key, "", *(c for c, _ in cells)], labels + [n for _, n in cells])
        )
    return wide


def without_metadata(rows: list[Row]) -> tuple[list[Row], dict[str, list[str]]]:
    """Where spectra are columns under several titled rows, one row of names stays. The others become labels."""
    first = next((i for i in range(len(rows) - 2) if all(is_number(row.numbers[0]) for row in rows[i : i + 3])), 0)
    width = len(rows[first].cells) if rows else 0
    above = [row for row in rows[:first] if row.numbers[0] is None and len(row.cells) > 1 and any(row.cells[1:])]
    if len(above) < 2 or not is_axis([row.numbers[0] for row in rows[first:] if is_number(row.numbers[0])]):
        return rows, {}
    above = [Row(line, (c + [""] * width)[:width], (n + [math.nan] * width)[:width]) for line, c, n in above]
    worded = [
        row for row in above if all(number is None for number in row.numbers) and not CLASS.fullmatch(row.cells[0])
    ]
    titled = [row for row in above if NAME.fullmatch(row.cells[0])] + [
        row for row in worded if AXIS.search(row.cells[0])
    ]
    if not (names := titled + [row for row in worded if len(set(row.cells)) == width]) or (
        width > 8 and is_axis(above[-1].numbers[1:])
    ):
        return rows, {}
    axis = next((row.cells[0] for row in above if AXIS.search(row.cells[0])), "wavelength")
    title = Row(names[0].line, [axis, *names[0].cells[1:]], [None] * width)
    classes = [row for row in above if CLASS.fullmatch(row.cells[0])]
    return [*classes, title, *rows[first:]], {row.cells[0]: row.cells[1:] for row in above}

"""Tables for the terminal."""

from typing import Any


def print_table(rows: list[dict[str, Any]]) -> None:
    """The first row's keys are the titles. The first column is set to the left, and the others to the right."""
    titles = list(rows[0])
    lines = [titles] + [[_cell(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [text.rjust(width) for text, width in zip(line, widths, strict=True)]
        cells[0] = line[0].ljust(widths[0])
        print("  " + "  ".join(cells))


def _cell(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}"
    return str(value)

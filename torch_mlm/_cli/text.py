"""Tables for the terminal."""

from typing import Any


def print_table(rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.4g}" if isinstance(value, float) else "–" if value is None else str(value)

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        print(
            f"  {first:<{widths[0]}}",
            *(text.rjust(width) for text, width in zip(rest, widths[1:], strict=True)),
            sep="  ",
        )

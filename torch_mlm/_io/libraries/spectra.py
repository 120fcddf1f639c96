"""What a reader of spectra is told, and what it answers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..table import read_rows


class Hint(NamedTuple):
    """Which way round a bare matrix is."""

    bands: int = 0  # how many are expected
    band_axis: int | None = None  # 0 where spectra are columns, and 1 where they are rows


@dataclass
class Spectra:
    """Spectra (m, bands) as a file holds them, NaN where a value is missing."""

    values: np.ndarray
    wavelengths: np.ndarray | None = None  # nm
    names: list[str] | None = None
    classes: list[str] | None = None
    scale: float | None = None  # where the file states it
    band_names: list[str] | None = None
    labels: dict[str, list[str]] = field(default_factory=dict)  # further columns, any of which may hold classes
    notes: list[str] = field(default_factory=list)


def columns(lines: list[str], count: int) -> np.ndarray:
    """The first so many columns of lines that hold only numbers."""
    rows = read_rows("\n".join(lines))
    for row in rows:
        if None in row.numbers or len(row.numbers) < count:
            raise ValueError(
                f"The data hold {' '.join(row.cells)[:60]!r}, not {count} or more numbers. Correct that line."
            )
    if not rows:
        raise ValueError("The file has a header but no data. Copy it again.")
    return np.array([row.numbers[:count] for row in rows], float).T

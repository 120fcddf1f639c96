"""What a reader of spectra is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..._common.remarks import Remarks
from ..quantity import Quantity
from ..source import File
from ..table import read_rows


class Hint(NamedTuple):
    """What tells which way round a bare matrix is."""

    bands: int = 0  # how many are expected
    band_axis: int | None = None  # 0 where spectra are columns, and 1 where they are rows


@dataclass
class Spectra:
    """Spectra (m, bands) as a file holds them, with NaN where a value is missing."""

    values: np.ndarray
    wavelengths: np.ndarray | None = None  # nm
    names: list[str] | None = None
    classes: list[str] | None = None
    scale: float | None = None  # the stored value of a reflectance of 1, where the file states it
    quantity: Quantity | None = None  # what the file says that they are
    band_names: list[str] | None = None
    labels: dict[str, list[str]] = field(default_factory=dict)  # further columns, any of which may hold classes
    remarks: Remarks = field(default_factory=Remarks)

    def only(self, kept: list[int]) -> "Spectra":
        """These of the spectra, with their names and labels."""

        def picked(cells: list[str] | None) -> list[str] | None:
            return None if cells is None else [cells[k] for k in kept]

        labels = {title: [cells[k] for k in kept] for title, cells in self.labels.items()}
        return replace(
            self, values=self.values[kept], names=picked(self.names), classes=picked(self.classes), labels=labels
        )


def columns(lines: list[str], count: int) -> np.ndarray:
    """The first `count` columns of lines that hold only numbers, as (count, lines)."""
    rows = read_rows("\n".join(lines))
    if not rows:
        raise InputError("The file has a header but no data. Copy it again.")
    for row in rows:
        if None in row.numbers or len(row.numbers) < count:
            text = " ".join(row.cells)
            raise InputError(f"The data hold {text[:60]!r}, not {count} or more numbers. Correct that line.")
    return np.array([row.numbers[:count] for row in rows], float).T


def instrument_columns(text: str, count: int) -> np.ndarray:
    """The same for a spectrometer's file, which has decimal commas if the computer that wrote it did."""
    if "." not in text:
        text = text.replace(",", ".")
    return columns(text.split("\n"), count)


class SpectraFormat(NamedTuple):
    """A kind of file that holds spectra."""

    claims: Callable[[File], bool]
    read: Callable[[File, Hint], Spectra]

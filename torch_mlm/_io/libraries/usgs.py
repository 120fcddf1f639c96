"""The text files of the USGS spectral library, in the layouts of splib07 and of its forerunners."""

import re
from pathlib import Path

import numpy as np

from ..._common.errors import InputError
from ..source import File
from ..text import decode
from ..wavelengths import in_nanometres
from .spectra import Hint, Spectra, columns

_SPLIB07_TITLE = re.compile(r"\s*\S+ Record=\d+:(.*)")
_SPLIB06_LEGEND = re.compile(r"^ *line\s+15\s+title", re.MULTILINE | re.IGNORECASE)
_DELETED = "*" * 14  # What splib06 prints for a value that was taken out. It may touch its neighbours.


def claims(file: File) -> bool:
    return bool(_SPLIB07_TITLE.match(file.head) or _SPLIB06_LEGEND.search(file.head))


def read(file: File, hint: Hint) -> Spectra:
    lines = file.text.strip().split("\n")
    title = _SPLIB07_TITLE.match(file.text)
    if title is None:
        return _splib06(lines)
    (values,) = columns(lines[1:], 1)
    wavelengths = _wavelengths_near(file.path, len(values))
    return Spectra(values[None], wavelengths, names=[" ".join(title[1].split())], scale=1.0)


def _splib06(lines: list[str]) -> Spectra:
    """Below a line of dashes come the title, a line of history, and then wavelength, reflectance and error."""
    dashes = next(number for number, line in enumerate(lines) if set(line.strip()) == {"-"})
    title, _, *data = (line for line in lines[dashes + 1 :] if line.strip())
    wavelengths, values = columns([line.replace(_DELETED, " nan ") for line in data], 2)
    kept = wavelengths > 0
    return Spectra(values[None, kept], in_nanometres(wavelengths[kept]), names=[" ".join(title.split())], scale=1.0)


def _wavelengths_near(path: Path, channels: int) -> np.ndarray | None:
    """splib07 keeps each spectrometer's wavelengths in a file of their own, in the spectrum's folder or one above."""
    folder = path.resolve().parent
    grids = []
    for other in [*sorted(folder.glob("*[Ww]avelength*.txt")), *sorted(folder.parent.glob("*[Ww]avelength*.txt"))]:
        lines = decode(other).strip().split("\n")[1:]
        if len(lines) >= channels:
            grids += [grid for grid in columns(lines, 1) if len(grid) == channels]
    if any(not np.allclose(grid, grids[0]) for grid in grids):
        raise InputError(f"Several wavelength files beside it have {channels} channels. Keep only the right one.")
    return in_nanometres(grids[0]) if grids else None

"""The text files of the USGS spectral library."""

import re
from pathlib import Path

import numpy as np

from ..bands import to_nanometres
from ..source import File
from ..text import decode
from .spectra import Hint, Spectra, columns


def claims(file: File) -> bool:
    start = file.text[:20_000]
    return bool(_record(start) or re.search(r"^ *line\s+15\s+title", start, re.MULTILINE | re.IGNORECASE))


def _record(text: str) -> re.Match[str] | None:
    return re.match(r"\s*\S+ Record=\d+:(.*)", text)


def read(file: File, hint: Hint) -> Spectra:
    return _newer(file.path, record[1], file.text) if (record := _record(file.text)) else _older(file.text)


def _older(text: str) -> Spectra:
    """splib06 and before: a title on line 15, then wavelength, reflectance and error."""
    lines = text.strip().split("\n")
    start = next(i for i, line in enumerate(lines) if set(line.strip()) == {"-"}) + 1
    title, _, *data = (line for line in lines[start:] if line.strip())
    x, y = columns([line.replace("*" * 14, " nan ") for line in data], 2)
    return Spectra(y[None, x > 0], to_nanometres(x[x > 0]).get("wavelengths"), [" ".join(title.split())], None, 1.0)


def _newer(path: Path, title: str, text: str) -> Spectra:
    """splib07: one value to a line. The wavelengths are in a file of their own, in this folder or one above."""
    (values,) = columns(text.strip().split("\n")[1:], 1)
    grids = []
    for folder in (path.resolve().parent, path.resolve().parent.parent):
        for other in sorted(folder.glob("*[Ww]avelength*.txt")):
            if len(lines := decode(other).strip().split("\n")[1:]) >= len(values):
                grids += [grid for grid in columns(lines, 1) if len(grid) == len(values)]
    if any(not np.allclose(grid, grids[0]) for grid in grids):
        raise ValueError(f"Several wavelength files beside it have {len(values)} channels. Keep only the right one.")
    wavelengths = to_nanometres(grids[0]).get("wavelengths") if grids else None
    return Spectra(values[None], wavelengths, [" ".join(title.split())], None, 1.0)

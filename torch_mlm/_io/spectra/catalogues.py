"""The text files of the public libraries: USGS's splib07 and its forerunners, and ECOSTRESS's and ASTER's."""

import re
from pathlib import Path

import numpy as np

from ..._common.errors import InputError
from ..source import File
from ..text import decode
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat, columns
from .titles import only_reflectance

_SPLIB07_TITLE = re.compile(r"\s*\S+ Record=\d+:(.*)")
_SPLIB06_LEGEND = re.compile(r"^ *line\s+15\s+title", re.MULTILINE | re.IGNORECASE)
_DELETED = "*" * 14  # What splib06 prints for a value that was taken out. It may touch its neighbours.

_UNITS_LINE = re.compile(r"^ *X Units *:", re.MULTILINE | re.IGNORECASE)
_NUMBERS_LINE = re.compile(r"[-+\d.,;eE\s]*")


def _claims_usgs(file: File) -> bool:
    return bool(_SPLIB07_TITLE.match(file.head) or _SPLIB06_LEGEND.search(file.head))


def _read_usgs(file: File, hint: Hint) -> Spectra:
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


USGS = SpectraFormat(_claims_usgs, _read_usgs)


def _claims_ecostress(file: File) -> bool:
    return bool(_UNITS_LINE.search(file.head))


def _read_ecostress(file: File, hint: Hint) -> Spectra:
    lines = file.text.strip().split("\n")
    header_end = max(number for number, line in enumerate(lines) if ":" in line) + 1
    fields = {}
    for line in lines[:header_end]:
        key, _, value = line.partition(":")
        fields[key.strip().lower()] = value.strip()
    while header_end < len(lines) and not _NUMBERS_LINE.fullmatch(lines[header_end]):  # The last field may run on.
        header_end += 1

    wavelengths, values = columns(lines[header_end:], 2)
    promised = fields.get("number of x values", "")
    if promised.isdigit() and len(values) < int(promised):
        raise InputError(
            f"The header promises {promised} values, but {len(values)} follow. The file is truncated: copy it again."
        )
    in_percent = re.search("percent|%", fields.get("y units", ""), re.IGNORECASE)
    spectra = Spectra(
        values[None],
        in_nanometres(wavelengths, fields["x units"]),
        names=[fields.get("name", "spectrum")],
        classes=[fields.get("type", "")],
        scale=100.0 if in_percent else None,
    )
    return only_reflectance(spectra, [[fields.get("y units", "")]])


ECOSTRESS = SpectraFormat(_claims_ecostress, _read_ecostress)

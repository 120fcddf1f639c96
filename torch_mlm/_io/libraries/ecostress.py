"""The text files of the ECOSTRESS and ASTER libraries: lines of "Key: value", then two columns of numbers."""

import re

from ..._common.errors import InputError
from ..source import File
from ..wavelengths import in_nanometres
from .spectra import Hint, Spectra, columns

_UNITS_LINE = re.compile(r"^ *X Units *:", re.MULTILINE | re.IGNORECASE)
_NUMBERS_LINE = re.compile(r"[-+\d.,;eE\s]*")


def claims(file: File) -> bool:
    return bool(_UNITS_LINE.search(file.head))


def read(file: File, hint: Hint) -> Spectra:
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
    return Spectra(
        values[None],
        in_nanometres(wavelengths, fields["x units"]),
        names=[fields.get("name", "spectrum")],
        classes=[fields.get("type", "")],
        scale=100.0 if in_percent else None,
    )

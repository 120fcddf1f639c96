"""The text that ENVI's plot windows save, with the columns' names above the table."""

import re

from ..._common.errors import InputError
from ..source import File
from ..wavelengths import in_nanometres
from .spectra import Hint, Spectra, columns
from .statistics import without_statistics

_COLUMN_LINE = re.compile(r"^Column \d+:(.*)$", re.MULTILINE)


def claims(file: File) -> bool:
    return file.head.lstrip().startswith(("ENVI ASCII Plot File", "Column 1:"))


def read(file: File, hint: Hint) -> Spectra:
    lines = list(_COLUMN_LINE.finditer(file.text))
    if len(lines) < 2:
        raise InputError("It names no column of values, in lines such as 'Column 2: grass'. Save the plot again.")
    axis_title, *names = (line[1].partition("~~")[0].strip() for line in lines)  # A colour follows the ~~.
    table = columns(file.text[lines[-1].end() :].split("\n"), len(lines))
    return without_statistics(Spectra(table[1:], in_nanometres(table[0], axis_title), names))

"""The text that ENVI's plot windows save, with the columns' names above the table."""

import re

from ..bands import to_nanometres
from ..source import File
from .layout import without_statistics
from .spectra import Hint, Spectra, columns

_COLUMN = re.compile(r"^Column \d+:(.*)$", re.MULTILINE)


def claims(file: File) -> bool:
    return file.text[:200].lstrip().startswith("ENVI ASCII Plot File") or bool(re.match(r"\s*Column 1:", file.text))


def read(file: File, hint: Hint) -> Spectra:
    if len(found := list(_COLUMN.finditer(file.text))) < 2:
        raise ValueError("It names no column of values, in lines such as 'Column 2: grass'. Save the plot again.")
    names = [title[1].partition("~~")[0].strip() for title in found]
    table = columns(file.text[found[-1].end() :].split("\n"), len(names))
    return without_statistics(Spectra(table[1:], to_nanometres(table[0], units=names[0]).get("wavelengths"), names[1:]))

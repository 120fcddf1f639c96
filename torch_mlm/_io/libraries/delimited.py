"""CSV and its relatives."""

from ..._common.errors import InputError
from ..source import File
from ..table import read_rows
from .layout import read_table
from .spectra import Hint, Spectra


def claims(file: File) -> bool:
    return True


def read(file: File, hint: Hint) -> Spectra:
    if file.part is not None:
        raise InputError(f"It holds one table, and no sheet or variable {file.part!r:.60}. Leave that name out.")
    return read_table(read_rows(file.text), hint)

"""Spectral Evolution's .sed: a header, the line "Data:", and titled columns."""

import re

import numpy as np

from ..._common.errors import InputError
from ..source import File
from ..wavelengths import in_nanometres
from .spectra import Hint, Spectra, instrument_columns

_TITLES_LINE = re.compile(r"^Data:\s*\n(.*Wvl.*)$", re.MULTILINE | re.IGNORECASE)
_CHANNELS_LINE = re.compile(r"^Channels: *(\d{1,9})", re.MULTILINE)
# One title, for files in which an editor has turned the tabs into spaces. Titles have spaces of their own.
_TITLE = re.compile(r"Wvl|Chan\.? ?#?|(?:Reflect\.?|Tgt\./Ref\.)(?: ?%| ?\[1[.,]0\])?|[^\t(]+\(\w+\.?\)|[^\s]+")
_LONGEST_TITLES = 1000  # characters


def claims(file: File) -> bool:
    return file.suffix == ".sed" or bool(_TITLES_LINE.search(file.head))


def read(file: File, hint: Hint) -> Spectra:
    titles_line = _TITLES_LINE.search(file.text)
    if titles_line is None:
        raise InputError("It has no line 'Data:' above its columns, so it is no .sed file. Copy it again.")
    titles = _titles(titles_line[1])
    table = instrument_columns(file.text[titles_line.end() :], len(titles))
    promised = _CHANNELS_LINE.search(file.text)
    if promised and int(promised[1]) > table.shape[1]:
        raise InputError(
            f"It promises {promised[1]} channels, but {table.shape[1]} follow. It is truncated: copy it again."
        )

    def column(pattern: str) -> int | None:
        return next((number for number, title in enumerate(titles) if re.search(pattern, title)), None)

    wavelengths = in_nanometres(table[column("wvl") or 0])
    ratio = column(r"^reflect|tgt\./ref")
    if ratio is not None:
        return Spectra(table[None, ratio], wavelengths, scale=100.0 if "%" in titles[ratio] else 1.0)
    target = column(r"\(target")
    reference = column(r"\(ref")
    if target is None or reference is None:
        raise InputError("It holds neither reflectance nor a reference to divide by. Save it again with reflectance.")
    reflectance = table[target] / np.where(table[reference] > 0, table[reference], np.nan)
    return Spectra(reflectance[None], wavelengths, scale=1.0)


def _titles(line: str) -> list[str]:
    if "\t" in line:
        return [title.strip().lower() for title in line.strip().split("\t")]
    found = _TITLE.findall(re.sub(r"[\s;]+", " ", line[:_LONGEST_TITLES]))
    return [title.strip().lower() for title in found if title.strip()]

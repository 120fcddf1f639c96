"""The text files of the ECOSTRESS and ASTER libraries."""

import re

from ..bands import to_nanometres
from ..source import File
from .spectra import Hint, Spectra, columns


def claims(file: File) -> bool:
    return bool(re.search(r"^ *X Units *:", file.text[:20_000], re.MULTILINE | re.IGNORECASE))


def read(file: File, hint: Hint) -> Spectra:
    lines = file.text.strip().split("\n")
    end = max(i for i, line in enumerate(lines) if ":" in line) + 1
    fields = {key.strip().lower(): value.strip() for key, _, value in (line.partition(":") for line in lines[:end])}
    while end < len(lines) and not re.fullmatch(r"[-+\d.,;eE\s]*", lines[end]):
        end += 1
    x, y = columns(lines[end:], 2)
    if (stated := fields.get("number of x values", "")).isdigit() and len(x) < int(stated):
        raise ValueError(
            f"The header promises {stated} values, but {len(x)} follow. The file is truncated: copy it again."
        )
    wavelengths = to_nanometres(x, units=fields["x units"]).get("wavelengths")
    scale = 100.0 if re.search("percent|%", fields.get("y units", ""), re.IGNORECASE) else None
    return Spectra(y[None], wavelengths, [fields.get("name", "spectrum")], [fields.get("type", "")], scale)

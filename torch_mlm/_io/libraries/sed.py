"""Spectral Evolution's .sed."""

import re

import numpy as np

from ..bands import to_nanometres
from ..source import File
from .spectra import Hint, Spectra, columns

_DATA = re.compile(r"^Data:\s*\n(.*Wvl.*)$", re.MULTILINE | re.IGNORECASE)
_TITLE = re.compile(r"Wvl|Chan\.? ?#?|(?:Reflect\.?|Tgt\./Ref\.)(?: ?%| ?\[1[.,]0\])?|[^\t(]+\(\w+\.?\)|[^\s]+")


def claims(file: File) -> bool:
    return file.suffix == ".sed" or bool(_DATA.search(file.text[:20_000]))


def read(file: File, hint: Hint) -> Spectra:
    if not (start := _DATA.search(file.text)):
        raise ValueError("It has no line 'Data:' above its columns, so it is no .sed file. Copy it again.")
    titles = [
        title.strip().lower() for title in _TITLE.findall(re.sub(r"[\s;]+", " ", start[1][:1000])) if title.strip()
    ]
    if "\t" in start[1]:
        titles = [title.strip().lower() for title in start[1].strip().split("\t")]
    body = file.text[start.end() :]
    values = columns((body if "." in body else body.replace(",", ".")).split("\n"), len(titles))
    stated = re.search(r"^Channels: *(\d{1,9})", file.text, re.MULTILINE)
    if stated and int(stated[1]) > values.shape[1]:
        raise ValueError(
            f"It promises {stated[1]} channels, but {values.shape[1]} follow. It is truncated: copy it again."
        )

    def column(pattern: str) -> int | None:
        return next((j for j, title in enumerate(titles) if re.search(pattern, title)), None)

    wavelengths = to_nanometres(values[column("wvl") or 0]).get("wavelengths")
    if (j := column(r"^reflect|tgt\./ref")) is not None:
        return Spectra(values[None, j], wavelengths, scale=100.0 if "%" in titles[j] else 1.0)
    target, reference = column(r"\(target"), column(r"\(ref")
    if target is None or reference is None:
        raise ValueError("It holds neither reflectance nor a reference to divide by. Save it again with reflectance.")
    return Spectra(
        (values[target] / np.where(values[reference] > 0, values[reference], np.nan))[None], wavelengths, scale=1.0
    )

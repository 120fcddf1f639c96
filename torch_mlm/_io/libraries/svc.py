"""Spectra Vista's .sig: wavelength, reference, target, and their ratio in percent."""

import re

import numpy as np

from ..bands import to_nanometres
from ..source import File
from .spectra import Hint, Spectra, columns

_DATA = re.compile(r"^data *=.*$", re.MULTILINE | re.IGNORECASE)


def claims(file: File) -> bool:
    return file.suffix == ".sig" or "Spectra Vista SIG" in file.text[:200]


def read(file: File, hint: Hint) -> Spectra:
    if not (start := _DATA.search(file.text)):
        raise ValueError("It has no line 'data=', so it is no .sig file of Spectra Vista. Copy it again.")
    body = file.text[start.end() :]
    body = body if "." in body else body.replace(",", ".")
    x, _, _, percent = columns(body.split("\n"), 4)
    # Where two detectors overlap, each is kept up to the middle of the overlap.
    kept = np.ones(len(x), bool)
    for step in np.flatnonzero(np.diff(x) <= 0) + 1:
        middle = (x[step - 1] + x[step]) / 2
        kept[:step] &= x[:step] <= middle
        kept[step:] &= x[step:] > middle
    return Spectra(percent[None, kept], to_nanometres(x[kept]).get("wavelengths"), scale=100.0)

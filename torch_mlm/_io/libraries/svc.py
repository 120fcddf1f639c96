"""Spectra Vista's .sig: a header, then wavelength, reference, target, and their ratio in percent."""

import re

import numpy as np

from ..._common.errors import InputError
from ..source import File
from ..wavelengths import in_nanometres
from .spectra import Hint, Spectra, instrument_columns

_DATA_LINE = re.compile(r"^data *=.*$", re.MULTILINE | re.IGNORECASE)


def claims(file: File) -> bool:
    return file.suffix == ".sig" or "Spectra Vista SIG" in file.head.lstrip().partition("\n")[0]


def read(file: File, hint: Hint) -> Spectra:
    data_line = _DATA_LINE.search(file.text)
    if data_line is None:
        raise InputError("It has no line 'data=', so it is no .sig file of Spectra Vista. Copy it again.")
    wavelengths, _, _, percent = instrument_columns(file.text[data_line.end() :], 4)
    kept = _without_overlaps(wavelengths)
    return Spectra(percent[None, kept], in_nanometres(wavelengths[kept]), scale=100.0)


def _without_overlaps(wavelengths: np.ndarray) -> np.ndarray:
    """True for the channels to keep. Where two detectors overlap, each is kept up to the middle of the overlap."""
    kept = np.ones(len(wavelengths), bool)
    for first_of_next in np.flatnonzero(np.diff(wavelengths) <= 0) + 1:
        middle = (wavelengths[first_of_next - 1] + wavelengths[first_of_next]) / 2
        kept[:first_of_next] &= wavelengths[:first_of_next] <= middle
        kept[first_of_next:] &= wavelengths[first_of_next:] > middle
    return kept

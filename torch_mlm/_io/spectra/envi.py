"""ENVI's spectral libraries, with the labels that EnMAP-Box keeps beside them, and the text that its plots save."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._common.errors import InputError
from ..envi_header import Header, beside, data_file, find_header
from ..quantity import Quantity, quantity_in
from ..source import File
from ..table import read_words
from ..text import decode
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat, columns
from .titles import only_reflectance, without_statistics

Labels = dict[str, list[str]]  # columns by their titles

_COLUMN_LINE = re.compile(r"^Column \d+:(.*)$", re.MULTILINE)


def _claims_library(file: File) -> bool:
    return file.suffix == ".sli" or (file.suffix not in (".sig", ".sed") and find_header(file) is not None)


def _read_library(file: File, hint: Hint) -> Spectra:
    """A library is stored as an image of one band, with a line to each spectrum."""
    header_path = find_header(file)
    if header_path is None:
        raise InputError(f"Its header {file.path.stem}.hdr is missing. Put it beside the file.")
    header = Header(header_path)
    array, band_axis = header.open_values(data_file(file.path))
    stored = array[:].squeeze(band_axis)
    packing = header.packing

    values = stored.astype(float)
    with np.errstate(over="ignore"):
        for fill in packing.nodata:
            values[stored == fill] = np.nan
    if header.good_bands is not None:
        values[:, ~header.good_bands] = np.nan
    scale = None
    if packing.is_scaled:
        scale = 1 / float(np.ravel(packing.gain)[0])
        values = (values * packing.gain + packing.offset) * scale

    names = header.fields.get("spectra names")
    if not isinstance(names, list) or len(names) != len(values):
        names = None
    wavelengths = None if header.wavelengths is None else header.wavelengths.centres
    spectra = Spectra(values, wavelengths, names, scale=scale, labels=_labels_beside(array.path, names))
    if quantity_in([packing.units, *header.titles]) in (None, Quantity.REFLECTANCE):
        return spectra
    return only_reflectance(
        replace(spectra, values=values / (scale or 1), scale=None), [[packing.units, *header.titles]] * len(values)
    )


def _labels_beside(path: Path, names: list[str] | None) -> Labels:
    """Rows are matched to the spectra by name where a column holds their names, and otherwise by position."""
    tables = beside(path, [f"{path.stem}.csv", f"{path.name}.csv"])
    labels = read_words(decode(tables[0])) if tables else {}
    if not names:
        return labels
    for column in labels.values():
        row_of = {name: row for row, name in enumerate(column)}
        if len(row_of) == len(column) and set(names) <= set(column):
            return _rows(labels, [row_of[name] for name in names])
        in_place = sum(name == cell for name, cell in zip(names, column, strict=False))
        if in_place < len(names) / 2 < len(set(names) & set(column)):
            # The names are there, but match neither way. With a label too few, asking for a column is refused.
            return _rows(labels, [row for row, cell in enumerate(column) if cell in names][: len(names) - 1])
    return labels


def _rows(labels: Labels, rows: list[int]) -> Labels:
    return {title: [cells[row] for row in rows] for title, cells in labels.items()}


ENVI_LIBRARY = SpectraFormat(_claims_library, _read_library)


def _claims_plot(file: File) -> bool:
    return file.head.lstrip().startswith(("ENVI ASCII Plot File", "Column 1:"))


def _read_plot(file: File, hint: Hint) -> Spectra:
    lines = list(_COLUMN_LINE.finditer(file.text))
    if len(lines) < 2:
        raise InputError("It names no column of values, in lines such as 'Column 2: grass'. Save the plot again.")
    axis_title, *names = (line[1].partition("~~")[0].strip() for line in lines)  # A colour follows the ~~.
    table = columns(file.text[lines[-1].end() :].split("\n"), len(lines))
    return only_reflectance(without_statistics(Spectra(table[1:], in_nanometres(table[0], axis_title), names)))


ENVI_PLOT = SpectraFormat(_claims_plot, _read_plot)

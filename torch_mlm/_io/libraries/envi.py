"""ENVI's spectral libraries, with the table of labels that EnMAP-Box keeps beside them."""

from pathlib import Path

import numpy as np

from ..envi_header import band_facts, beside, data_file, find_header, open_raw, read_header
from ..source import File
from ..table import read_labels
from ..text import decode
from .spectra import Hint, Spectra


def claims(file: File) -> bool:
    return file.suffix == ".sli" or bool(find_header(file) and file.suffix not in (".sig", ".sed"))


def _labels(path: Path, names: list[str] | None) -> dict[str, list[str]]:
    """Rows are matched by name where a column holds the spectra's names, and otherwise by position."""
    tables = beside(path, [f"{path.stem}.csv", f"{path.name}.csv"])
    labels = read_labels(decode(tables[0])) if tables else {}
    for column in labels.values():
        if names and column != names and len(set(column)) == len(column) and set(names) <= set(column):
            rows = {name: i for i, name in enumerate(column)}
            return {title: [cells[rows[name]] for name in names] for title, cells in labels.items()}
        if names and 2 * sum(a == b for a, b in zip(names, column, strict=False)) < len(names) < 2 * len(
            set(names) & set(column)
        ):
            # Neither by name nor by position. With too few labels, asking for them is refused.
            return {
                title: [c for c, name in zip(cells, column, strict=True) if name in names][: len(names) - 1]
                for title, cells in labels.items()
            }
    return labels


def read(file: File, hint: Hint) -> Spectra:
    if not (path := find_header(file)):
        raise ValueError(f"Its header {file.path.stem}.hdr is missing. Put it beside the file.")
    header = read_header(path)
    array, axis = open_raw(data_file(file.path, path), header)
    if array.shape[axis] != 1:
        raise ValueError(f"It is an image of {array.shape[axis]} bands, not a spectral library. Pass a .sli file.")
    facts, values = band_facts(header), array[:].squeeze(axis).astype(float)
    values[np.isin(values, np.array(facts.get("nodata", ()), array.dtype if array.dtype.kind == "f" else float))] = (
        np.nan
    )
    values[:, ~facts.get("good", np.ones(values.shape[1], bool))] = np.nan
    names, gain, offset = header.get("spectra names"), np.ravel(facts["gain"]), np.ravel(facts["offset"])
    names = names if names and len(names) == len(values) else None
    scale = None if (gain == 1).all() and not offset.any() else 1 / float(gain[0])
    values = values if scale is None else (values * gain + offset) * scale
    return Spectra(values, facts.get("wavelengths"), names, None, scale, labels=_labels(array.path, names))

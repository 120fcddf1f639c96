"""One door to every kind of file of spectra. A reader is a module with `claims(file)` and `read(file, hint)`."""

import re
from pathlib import Path

from ..source import TEXT_SUFFIXES, File, reader_of
from .spectra import Hint, Spectra

READERS = ("enmap_box", "matlab", "xlsx", "asd", "envi", "svc", "sed", "envi_plot", "usgs", "ecostress", "delimited")
SUFFIXES = (*TEXT_SUFFIXES, ".sli", ".xlsx", ".asd", ".sig", ".sed")


def read_spectra(file: File, hint: Hint) -> Spectra:
    spectra = reader_of(file, __name__, READERS).read(file, hint)
    if spectra.names is None and len(spectra.values) == 1 and file.suffix not in (".npy", ".npz", ".mat"):
        spectra.names = [file.path.stem]
    spectra.names = spectra.names and [re.sub(r"\.(asd|sig|sed)$", "", name) for name in spectra.names]
    return spectra


def files_in(folder: Path) -> list[Path]:
    """Its files of spectra, less those that only describe or repeat another."""
    every = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith((".", "~$"))]
    found = [path for path in every if path.suffix.lower() in SUFFIXES or re.fullmatch(r"\.\d{3}", path.suffix)]
    names = {path.name.lower() for path in found}
    return [
        path
        for path in found
        if not re.search("wavelengths|bandpass|ancillary|readme", path.name, re.IGNORECASE)
        and path.stem.lower() not in names
        and not (path.suffix.lower() == ".csv" and f"{path.stem.lower()}.sli" in names)
    ]

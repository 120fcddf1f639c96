"""One door to every kind of file of spectra. A reader is a module with `claims(file)` and `read(file, hint)`."""

import re
from pathlib import Path

from ..source import TEXT_SUFFIXES, File, reader_of
from .spectra import Hint, Spectra

# The first that claims a file reads it. Those of binary formats come first, since the others look at the file's text.
READERS = (
    *("enmap_box", "matlab", "xlsx", "asd", "line_image", "envi"),
    *("svc", "sed", "envi_plot", "usgs", "ecostress", "delimited"),
)
SUFFIXES = (*TEXT_SUFFIXES, ".sli", ".xlsx", ".asd", ".sig", ".sed")  # of the files that are taken from a folder
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_NUMBERED_SUFFIX = re.compile(r"\.\d{3}")  # ASD's older software numbers its files so.
_INSTRUMENT_SUFFIX = re.compile(r"\.(asd|sig|sed)$")
_DESCRIPTIVE_NAME = re.compile("wavelengths|bandpass|ancillary|readme|manifest|licen[cs]e", re.IGNORECASE)


def read_spectra(file: File, hint: Hint) -> Spectra:
    """The file's spectra. If it holds one that has no name, that takes the file's."""
    spectra = reader_of(file, __name__, READERS).read(file, hint)
    if spectra.names is None and len(spectra.values) == 1 and file.suffix not in _ARRAY_SUFFIXES:
        spectra.names = [file.path.stem]
    if spectra.names:
        spectra.names = [_INSTRUMENT_SUFFIX.sub("", name) for name in spectra.names]
    return spectra


def files_in(folder: Path) -> list[Path]:
    """Its files of spectra, without those that only describe or repeat another."""
    visible = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith((".", "~$"))]
    found = [path for path in visible if path.suffix.lower() in SUFFIXES or _NUMBERED_SUFFIX.fullmatch(path.suffix)]
    names = {path.name.lower() for path in found}

    def is_extra(path: Path) -> bool:
        is_export = path.stem.lower() in names  # As grass.asd.txt is beside grass.asd.
        is_table_of_labels = path.suffix.lower() == ".csv" and f"{path.stem.lower()}.sli" in names
        return is_export or is_table_of_labels or bool(_DESCRIPTIVE_NAME.search(path.name))

    return [path for path in found if not is_extra(path)]

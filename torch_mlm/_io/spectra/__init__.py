"""One door to every kind of file of spectra. To read another kind, write its `SpectraFormat` and list it here."""

import re
from pathlib import Path

from ..envi_header import Header, find_header
from ..source import TEXT_SUFFIXES, File
from .base import Hint, Spectra
from .catalogues import ECOSTRESS, USGS
from .enmap_box import ENMAP_BOX
from .envi import ENVI_LIBRARY, ENVI_PLOT
from .instruments import ASD, SPECTRA_VISTA, SPECTRAL_EVOLUTION
from .matlab import ARRAYS
from .tables import DELIMITED, WORKBOOK

# The first that claims a file reads it. Those of binary formats come first, since the others look at the file's text.
_FORMATS = (
    ENMAP_BOX,
    ARRAYS,
    WORKBOOK,
    ASD,
    ENVI_LIBRARY,
    SPECTRA_VISTA,
    SPECTRAL_EVOLUTION,
    ENVI_PLOT,
    USGS,
    ECOSTRESS,
    DELIMITED,
)
SUFFIXES = (*TEXT_SUFFIXES, ".sli", ".xlsx", ".asd", ".sig", ".sed")  # of the files that are taken from a folder
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_NUMBERED_SUFFIX = re.compile(r"\.\d{3}")  # ASD's older software numbers its files so.
_INSTRUMENT_SUFFIX = re.compile(r"\.(asd|sig|sed)$")
_DESCRIPTIVE_NAME = re.compile("wavelengths|bandpass|ancillary|readme|manifest|licen[cs]e", re.IGNORECASE)

# The usual names of variables in MATLAB files.
_LIBRARY_NAMES = {"m", "e", "datalib", "endmembers", "library"}

_CUBE_NAMES = {"y", "v", "x", "cube"}


def read_spectra(file: File, hint: Hint) -> Spectra:
    """The file's spectra. If it holds one that has no name, that takes the file's."""
    spectra = next(kind for kind in _FORMATS if kind.claims(file)).read(file, hint)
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


def is_library(file: File) -> bool:
    """Whether a file holds spectra and no image, as far as its format tells."""
    if file.suffix == ".sli" or ENMAP_BOX.claims(file):
        return True
    header_path = find_header(file)
    if header_path is not None:
        return "library" in Header(header_path).text("file type").lower()
    if file.start.startswith(b"MATLAB 5"):
        from scipy.io import whosmat

        names = {name.lower() for name, _, _ in whosmat(file.path)}
        return bool(names & _LIBRARY_NAMES) and not names & _CUBE_NAMES
    is_landsat_metadata = "_MTL." in file.path.name.upper()
    return file.suffix in SUFFIXES and file.suffix != ".dat" and not is_landsat_metadata

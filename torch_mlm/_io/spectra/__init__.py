"""One door to every kind of file of spectra. To read another kind, write its `SpectraFormat` and list it here."""

import re
from pathlib import Path

from ..._common.remarks import Remarks, some_of
from ..envi_header import Header, find_header
from ..quantity import quantity_in_file_name
from ..source import TEXT_SUFFIXES, File
from .base import Hint, Spectra
from .catalogues import ECOSTRESS, USGS
from .enmap_box import ENMAP_BOX
from .envi import ENVI_LIBRARY, ENVI_PLOT
from .instruments import ASD, SPECTRA_VISTA, SPECTRAL_EVOLUTION
from .laboratory import JCAMP_DX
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
    JCAMP_DX,
    ENVI_PLOT,
    USGS,
    ECOSTRESS,
    DELIMITED,
)
SUFFIXES = (
    *TEXT_SUFFIXES,
    ".sli",
    ".xlsx",
    ".asd",
    ".sig",
    ".sed",
    ".jdx",
    ".dx",
)  # Other files must look like a table of numbers.
# These lie beside spectra, and are none.
_OTHER_SUFFIXES = re.compile(
    r"\.(hdr|lbl|xml|json|ya?ml|md|pdf|docx?|html?|jpe?g|png|gif|svg|py|ipynb|r|m|log|ini|db|qml|zip)"
)
_NUMBERS_LINE = re.compile(rb"^[ \t\"]*\d[\d.,eE+-]*[ \t,;\"]+[-+]?[\d.][\d.,eE+\t ;\"-]*\r?$", re.MULTILINE)
_SNIFFED_BYTES = 1 << 15
_FEWEST_LINES = 5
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
    spectra.quantity = spectra.quantity or quantity_in_file_name(file.path.stem)
    return spectra


def holds_spectra(path: Path) -> bool:
    """By its suffix, or by what it holds, since each maker has suffixes of its own for text."""
    suffix = path.suffix.lower()
    if not path.is_file() or _OTHER_SUFFIXES.fullmatch(suffix):
        return False
    if suffix in SUFFIXES or _NUMBERED_SUFFIX.fullmatch(suffix):
        return True
    with open(path, "rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):  # UTF-16
        start = start.replace(b"\0", b"")
    is_table = len(_NUMBERS_LINE.findall(start)) >= _FEWEST_LINES
    return b"\0" not in start.rstrip(b"\0") and (is_table or start.lstrip().startswith(b"##TITLE"))


def _visible_in(folder: Path) -> list[Path]:
    paths = sorted(folder.iterdir())
    return [path for path in paths if not path.name.startswith((".", "~$")) and not _DESCRIPTIVE_NAME.search(path.name)]


def files_in(folder: Path) -> list[Path]:
    """Its files of spectra, without those that only describe or repeat another."""
    found = list(filter(holds_spectra, _visible_in(folder)))
    names = {path.name.lower() for path in found}

    def is_extra(path: Path) -> bool:
        is_export = path.stem.lower() in names  # As grass.asd.txt is beside grass.asd.
        return is_export or (path.suffix.lower() == ".csv" and f"{path.stem.lower()}.sli" in names)

    return [path for path in found if not is_extra(path)]


def left_out_of(folder: Path, read: list[Path]) -> Remarks:
    """A warning of what else in the folder could hold spectra, unless it was exported as one of those `read`."""
    stems = {path.name.lower().partition(".")[0] for path in read}
    others = [path for path in _visible_in(folder) if not _OTHER_SUFFIXES.fullmatch(path.suffix.lower())]
    others = [path for path in others if path.name.lower().partition(".")[0] not in stems and path not in read]
    remarks = Remarks()
    if others:
        remarks.warn(
            f"These in the folder {folder.name} were not read: {some_of(path.name for path in others)}. If they hold "
            "spectra, name them too, or export them as text."
        )
    return remarks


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
    return holds_spectra(file.path) and file.suffix != ".dat" and not is_landsat_metadata

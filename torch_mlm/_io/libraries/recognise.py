"""Whether a file is meant as a library or as a cube, where the user has not said."""

from ..envi_header import Header, find_header
from ..source import File
from . import SUFFIXES, enmap_box

# The usual names of variables in MATLAB files.
_LIBRARY_NAMES = {"m", "e", "datalib", "endmembers", "library"}
_CUBE_NAMES = {"y", "v", "x", "cube"}


def is_library(file: File) -> bool:
    """Whether a file holds spectra and no image, as far as its format tells."""
    if file.suffix == ".sli" or enmap_box.claims(file):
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

"""Products that are still packed as they were downloaded. They are not read, but the message says why."""

from pathlib import Path

from ..._common.errors import InputError
from ..cube import Cube
from ..reading import Choices
from ..source import File

TAKES = ("variable", "band_axis")
_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".7z", ".rar")


def _is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ENDINGS)


def claims(file: File) -> bool:
    if not file.is_folder:
        return _is_archive(file.path)
    visible = [path for path in file.path.iterdir() if not path.name.startswith(".")]
    return bool(visible) and all(map(_is_archive, visible))


def read(file: File, choices: Choices) -> Cube:
    what = "holds only zipped or packed archives" if file.is_folder else "is a zipped or packed archive"
    raise InputError(f"{file.path} {what}. Unpack it, and name the product's folder or its image.")

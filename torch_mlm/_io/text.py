"""The text of a file, in the encodings that editors and spreadsheets write."""

import re
from pathlib import Path

from .._common.errors import InputError

LARGEST_TEXT = 256 << 20  # bytes
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
_INVISIBLE = "[\ufeff\u200b]"  # Byte-order marks and zero-width spaces.
_PADDING = "\x1a\0"  # DOS ends a file with the first, and instruments fill their last block with the second.


def check_text_size(path: Path) -> None:
    """Text is read whole, so a file that would fill the memory is refused first."""
    if path.stat().st_size > LARGEST_TEXT:
        raise InputError(
            f"{path} is over the limit of {LARGEST_TEXT >> 20} MB for text. Check that it is the right file, and "
            "save large data as ENVI or .npy."
        )


def decode(path: Path) -> str:
    """The file's text, with plain spaces and line ends."""
    import chardet

    check_text_size(path)
    data = path.read_bytes()
    unpadded = data.rstrip(_PADDING.encode())
    encoding = chardet.detect(unpadded, max_bytes=LARGEST_TEXT, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path} is not text. If it is a workbook, save it as .xlsx or CSV.")
    text = data.decode(encoding, "replace").rstrip(_PADDING)
    text = re.sub(_INVISIBLE, "", text).replace("\u00a0", " ")
    return re.sub("\r+\n|\r", "\n", text)

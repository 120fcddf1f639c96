"""Paths as users type them, and files that are written whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeGuard

FilePath = str | os.PathLike[str]

_NEARLY_FULL = 1 << 20  # bytes that are left


def is_path(source: object) -> TypeGuard[FilePath]:
    return isinstance(source, str | os.PathLike)


def as_path(text: FilePath) -> Path:
    """With the home folder for ~. A name such as ~cube.tif, which is nobody's home, stays as it is."""
    return Path(os.path.expanduser(text))


def refuse_existing(path: Path) -> None:
    if path.exists():
        raise FileExistsError(f"{path} exists. Choose another name: nothing is overwritten.")


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_bytes(path: Path, content: bytes) -> None:
    """All of it or none."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def write_new_file(path: Path, content: bytes) -> None:
    with new_file(path) as partial:
        partial.write_bytes(content)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Where to write it. It is moved to `path` when it is whole."""
    refuse_existing(path)
    with writable(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial") as scratch:
            partial = Path(scratch).resolve() / path.name
            yield partial
            sync(partial)
            partial.replace(path)


@contextmanager
def writable(folder: Path) -> Iterator[None]:
    """Says which folder an error of the system is about."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"The folder {folder} cannot be written: {error.strerror}. Choose another.") from None


@contextmanager
def naming_a_full_disk(folder: Path | None) -> Iterator[None]:
    """numpy and GDAL report only that a write fell short, so the disk itself is asked."""
    try:
        yield
    except OSError as error:
        if folder is None or not folder.is_dir():
            raise
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or shutil.disk_usage(folder).free < _NEARLY_FULL:
            raise OSError(
                f"The disk that holds {folder.parent} is full. Free some space, or write elsewhere."
            ) from error
        raise

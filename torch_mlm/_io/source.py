"""What readers are given: a file or a folder, or values in memory."""

from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .text import decode

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".asc", ".dat", ".spectrum")


class File:
    """A path, with what readers look at to tell whether it is theirs."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        self.path, self.suffix, self.is_folder, self.start = path, path.suffix.lower(), path.is_dir(), b""
        self.part = part  # the sheet or the variable that was asked for
        if not self.is_folder:
            with open(path, "rb") as file:
                self.start = file.read(16)
            if not self.start:
                raise ValueError(f"{path} is empty. Copy it again.")

    @cached_property
    def text(self) -> str:
        return decode(self.path)

    @property
    def folder(self) -> Path:
        return self.path if self.is_folder else self.path.parent


def reader_of(file: File, package: str, readers: tuple[str, ...]) -> Any:
    """The first of these modules that claims the file. They load in turn, and so do their libraries."""
    modules = (import_module(f".{name}", package) for name in readers)
    return next((module for module in modules if module.claims(file)), None)


def as_numpy(values: Any, what: str) -> np.ndarray:
    """An array, a tensor or nested lists, copied only where it has to be. Masked entries become NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(np.float64 if values.dtype == np.float64 else np.float32), np.nan)
    try:
        return values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError:
        raise ValueError(f"{what} must be an array, but its rows differ in length.") from None

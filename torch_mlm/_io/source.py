"""What readers are given: a file or a folder, one date of either, or values in memory."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError
from .text import decode

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".asc", ".dat", ".spectrum")
_SIGNATURE_BYTES = 16
_HEAD_CHARACTERS = 20_000

_DAY = re.compile(r"(?<!\d)((?:19[789]|20\d)\d)([-_:]?)(\d\d)\2(\d\d)(?:\d{6})?(?!\d)")  # perhaps with a time after it
_DAY_OF_YEAR = re.compile(r"\.(20\d{5})T\d{6}")  # as HLS has it


class File:
    """A path, with what readers look at to tell whether it is theirs."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        self.path = path
        self.part = part  # the sheet or the variable that was asked for
        self.suffix = path.suffix.lower()
        self.is_folder = path.is_dir()
        self.start = b"" if self.is_folder else _signature(path)

    @cached_property
    def text(self) -> str:
        return decode(self.path)

    @property
    def head(self) -> str:
        """Enough of the text to hold any format's header."""
        return self.text[:_HEAD_CHARACTERS]

    @property
    def folder(self) -> Path:
        """The path itself if it is a folder, and otherwise the folder that holds it."""
        return self.path if self.is_folder else self.path.parent

    @property
    def is_workbook(self) -> bool:
        return self.suffix in (".xlsx", ".xlsm")

    @property
    def is_hdf5(self) -> bool:
        return self.start.startswith(b"\x89HDF")

    @property
    def is_tiff(self) -> bool:
        return self.start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")) or self.suffix in (".tif", ".tiff")


def _signature(path: Path) -> bytes:
    with open(path, "rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    if not start:
        raise InputError(f"{path} is empty. Copy it again.")
    return start


@dataclass(frozen=True, eq=False)
class OneDate:
    """One date of a source that has several: a step of a stack, or one of the products in a folder."""

    source: Any  # the path, or the xarray object
    date: str | None
    step: int | None = None
    product: str | None = None

    @property
    def name(self) -> str:
        """What tells it from the source's other dates."""
        return self.product or self.date or f"step {(self.step or 0) + 1}"


def as_numpy(values: Any, what: str) -> np.ndarray:
    """An array, a tensor or nested lists as an array, copied only where it has to be. Masked entries become NaN."""
    if hasattr(values, "detach"):
        tensor = values.detach().cpu()
        is_half_precision = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_half_precision else tensor).numpy()
    if hasattr(values, "data_vars"):  # A Dataset's variables become its last axis.
        return np.moveaxis(values.to_array().values, 0, -1)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        dtype = np.float64 if values.dtype == np.float64 else np.float32
        return np.ma.filled(values.astype(dtype), np.nan)
    if isinstance(values, np.memmap):
        return values
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{what} must be an array, but its rows differ in length.") from None


def date_in(text: str) -> str | None:
    """The first day that the text names, in ISO 8601. A product's name has the day of its image before any other."""
    for year, _, month, day in _DAY.findall(text):
        with suppress(ValueError):
            return date(int(year), int(month), int(day)).isoformat()
    for year_and_day in _DAY_OF_YEAR.findall(text):
        with suppress(ValueError):
            return datetime.strptime(year_and_day, "%Y%j").date().isoformat()
    return None

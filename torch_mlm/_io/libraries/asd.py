"""ASD's binary files. Their text exports are plain tables."""

import re
import struct
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..scale import BRIGHTEST_FRACTION
from ..source import File
from .spectra import Hint, Spectra

# Positions in the header, in bytes.
_KIND_AT = 186
_WAVELENGTHS_AT = 191  # the first and the step, as float32
_TYPE_AT = 199
_CHANNELS_AT = 204
_HEADER_BYTES = 484
# After the spectrum come a flag that says whether a reference was taken, two times, and the length of a description.
_REFERENCE_HEADER = struct.Struct("<h16xH")

_TYPES = {0: "<f4", 1: "<i4", 2: "<f8"}
_REFLECTANCE_KIND = 1
_MOST_BYTES = 1 << 21  # A spectrum and its reference fit in this, however many channels they have.


class _Header(NamedTuple):
    wavelengths: np.ndarray
    dtype: np.dtype
    is_reflectance: bool


def claims(file: File) -> bool:
    has_signature = re.match(rb"as\d|ASD", file.start) is not None
    is_no_text = file.suffix[1:].isdigit() or b"\0" in file.start
    return file.suffix == ".asd" or (has_signature and is_no_text)


def read(file: File, hint: Hint) -> Spectra:
    with open(file.path, "rb") as stream:
        data = stream.read(_MOST_BYTES)
    header = _header(data)
    values = _spectrum(data, header, _HEADER_BYTES)
    reference = _reference(data, header)
    if reference is not None:
        with np.errstate(all="ignore"):
            values = values / reference
    elif not header.is_reflectance or np.median(values) > BRIGHTEST_FRACTION:
        raise InputError("It holds counts or radiance, and no white reference. Export it as reflectance.")
    return Spectra(values[None], header.wavelengths, scale=1.0)


def _header(data: bytes) -> _Header:
    if not re.match(rb"as[d\d]|ASD", data) or len(data) < _HEADER_BYTES or data[_TYPE_AT] not in _TYPES:
        raise InputError("It has no header of an ASD spectrometer. Copy it again, or export it as text.")
    first, step = struct.unpack_from("<ff", data, _WAVELENGTHS_AT)
    (channels,) = struct.unpack_from("<H", data, _CHANNELS_AT)
    if not (channels and 100 < first < 20_000 and 0 < step < 1000):
        raise InputError("Its header gives no usable wavelengths. Copy it again.")
    wavelengths = first + step * np.arange(channels)
    return _Header(wavelengths, np.dtype(_TYPES[data[_TYPE_AT]]), data[_KIND_AT] == _REFLECTANCE_KIND)


def _check_length(data: bytes, end: int) -> None:
    if len(data) < end:
        raise InputError("It ends early, so it is truncated. Copy it again.")


def _spectrum(data: bytes, header: _Header, start: int) -> np.ndarray:
    channels = len(header.wavelengths)
    _check_length(data, start + channels * header.dtype.itemsize)
    return np.frombuffer(data, header.dtype, channels, start).astype(float)


def _reference(data: bytes, header: _Header) -> np.ndarray | None:
    """The white reference, if one was taken. A file without one may hold an earlier measurement in its place."""
    start = _HEADER_BYTES + len(header.wavelengths) * header.dtype.itemsize
    is_first_version = not data[2:3].isdigit()  # Those files may end after the spectrum.
    if is_first_version and len(data) == start:
        return None
    _check_length(data, start + _REFERENCE_HEADER.size)
    was_taken, description_bytes = _REFERENCE_HEADER.unpack_from(data, start)
    reference = _spectrum(data, header, start + _REFERENCE_HEADER.size + description_bytes)
    return reference if (was_taken or header.is_reflectance) and (reference > 0).any() else None

"""ASD's binary files. Their text exports are plain tables."""

import re
import struct

import numpy as np

from ..source import File
from .spectra import Hint, Spectra

_HEADER = 484
_TYPES = {0: "<f4", 1: "<i4", 2: "<f8"}
_REFLECTANCE = 1


def claims(file: File) -> bool:
    signed = re.match(rb"as\d|ASD", file.start) and (file.suffix[1:].isdigit() or b"\0" in file.start)
    return file.suffix == ".asd" or bool(signed)


def read(file: File, hint: Hint) -> Spectra:
    with open(file.path, "rb") as handle:
        data = handle.read(1 << 21)
    if not re.match(rb"as[d\d]|ASD", data) or len(data) < _HEADER or data[199] not in _TYPES:
        raise ValueError("It has no header of an ASD spectrometer. Copy it again, or export it as text.")
    (first, step), (count,), dtype = (
        struct.unpack_from("<ff", data, 191),
        struct.unpack_from("<H", data, 204),
        np.dtype(_TYPES[data[199]]),
    )
    if not (count and 100 < first < 20_000 and 0 < step < 1000):
        raise ValueError("Its header gives no usable wavelengths. Copy it again.")

    def spectrum(start: int) -> np.ndarray:
        if len(data) < start + count * dtype.itemsize:
            raise ValueError("It ends early, so it is truncated. Copy it again.")
        return np.frombuffer(data, dtype, count, start).astype(float)

    values, end = spectrum(_HEADER), _HEADER + count * dtype.itemsize
    reference = (
        spectrum(end + 20 + int.from_bytes(data[end + 18 : end + 20], "little"))
        if len(data) > end or data[2:3].isdigit()
        else None
    )
    if reference is not None and (reference > 0).any():
        with np.errstate(all="ignore"):
            values = values / reference
    elif data[186] != _REFLECTANCE or np.median(values) > 1.5:
        raise ValueError("It holds counts or radiance, and no white reference. Export it as reflectance.")
    return Spectra(values[None], first + step * np.arange(count), scale=1.0)

"""The files of spectrometers: ASD's binary ones, Spectra Vista's .sig and Spectral Evolution's .sed."""

import re
import struct
from typing import NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..scale import BRIGHTEST_FRACTION
from ..source import File
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat, instrument_columns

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

_DATA_LINE = re.compile(r"^data *=.*$", re.MULTILINE | re.IGNORECASE)

_TITLES_LINE = re.compile(r"^Data:\s*\n(.*Wvl.*)$", re.MULTILINE | re.IGNORECASE)
_CHANNELS_LINE = re.compile(r"^Channels: *(\d{1,9})", re.MULTILINE)
# One title, for files in which an editor has turned the tabs into spaces. Titles have spaces of their own.
_TITLE = re.compile(r"Wvl|Chan\.? ?#?|(?:Reflect\.?|Tgt\./Ref\.)(?: ?%| ?\[1[.,]0\])?|[^\t(]+\(\w+\.?\)|[^\s]+")
_LONGEST_TITLES = 1000  # characters


class _AsdHeader(NamedTuple):
    wavelengths: np.ndarray
    dtype: np.dtype
    is_reflectance: bool


def _claims_asd(file: File) -> bool:
    has_signature = re.match(rb"as\d|ASD", file.start) is not None
    is_no_text = file.suffix[1:].isdigit() or b"\0" in file.start
    return file.suffix == ".asd" or (has_signature and is_no_text)


def _read_asd(file: File, hint: Hint) -> Spectra:
    with open(file.path, "rb") as stream:
        data = stream.read(_MOST_BYTES)
    header = _asd_header(data)
    values = _spectrum(data, header, _HEADER_BYTES)
    reference = _reference(data, header)
    if reference is not None:
        with np.errstate(all="ignore"):
            values = values / reference
    elif not header.is_reflectance or np.median(values) > BRIGHTEST_FRACTION:
        raise InputError("It holds counts or radiance, and no white reference. Export it as reflectance.")
    return Spectra(values[None], header.wavelengths, scale=1.0)


def _asd_header(data: bytes) -> _AsdHeader:
    if not re.match(rb"as[d\d]|ASD", data) or len(data) < _HEADER_BYTES or data[_TYPE_AT] not in _TYPES:
        raise InputError("It has no header of an ASD spectrometer. Copy it again, or export it as text.")
    first, step = struct.unpack_from("<ff", data, _WAVELENGTHS_AT)
    (channels,) = struct.unpack_from("<H", data, _CHANNELS_AT)
    if not (channels and 100 < first < 20_000 and 0 < step < 1000):
        raise InputError("Its header gives no usable wavelengths. Copy it again.")
    wavelengths = first + step * np.arange(channels)
    return _AsdHeader(wavelengths, np.dtype(_TYPES[data[_TYPE_AT]]), data[_KIND_AT] == _REFLECTANCE_KIND)


def _check_length(data: bytes, end: int) -> None:
    if len(data) < end:
        raise InputError("It ends early, so it is truncated. Copy it again.")


def _spectrum(data: bytes, header: _AsdHeader, start: int) -> np.ndarray:
    channels = len(header.wavelengths)
    _check_length(data, start + channels * header.dtype.itemsize)
    return np.frombuffer(data, header.dtype, channels, start).astype(float)


def _reference(data: bytes, header: _AsdHeader) -> np.ndarray | None:
    """The white reference, if one was taken. A file without one may hold an earlier measurement in its place."""
    start = _HEADER_BYTES + len(header.wavelengths) * header.dtype.itemsize
    is_first_version = not data[2:3].isdigit()  # Those files may end after the spectrum.
    if is_first_version and len(data) == start:
        return None
    _check_length(data, start + _REFERENCE_HEADER.size)
    was_taken, description_bytes = _REFERENCE_HEADER.unpack_from(data, start)
    reference = _spectrum(data, header, start + _REFERENCE_HEADER.size + description_bytes)
    return reference if (was_taken or header.is_reflectance) and (reference > 0).any() else None


ASD = SpectraFormat(_claims_asd, _read_asd)


def _claims_sig(file: File) -> bool:
    return file.suffix == ".sig" or "Spectra Vista SIG" in file.head.lstrip().partition("\n")[0]


def _read_sig(file: File, hint: Hint) -> Spectra:
    data_line = _DATA_LINE.search(file.text)
    if data_line is None:
        raise InputError("It has no line 'data=', so it is no .sig file of Spectra Vista. Copy it again.")
    wavelengths, _, _, percent = instrument_columns(file.text[data_line.end() :], 4)
    kept = _without_overlaps(wavelengths)
    return Spectra(percent[None, kept], in_nanometres(wavelengths[kept]), scale=100.0)


def _without_overlaps(wavelengths: np.ndarray) -> np.ndarray:
    """True for the channels to keep. Where two detectors overlap, each is kept up to the middle of the overlap."""
    kept = np.ones(len(wavelengths), bool)
    for first_of_next in np.flatnonzero(np.diff(wavelengths) <= 0) + 1:
        middle = (wavelengths[first_of_next - 1] + wavelengths[first_of_next]) / 2
        kept[:first_of_next] &= wavelengths[:first_of_next] <= middle
        kept[first_of_next:] &= wavelengths[first_of_next:] > middle
    return kept


SPECTRA_VISTA = SpectraFormat(_claims_sig, _read_sig)


def _claims_sed(file: File) -> bool:
    return file.suffix == ".sed" or bool(_TITLES_LINE.search(file.head))


def _read_sed(file: File, hint: Hint) -> Spectra:
    titles_line = _TITLES_LINE.search(file.text)
    if titles_line is None:
        raise InputError("It has no line 'Data:' above its columns, so it is no .sed file. Copy it again.")
    titles = _sed_titles(titles_line[1])
    table = instrument_columns(file.text[titles_line.end() :], len(titles))
    promised = _CHANNELS_LINE.search(file.text)
    if promised and int(promised[1]) > table.shape[1]:
        raise InputError(
            f"It promises {promised[1]} channels, but {table.shape[1]} follow. It is truncated: copy it again."
        )

    def column(pattern: str) -> int | None:
        return next((number for number, title in enumerate(titles) if re.search(pattern, title)), None)

    wavelengths = in_nanometres(table[column("wvl") or 0])
    ratio = column(r"^reflect|tgt\./ref")
    if ratio is not None:
        return Spectra(table[None, ratio], wavelengths, scale=100.0 if "%" in titles[ratio] else 1.0)
    target = column(r"\(target")
    reference = column(r"\(ref")
    if target is None or reference is None:
        raise InputError("It holds neither reflectance nor a reference to divide by. Save it again with reflectance.")
    reflectance = table[target] / np.where(table[reference] > 0, table[reference], np.nan)
    return Spectra(reflectance[None], wavelengths, scale=1.0)


def _sed_titles(line: str) -> list[str]:
    if "\t" in line:
        return [title.strip().lower() for title in line.strip().split("\t")]
    found = _TITLE.findall(re.sub(r"[\s;]+", " ", line[:_LONGEST_TITLES]))
    return [title.strip().lower() for title in found if title.strip()]


SPECTRAL_EVOLUTION = SpectraFormat(_claims_sed, _read_sed)

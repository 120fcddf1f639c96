"""Spectra in any of the libraries' formats, alone or by the folder, as a list of pixels."""

from pathlib import Path

import numpy as np

from ..._common.errors import InputError, reading
from ..._common.remarks import Remarks
from ..bands import describe_bands
from ..cube import Cube, CubeFormat, from_array
from ..quantity import gives_reflectance
from ..reading import Choices
from ..source import File
from ..spectra import files_in, holds_spectra, left_out_of, read_spectra
from ..spectra.base import Hint, Spectra
from ..spectra.clean import noisy_bands

_SAME_BAND = 0.5  # nm
_RASTER_SUFFIXES = (".dat", ".sli", ".xyz", ".grd", ".vrt")


def _claims(file: File) -> bool:
    if file.is_folder:
        return bool(files_in(file.path))
    if file.suffix[1:].isdigit():
        return file.start.startswith((b"as", b"ASD"))
    return file.suffix not in _RASTER_SUFFIXES and holds_spectra(file.path)


def _read(file: File, choices: Choices) -> Cube:
    paths = files_in(file.path) if file.is_folder else [file.path]
    parts = [_read_one(path, choices) for path in paths]
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if not _have_same_bands(first, part):
            raise InputError(f"{paths[0].name} and {path.name} have different bands. Unmix them apart.")

    values = np.concatenate([part.values / (part.scale or 1) for part in parts])
    names = [name for part in parts for name in part.names or [""] * len(part.values)]
    noisy = (noisy_bands(values) & ~np.isnan(values)).any(0)
    remarks = Remarks(dict.fromkeys(remark for part in parts for remark in part.remarks))
    remarks += left_out_of(file.path, paths) if file.is_folder else []
    if noisy.any():
        remarks.note(f"{noisy.sum()} bands hold only noise, and were left out: {describe_bands(noisy)}.")
    return from_array(
        values,
        format="table of spectra",
        files=tuple(paths) if file.is_folder else (),
        wavelengths=first.wavelengths,
        band_names=first.band_names,
        is_reflectance=any(part.scale for part in parts),
        pixel_names=names if any(names) else None,
        remarks=remarks,
        layers=noisy,
        quantity=next((part.quantity for part in parts if not gives_reflectance(part.quantity)), first.quantity),
    )


def _read_one(path: Path, choices: Choices) -> Spectra:
    with reading(path):
        return read_spectra(File(path, choices.variable), Hint(band_axis=choices.band_axis))


def _have_same_bands(first: Spectra, other: Spectra) -> bool:
    if first.values.shape[1] != other.values.shape[1] or first.band_names != other.band_names:
        return False
    if first.wavelengths is None or other.wavelengths is None:
        return first.wavelengths is other.wavelengths
    return np.allclose(first.wavelengths, other.wavelengths, rtol=0, atol=_SAME_BAND)


LIST_OF_SPECTRA = CubeFormat(_claims, _read, takes=("band_axis", "variable"))

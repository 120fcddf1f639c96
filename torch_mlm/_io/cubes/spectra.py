"""Spectra in any of the libraries' formats, alone or by the folder, as a list of pixels."""

import numpy as np

from ..cube import Choices, Cube, from_array
from ..errors import reading
from ..libraries import SUFFIXES, files_in, read_spectra
from ..libraries.clean import without_noise
from ..libraries.spectra import Hint
from ..source import File

TAKES = ("band_axis", "variable")


def claims(file: File) -> bool:
    if file.is_folder:
        return file.suffix != ".zarr" and bool(files_in(file.path))
    numbered = file.suffix[1:].isdigit() and file.start.startswith((b"as", b"ASD"))
    return file.suffix in SUFFIXES and file.suffix not in (".dat", ".sli") or numbered


def read(file: File, choices: Choices) -> Cube:
    paths, parts = files_in(file.path) if file.is_folder else [file.path], []
    for path in paths:
        with reading(path):
            parts.append(read_spectra(File(path, choices.variable), Hint(band_axis=choices.band_axis)))
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        grids = [np.zeros(p.values.shape[1]) if p.wavelengths is None else p.wavelengths for p in (first, part)]
        if (
            len(grids[0]) != len(grids[1])
            or not np.allclose(grids[0], grids[1], rtol=0, atol=0.5)
            or part.band_names != first.band_names
        ):
            raise ValueError(f"{paths[0].name} and {path.name} have different bands. Unmix them apart.")
    stated = any(part.scale for part in parts)
    values = np.concatenate([part.values / (part.scale or 1) for part in parts])
    names = [name for part in parts for name in part.names or [""] * len(part.values)]
    cube = from_array(values, format="table of spectra", wavelengths=first.wavelengths, band_names=first.band_names)
    cube.pixel_names, cube.files = names if any(names) else None, tuple(paths) if file.is_folder else ()
    cube.notes, cube.calibrated = list(dict.fromkeys(note for part in parts for note in part.notes)), stated
    if (noisy := np.isnan(without_noise(values)) & ~np.isnan(values)).any():
        cube.good = ~noisy.any(0)
    return cube

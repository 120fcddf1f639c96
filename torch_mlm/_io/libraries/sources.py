"""The forms in which users pass spectra: files, folders, results, DataFrames, dicts and arrays."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError, reading
from ..._common.files import as_path, is_path
from ..cube import Cube
from ..scale import BRIGHTEST_FRACTION, LOWEST, bright_level
from ..source import File, as_numpy
from ..table import rows_of
from . import files_in, read_spectra
from .clean import FEWEST_FOR_GAPS
from .layout import read_table
from .pairing import on_good_bands
from .spectra import Hint, Spectra


class Part(NamedTuple):
    """The spectra of one file, or of one object in memory."""

    spectra: Spectra
    is_reflectance: bool  # If not, they have yet to be scaled and cleaned.
    path: Path | None = None


def parts_of(source: Any, cube: Cube, what: str, scale: float | None) -> Iterator[Part]:
    """`what` names the source in messages, and `scale` divides arrays."""
    if is_path(source):
        yield from _from_path(as_path(source), cube)
    elif isinstance(source, list | tuple) and source and all(map(is_path, source)):
        for path in source:
            yield from _from_path(as_path(path), cube)
    elif hasattr(source, "endmembers") and hasattr(source, "names"):
        yield _from_result(source, what)
    elif hasattr(source, "itertuples"):
        yield _from_data_frame(source, cube, what, scale)
    elif isinstance(source, Mapping) and source:
        yield from _from_dict(source, cube, what, scale)
    else:
        yield Part(Spectra(_checked_array(source, cube, what, scale)), is_reflectance=True)


def _from_path(path: Path, cube: Cube) -> Iterator[Part]:
    """A file or a folder. `book.xlsx#May` names a sheet or a variable."""
    inner = None
    if "#" in path.name and not path.exists():
        name, _, inner = path.name.rpartition("#")
        path = path.with_name(name or "#")
    files = files_in(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"The folder {path} holds no files of spectra. Name a library file.")
    for file in files:
        with reading(file):
            spectra = read_spectra(File(file, inner), Hint(cube.bands))
        yield Part(spectra, is_reflectance=False, path=file)


def _from_result(source: Any, what: str) -> Part:
    """A result or a calibration, without the bands that it did not use."""
    used = as_numpy(getattr(source, "bands_used", True), what)
    values = np.where(used, as_numpy(source.endmembers, what).astype(float), np.nan)
    wavelengths = None if source.wavelengths is None else as_numpy(source.wavelengths, what)
    return Part(Spectra(values, wavelengths, list(source.names), getattr(source, "classes", None)), is_reflectance=True)


def _from_data_frame(frame: Any, cube: Cube, what: str, scale: float | None) -> Part:
    """It is read as the table that it would be saved as. One whose columns have no titles is an array."""
    has_index = type(frame.index).__name__ != "RangeIndex" or frame.index.name is not None
    if list(frame.columns) == list(range(cube.bands)):
        names = list(map(str, frame.index)) if has_index else None
        return Part(Spectra(_checked_array(frame.to_numpy(), cube, what, scale), names=names), is_reflectance=True)
    titles = [frame.index.name or "", *frame.columns] if has_index else frame.columns
    lines = [[str(cell).replace("<NA>", "") for cell in row] for row in (titles, *frame.itertuples(index=has_index))]
    return Part(read_table(rows_of(list(enumerate(lines, 1)), ""), Hint(cube.bands)), is_reflectance=False)


def _from_dict(source: Mapping[Any, Any], cube: Cube, what: str, scale: float | None) -> Iterator[Part]:
    """Each key names a spectrum. If any value holds several, the keys are classes."""
    arrays = {name: as_numpy(values, what) for name, values in source.items()}
    has_classes = any(array.ndim == 2 for array in arrays.values())
    for name, array in arrays.items():
        if array.size == 0:
            raise InputError(f"The class {name!r:.60} has no spectrum. Give it one, or leave it out.")
        values = _checked_array(array, cube, f"{what}[{name!r:.60}]", scale)
        names = [str(name)] * len(values)
        yield Part(Spectra(values, names=names, classes=names if has_classes else None), is_reflectance=True)


def _checked_array(source: Any, cube: Cube, what: str, scale: float | None) -> np.ndarray:
    """An array says nothing about its bands or its scale, so it must be reflectance on the cube's bands."""
    values = np.atleast_2d(as_numpy(source, what))
    is_matrix = values.dtype.kind in "iuf" and values.ndim == 2 and len(values) > 0
    if is_matrix and values.shape[1] == cube.good_bands.sum() != cube.bands != len(values):
        values = on_good_bands(values, cube)
    if not is_matrix or values.shape[1] != cube.bands:
        is_transposed = values.ndim == 2 and len(values) == cube.bands
        fix = "It looks transposed: pass its .T." if is_transposed else "A library file with wavelengths is resampled."
        raise InputError(
            f"{what} must be numbers of shape (m, {cube.bands}) to match the cube's bands, not {values.shape}. {fix}"
        )

    values = np.where(np.isfinite(values), values, np.nan).astype(float) / (scale or 1)
    if bright_level(values) > BRIGHTEST_FRACTION or np.nanmin(values, initial=0) < LOWEST:
        raise InputError(
            f"{what} must be reflectance, 0 to 1, but runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}. "
            "Divide it by its scale, or set library_scale=: scale= applies to the cube alone."
        )
    if cube.bands >= FEWEST_FOR_GAPS and values.any():
        values[:, (values == 0).all(0)] = np.nan  # A result marks the bands that it left out in this way.
    return values

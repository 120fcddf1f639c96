"""Spectra in MATLAB's files, structs included, and in NumPy's."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..._common.errors import InputError
from ..axes import last_name
from ..cf import GOOD_BAND_NAMES, WAVELENGTH_NAMES, WIDTH_NAMES
from ..matfile import Arrays, find_vector, kept_bands, load_arrays, numeric_shapes
from ..source import File
from ..wavelengths import in_nanometres
from .base import Hint, Spectra, SpectraFormat

# Names of variables, in lower case and from the likeliest.
_MATRIX_NAMES = ("endmembers", "e", "m", "spectra", "library", "datalib", "d", "reflectance", "refl", "spectrum")
_LABEL_NAMES = ("names", "name", "cood", "labels")
_USGS_MATRIX = "datalib"
_USGS_BAND_COLUMNS = 3  # Its wavelengths, widths and channel numbers come before its spectra.


def _claims(file: File) -> bool:
    return file.start.startswith((b"MATLAB", b"\x93NUMPY")) or file.suffix in (".mat", ".npz", ".npy")


def _read(file: File, hint: Hint) -> Spectra:
    with ExitStack() as handles:
        arrays = {"E": np.load(file.path, allow_pickle=False)} if file.suffix == ".npy" else load_arrays(file, handles)
        shapes = numeric_shapes(arrays)
        wavelengths = find_vector(arrays, WAVELENGTH_NAMES)
        candidates = _named(shapes, file.part) if file.part else _usual(shapes)
        if wavelengths is not None and not file.part and len(candidates) != 1:
            separate = _from_vectors(arrays, candidates, wavelengths)
            if separate is not None:
                return separate
        if len(candidates) != 1 or len(shapes[candidates[0]]) > 2:
            raise InputError(
                f"It is unclear which of {', '.join(shapes)} holds the spectra. Name that matrix E or M, or pass "
                f"{file.path.name}#NAME."
            )
        return _from_matrix(arrays, candidates[0], wavelengths, hint.bands)


def _named(shapes: dict[str, tuple[int, ...]], asked: str) -> list[str]:
    """The variable of this name, with a dot before a struct's field, or else those that end in it in any case."""
    path = asked.replace(".", "/")
    return [path] if path in shapes else [name for name in shapes if last_name(name) == last_name(path)]


def _usual(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """The variables that have the likeliest name, or else all matrices."""
    for usual in _MATRIX_NAMES:
        if found := [name for name in shapes if last_name(name) == usual]:
            return found
    return [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]


def _from_vectors(arrays: Arrays, candidates: list[str], wavelengths: np.ndarray) -> Spectra | None:
    """A variable to each material, which names it. Where each is a field, as in grass/reflectance, the struct does."""
    shapes = numeric_shapes(arrays)
    about_bands = (*WAVELENGTH_NAMES, *WIDTH_NAMES, *GOOD_BAND_NAMES)
    paths = [path for path in candidates or shapes if np.prod(shapes[path]) == len(wavelengths)]
    paths = [path for path in paths if last_name(path) not in about_bands]
    if not paths:
        return None
    names = [path.split("/")[-2 if candidates else -1] for path in paths]
    values = np.array([np.ravel(arrays[path][:]) for path in paths], float)
    return Spectra(values, in_nanometres(wavelengths), names)


def _from_matrix(arrays: Arrays, name: str, wavelengths: np.ndarray | None, cubes_bands: int) -> Spectra:
    values = np.atleast_2d(arrays[name][:]).astype(float)
    skipped = 0
    if name == _USGS_MATRIX:
        skipped = _USGS_BAND_COLUMNS
        wavelengths = values[:, 0]
        values = values[:, skipped:].T
    elif _has_spectra_in_columns(values, cubes_bands if wavelengths is None else len(wavelengths)):
        values = values.T

    kept = kept_bands(arrays)
    if kept is not None and len(kept) == cubes_bands and kept.max() < values.shape[1] != cubes_bands:
        values = values[:, kept]
        wavelengths = None if wavelengths is None else wavelengths[kept]
    return _with_labels(Spectra(values, in_nanometres(wavelengths)), arrays, skipped)


def _has_spectra_in_columns(values: np.ndarray, bands: int) -> bool:
    """The side that has as many entries as there are bands holds them. Failing that, the longer one does."""
    rows, columns = values.shape
    return columns != bands and (rows == bands or rows > columns)


def _with_labels(spectra: Spectra, arrays: Arrays, skipped: int) -> Spectra:
    texts = {last_name(name): _texts(array)[skipped:] for name, array in arrays.items() if _is_text(name, array)}
    labels = {title: cells for title, cells in texts.items() if len(cells) == len(spectra.values)}
    names = next((labels[title] for title in _LABEL_NAMES if title in labels), None)
    return replace(spectra, names=names, classes=labels.get("classes", labels.get("class")), labels=labels)


def _is_text(name: str, array: Any) -> bool:
    return isinstance(array, np.ndarray) and (array.dtype.kind in "OU" or last_name(name) in _LABEL_NAMES)


def _texts(array: np.ndarray) -> list[str]:
    """The strings in a cell array, a character matrix or a matrix of character codes."""
    if array.dtype.kind in "iu" and array.ndim == 2:
        return ["".join(map(chr, row)).strip("\0\n ") for row in array]
    return ["".join(map(str, np.ravel(item))).strip() for item in array.ravel()]


ARRAYS = SpectraFormat(_claims, _read)

"""Spectra in MATLAB files, structs included, and in NumPy's."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..attributes import WAVELENGTHS
from ..bands import to_nanometres
from ..source import File
from ..variables import leaf, load_variables, numeric_shapes, vector
from .spectra import Hint, Spectra

_USUAL = ("endmembers", "e", "m", "spectra", "library", "datalib", "d", "reflectance", "refl", "spectrum")
_NAMES = ("names", "name", "cood", "labels")


def claims(file: File) -> bool:
    return file.start.startswith((b"MATLAB", b"\x93NUMPY")) or file.suffix in (".mat", ".npz", ".npy")


def read(file: File, hint: Hint) -> Spectra:
    with ExitStack() as handles:
        bare = file.suffix == ".npy"
        variables = {"E": np.load(file.path, allow_pickle=False)} if bare else load_variables(file.path, handles)
        return _spectra(variables, file, hint.bands)


def _spectra(variables: dict[str, Any], file: File, bands: int) -> Spectra:
    shapes, wavelengths = numeric_shapes(variables), vector(variables, WAVELENGTHS)
    usual = (file.part.lower().rpartition(".")[2],) if file.part else _USUAL
    found = next((same for key in usual if (same := [name for name in shapes if leaf(name) == key])), [])
    found = [name for name in found if file.part and name == file.part.replace(".", "/")] or found
    found = found or [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1 and not file.part]
    if wavelengths is not None and not file.part and len(found) != 1:  # A vector to each material.
        own = [
            n
            for n in found or shapes
            if np.prod(shapes[n]) == len(wavelengths) and leaf(n) not in (*WAVELENGTHS, "fwhm", "bbl")
        ]
        if own:
            names = [name.split("/")[-2 if found else -1] for name in own]
            values = np.array([np.ravel(variables[name][:]) for name in own], float)
            return Spectra(values, to_nanometres(wavelengths).get("wavelengths"), names)
    if len(found) != 1 or len(shapes[found[0]]) > 2:
        raise ValueError(
            f"It is unclear which of {', '.join(shapes)} holds the spectra. Name that matrix E or M, or pass "
            f"{file.path.name}#NAME."
        )
    values, skipped = np.atleast_2d(variables[found[0]][:]).astype(float), 0
    if found[0] == "datalib":  # Wavelength, width and channel number come first.
        values, wavelengths, skipped = values[:, 3:], values[:, 0], 3
    size = bands if wavelengths is None else len(wavelengths)
    if values.shape[1] != size and (len(values) == size or len(values) > values.shape[1]) or found[0] == "datalib":
        values = values.T
    kept = vector(variables, ("slctbnds", "slectbands"))
    if kept is not None and len(kept) == bands and kept.max() <= values.shape[1] != bands:
        values, wavelengths = (
            values[:, kept.astype(int) - 1],
            None if wavelengths is None else wavelengths[kept.astype(int) - 1],
        )
    texts = {leaf(name): _texts(value)[skipped:] for name, value in variables.items() if _is_text(leaf(name), value)}
    labels = {name: column for name, column in texts.items() if len(column) == len(values)}
    titled = [labels[key] for key in _NAMES if key in labels]
    classes = labels.get("classes", labels.get("class"))
    return Spectra(
        values, to_nanometres(wavelengths).get("wavelengths"), titled[0] if titled else None, classes, labels=labels
    )


def _is_text(name: str, value: Any) -> bool:
    return isinstance(value, np.ndarray) and (value.dtype.kind in "OU" or name in _NAMES)


def _texts(array: np.ndarray) -> list[str]:
    """MATLAB's cell arrays, character matrices and matrices of character codes."""
    if array.dtype.kind in "iu" and array.ndim == 2:
        return ["".join(map(chr, row)).strip("\0\n ") for row in array]
    return ["".join(map(str, np.ravel(item))).strip() for item in array.ravel()]

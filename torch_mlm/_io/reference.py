"""The truth of a benchmark scene, as it is published: spectra and abundances in a MATLAB or NumPy file."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import InputError, reading
from .axes import last_name
from .matfile import load_arrays, numeric_shapes
from .source import File

_SPECTRA = ("endmembers", "m", "e")
_ABUNDANCES = ("abundances", "a", "a_true")


class Reference(NamedTuple):
    endmembers: np.ndarray | None  # (m, bands)
    abundances: np.ndarray | None  # (..., m)


def read_reference(path: Path, bands: int | None, image: tuple[int, ...] | None) -> Reference:
    """The spectra if `bands` is given, and the abundances if the shape of the `image` is.

    Such files do not say which axis is which, so those two sizes decide.
    """
    with reading(path), ExitStack() as handles:
        variables = load_arrays(File(path), handles)
        E = _first_matrix(variables, _SPECTRA)
        A = _first_matrix(variables, _ABUNDANCES)
        if E is None and A is None:
            raise InputError(
                f"It holds {', '.join(variables)}, but no reference. Name the spectra M, E or endmembers, and the "
                "abundances A or abundances."
            )
        is_matlab = path.suffix.lower() == ".mat"
        return Reference(
            endmembers=None if E is None or bands is None else _bands_last(E, bands),
            abundances=None if A is None or image is None else _materials_last(A, image, is_matlab),
        )


def _first_matrix(variables: dict[str, Any], names: tuple[str, ...]) -> np.ndarray | None:
    """A lone number called m or a is a count or a setting."""
    matrices = {last_name(name): name for name, shape in numeric_shapes(variables).items() if math.prod(shape) > 1}
    for name in names:
        if name in matrices:
            return np.asarray(variables[matrices[name]][:], float)
    return None


def _bands_last(E: np.ndarray, bands: int) -> np.ndarray:
    if E.ndim != 2 or bands not in E.shape:
        raise InputError(f"Its spectra have the shape {E.shape}, but the estimate has {bands} bands.")
    return E if E.shape[1] == bands else E.T


def _materials_last(A: np.ndarray, image: tuple[int, ...], is_matlab: bool) -> np.ndarray:
    if A.shape[:-1] == image:
        return A
    if A.shape[1:] == image:
        return np.moveaxis(A, 0, -1)
    pixels = math.prod(image)
    if A.ndim != 2 or pixels not in A.shape or len(image) > 2:
        raise InputError(f"Its abundances have the shape {A.shape}, but the estimate's image is {image}.")
    table = A if len(A) == pixels else A.T
    # MATLAB numbers an image's pixels down its columns.
    return table.reshape(*image, -1, order="F" if is_matlab else "C")

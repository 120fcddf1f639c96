"""Cubes in MATLAB files and NumPy archives."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._common.errors import InputError
from ..axes import choose_variable, find_band_axis, last_name
from ..cf import CUBE_NAMES, GOOD_BAND_NAMES, WAVELENGTH_NAMES, WIDTH_NAMES
from ..cube import Cube, CubeFormat, from_array
from ..matfile import Arrays, find_vector, kept_bands, load_arrays, numeric_shapes
from ..reading import Choices
from ..source import File
from ..wavelengths import stated_wavelengths

_USUAL_NAMES = (*CUBE_NAMES, "y", "v", "x", "cube", "data", "hsi", "img", "image")

Order = Literal["F", "C"]  # whether the pixels run down the columns, as in MATLAB, or along the rows
# What benchmark files call the height and the width of an image that they hold as a matrix. The last are HySUPP's.
_SIZE_NAMES: dict[tuple[str, str], Order] = {
    ("nrow", "ncol"): "F",
    ("nrows", "ncols"): "F",
    ("lines", "columns"): "F",
    ("h", "w"): "C",
}


class _ImageSize(NamedTuple):
    rows: int
    columns: int
    order: Order


def _claims(file: File) -> bool:
    return file.start.startswith(b"MATLAB") or file.suffix in (".mat", ".npz")


def _read(file: File, choices: Choices) -> Cube:
    with ExitStack() as handles:
        arrays = load_arrays(file, handles)
        size = _image_size(arrays)
        name = _cube_name(arrays, choices, has_size=size is not None)
        values = arrays[name]
        if values.ndim == 2 and choices.is_mask:
            cube = from_array(values[:][..., None])
        elif values.ndim == 2 and size is not None:
            cube = from_array(_folded(values, name, size), 0)
        else:
            wavelengths = find_vector(arrays, WAVELENGTH_NAMES)
            bands = None if wavelengths is None else len(wavelengths)
            cube = from_array(values, find_band_axis(values, choices.band_axis, bands))
        kind = "NumPy archive" if file.suffix == ".npz" else "MATLAB"
        return replace(_with_bands(cube, arrays), format=f"{kind}, variable {name}", close=handles.pop_all().close)


def _image_size(arrays: Arrays) -> _ImageSize | None:
    for (height_name, width_name), order in _SIZE_NAMES.items():
        height = find_vector(arrays, [height_name])
        width = find_vector(arrays, [width_name])
        if height is not None and width is not None and len(height) == len(width) == 1:
            return _ImageSize(int(height[0]), int(width[0]), order)
    return None


def _cube_name(arrays: Arrays, choices: Choices, has_size: bool) -> str:
    shapes = numeric_shapes(arrays)
    if choices.variable is not None:
        return choose_variable(shapes, choices.variable.replace(".", "/"))
    if has_size:  # Then the cube is a matrix, and must not lose to abundances with three axes.
        shapes = {name: shape for name, shape in shapes.items() if last_name(name) in _USUAL_NAMES} or shapes
    return choose_variable(shapes, None, _USUAL_NAMES)


def _folded(matrix: Any, name: str, size: _ImageSize) -> np.ndarray:
    """A matrix of bands and pixels, either way round, as (bands, rows, columns)."""
    pixels = size.rows * size.columns
    if pixels not in matrix.shape:
        raise InputError(
            f"{name} has shape {matrix.shape}, which holds no image of {size.rows} × {size.columns} pixels."
        )
    by_band = matrix[:] if matrix.shape[1] == pixels else matrix[:].T
    return by_band.reshape(len(by_band), size.rows, size.columns, order=size.order)


def _with_bands(cube: Cube, arrays: Arrays) -> Cube:
    kept = kept_bands(arrays)

    def per_band(names: tuple[str, ...]) -> np.ndarray | None:
        """A list may be of all the sensor's bands, of which the cube has kept some."""
        values = find_vector(arrays, names)
        if values is None or len(values) == cube.bands:
            return values
        if kept is not None and len(kept) == cube.bands and kept.max() < len(values):
            return values[kept]
        return None

    good = per_band(GOOD_BAND_NAMES)
    wavelengths = stated_wavelengths(per_band(WAVELENGTH_NAMES), per_band(WIDTH_NAMES))
    return replace(cube.with_wavelengths(wavelengths), good=None if good is None else good != 0)


MATLAB = CubeFormat(_claims, _read, takes=("variable", "band_axis"))

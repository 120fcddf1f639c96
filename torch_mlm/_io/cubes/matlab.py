"""Cubes in MATLAB files and NumPy archives."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..attributes import CUBES, GOOD, WAVELENGTHS, WIDTHS
from ..axes import choose_variable, find_band_axis
from ..bands import to_nanometres
from ..cube import Choices, Cube, from_array
from ..source import File
from ..variables import leaf, load_variables, numeric_shapes, vector

TAKES = ("variable", "band_axis")
_USUAL = (*CUBES, "y", "v", "x", "cube", "data", "hsi", "img", "image")
# Names of an image's height and width, and whether pixels then run down the columns. HySUPP's run along the rows.
_SIDES = (("nrow", "ncol", True), ("nrows", "ncols", True), ("lines", "columns", True), ("h", "w", False))


def claims(file: File) -> bool:
    return file.start.startswith(b"MATLAB") or file.suffix in (".mat", ".npz")


def read(file: File, choices: Choices) -> Cube:
    with ExitStack() as handles:
        cube = _describe(file.path, load_variables(file.path, handles), choices)
        cube.close = handles.pop_all().close
    return cube


def _describe(path: Path, variables: dict[str, Any], choices: Choices) -> Cube:
    shapes = numeric_shapes(variables)
    sides, by_columns = None, False
    for height, width, down in _SIDES:
        found = [vector(variables, (name,)) for name in (height, width)]
        if all(side is not None and len(side) == 1 for side in found):
            sides, by_columns = [int(side[0]) for side in found if side is not None], down
            break
    if sides and choices.variable is None and any(leaf(name) in _USUAL for name in shapes):
        shapes = {name: shape for name, shape in shapes.items() if leaf(name) in _USUAL}
    name = choose_variable(shapes, choices.variable and choices.variable.replace(".", "/"), _USUAL)
    data, wavelengths = variables[name], vector(variables, WAVELENGTHS)
    if data.ndim == 2 and sides and sides[0] * sides[1] in data.shape:
        table = data[:] if data.shape[1] == sides[0] * sides[1] else data[:].T
        data = table.reshape(len(table), *sides, order="F" if by_columns else "C")
        axis = 0
    elif data.ndim == 2 and sides:
        raise ValueError(f"{name} has shape {data.shape}, which holds no image of {sides[0]} × {sides[1]} pixels.")
    else:
        axis = find_band_axis(data, choices.band_axis, None if wavelengths is None else len(wavelengths))
    bands = data.shape[axis] if -data.ndim <= axis < data.ndim else 0
    kept = vector(variables, ("slectbands", "slctbnds"))

    def per_band(values: np.ndarray | None) -> np.ndarray | None:
        if values is not None and kept is not None and len(kept) == bands and len(values) >= kept.max():
            return values[kept.astype(int) - 1] if len(values) != bands else values
        return values if values is not None and len(values) == bands else None

    good = per_band(vector(variables, GOOD))
    facts = to_nanometres(per_band(wavelengths), per_band(vector(variables, WIDTHS)))
    kind = "NumPy archive" if path.suffix.lower() == ".npz" else "MATLAB"
    return from_array(data, axis, format=f"{kind}, variable {name}", good=None if good is None else good != 0, **facts)

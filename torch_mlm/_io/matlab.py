"""MATLAB files, v5 and v7.3, and NumPy archives: named arrays with no stated layout."""

from pathlib import Path
from typing import Any

import numpy as np

from .attributes import CUBES, GOOD, WAVELENGTHS, WIDTHS
from .cube import Choices, Cube, choose_variable, find_band_axis, from_array, to_nanometres

_USUAL = (*CUBES, "y", "v", "x", "cube", "data", "hsi", "img", "image")
# Names of an image's height and width, and whether pixels then run down the columns. HySUPP's run along the rows.
_SIDES = (("nrow", "ncol", True), ("nrows", "ncols", True), ("lines", "columns", True), ("h", "w", False))


class _Reversed:
    """MATLAB writes HDF5 with the axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape, self.ndim, self.dtype = dataset, dataset.shape[::-1], dataset.ndim, dataset.dtype

    def __getitem__(self, cut: Any) -> np.ndarray:
        return self.dataset[cut[::-1]].T if isinstance(cut, tuple) else self.dataset[()].T[cut]


def load_variables(path: Path) -> dict[str, Any]:
    """Each variable, as an array or as something that slices like one."""
    with open(path, "rb") as file:
        start = file.read(16)
    if start.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        import h5py

        items = h5py.File(path, "r", rdcc_nbytes=48 << 20, locking=False).items()
        return {name: _Reversed(item) for name, item in items if isinstance(item, h5py.Dataset)}
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}


def numeric_shapes(variables: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(value.shape) for name, value in variables.items() if value.dtype.kind in "iuf" and value.ndim}


def vector(variables: dict[str, Any], names: tuple[str, ...]) -> np.ndarray | None:
    found = next((v for name, v in variables.items() if name.lower() in names and v.dtype.kind in "iufb"), None)
    return None if found is None else np.ravel(found[:] if found.ndim else found).astype(float)


def open_variables(path: Path, choices: Choices) -> Cube:
    variables = load_variables(path)
    shapes = numeric_shapes(variables)
    sides, by_columns = None, False
    for height, width, down in _SIDES:
        found = [vector(variables, (name,)) for name in (height, width)]
        if all(side is not None and len(side) == 1 for side in found):
            sides, by_columns = [int(side[0]) for side in found if side is not None], down
            break
    if sides and choices.variable is None and any(name.lower() in _USUAL for name in shapes):
        shapes = {name: shape for name, shape in shapes.items() if name.lower() in _USUAL}
    name = choose_variable(shapes, choices.variable, _USUAL)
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

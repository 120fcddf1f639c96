"""MATLAB files, v5 and v7.3, and NumPy archives: named arrays with no stated layout."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np


class _Reversed:
    """MATLAB writes HDF5 with the axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape, self.ndim, self.dtype = dataset, dataset.shape[::-1], dataset.ndim, dataset.dtype

    def __getitem__(self, cut: Any) -> np.ndarray:
        return self.dataset[cut[::-1]].T if isinstance(cut, tuple) else self.dataset[()].T[cut]


def open_hdf5(path: Path, handles: ExitStack) -> Any:
    """HDF5 refuses a file that this process has open with other flags, so the likely ones are tried in turn."""
    import h5py

    for locking in (False, None):
        with suppress(OSError):
            return handles.enter_context(
                h5py.File(path, "r", rdcc_nbytes=48 << 20, rdcc_nslots=100_003, locking=locking)
            )
    return handles.enter_context(h5py.File(handles.enter_context(open(path, "rb")), "r"))


def datasets_of(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, item: found.update({name: item}) if hasattr(item, "dtype") and hasattr(item, "shape") else None
    )
    return found


def leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _fields(name: str, value: np.ndarray) -> dict[str, np.ndarray]:
    """A struct's fields as "struct/field". Those of an array of structs are stacked, where their shapes allow."""
    if not value.dtype.names:
        return {name: value}
    found: dict[str, np.ndarray] = {}
    for field in value.dtype.names:
        items = [np.asarray(item) for item in value[field].ravel()]
        if len(items) == 1:
            found |= _fields(f"{name}/{field}", items[0])
        elif all(item.dtype.kind == "U" for item in items):
            found[f"{name}/{field}"] = np.array(["".join(item.ravel()) for item in items])
        elif len({item.size for item in items}) == 1:
            stacked = np.stack([item.ravel() for item in items])
            found[f"{name}/{field}"] = stacked[:1] if (stacked == stacked[0]).all() else stacked
    return found


def load_variables(path: Path, handles: ExitStack) -> dict[str, Any]:
    """Each variable, as an array or as something that slices like one."""
    with open(path, "rb") as file:
        start = file.read(16)
    if start.startswith(b"PK"):
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        items = datasets_of(open_hdf5(path, handles)).items()
        return {name: _Reversed(item) for name, item in items if not name.startswith("#")}
    from scipy.io import loadmat

    arrays = (_fields(name, value) for name, value in loadmat(path).items() if isinstance(value, np.ndarray))
    return {name: value for fields in arrays for name, value in fields.items()}


def numeric_shapes(variables: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(value.shape) for name, value in variables.items() if value.dtype.kind in "iuf" and value.ndim}


def vector(variables: dict[str, Any], names: tuple[str, ...]) -> np.ndarray | None:
    found = next((v for name, v in variables.items() if leaf(name) in names and v.dtype.kind in "iufb"), None)
    return None if found is None else np.ravel(found[:] if found.ndim else found).astype(float)

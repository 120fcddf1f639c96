"""Files of named arrays: HDF5, MATLAB's v5 and v7.3, and NumPy's archives."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .axes import last_name
from .source import File

# The cache holds a row of chunks, so that each is decompressed once. HDF5 asks for a prime number of slots.
_CACHE_BYTES = 48 << 20
_CACHE_SLOTS = 100_003

Arrays = dict[str, Any]  # Arrays by their names, or things that slice like them. A struct's field is "struct/field".


def open_hdf5(path: Path, handles: ExitStack) -> Any:
    """HDF5 refuses a file that this process has open with other flags, so the likely ones are tried in turn."""
    import h5py

    for locking in (False, None):
        with suppress(OSError):
            file = h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES, rdcc_nslots=_CACHE_SLOTS, locking=locking)
            return handles.enter_context(file)
    stream = handles.enter_context(open(path, "rb"))  # noqa: SIM115
    return handles.enter_context(h5py.File(stream, "r"))


def datasets_of(file: Any) -> dict[str, Any]:
    """Every dataset in the file, by its path."""
    import h5py

    found = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = item

    file.visititems(collect)
    return found


class _Reversed:
    """A dataset with its axes as MATLAB shows them, which is the reverse of how it writes them to HDF5."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.shape = dataset.shape[::-1]
        self.ndim = dataset.ndim
        self.dtype = dataset.dtype

    def __getitem__(self, cut: Any) -> np.ndarray:
        if isinstance(cut, tuple):
            return self.dataset[cut[::-1]].T
        return self.dataset[()].T[cut]


def load_arrays(file: File, handles: ExitStack) -> Arrays:
    """The file's arrays. Those of a v7.3 file are read when they are sliced, until `handles` is closed."""
    if file.start.startswith(b"PK"):
        with np.load(file.path, allow_pickle=False) as archive:
            return dict(archive)
    if file.start.startswith(b"MATLAB 7.3") or file.is_hdf5:
        datasets = datasets_of(open_hdf5(file.path, handles))
        return {name: _Reversed(dataset) for name, dataset in datasets.items() if not name.startswith("#")}
    from scipy.io import loadmat

    arrays: Arrays = {}
    for name, value in loadmat(file.path).items():
        if isinstance(value, np.ndarray):
            arrays |= _unpacked(name, value)
    return arrays


def _unpacked(name: str, value: np.ndarray) -> Arrays:
    """An array, or a struct's fields. Those of an array of structs are stacked, where their shapes allow."""
    if not value.dtype.names:
        return {name: value}
    found: Arrays = {}
    for field in value.dtype.names:
        path = f"{name}/{field}"
        items = [np.asarray(item) for item in value[field].ravel()]
        if len(items) == 1:
            found |= _unpacked(path, items[0])
        elif all(item.dtype.kind == "U" for item in items):
            found[path] = np.array(["".join(item.ravel()) for item in items])
        elif len({item.size for item in items}) == 1:
            stacked = np.stack([item.ravel() for item in items])
            is_shared = (stacked == stacked[0]).all()  # As the wavelengths of a library's spectra are.
            found[path] = stacked[:1] if is_shared else stacked
    return found


def numeric_shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {name: tuple(array.shape) for name, array in arrays.items() if array.dtype.kind in "iuf" and array.ndim}


def find_vector(arrays: Arrays, names: Sequence[str]) -> np.ndarray | None:
    """The numbers in the first array that has one of these names."""
    for name, array in arrays.items():
        if last_name(name) in names and array.dtype.kind in "iufb":
            return np.ravel(array[:] if array.ndim else array).astype(float)
    return None


def kept_bands(arrays: Arrays) -> np.ndarray | None:
    """The indexes of the sensor's bands that a benchmark scene has kept. Its file counts them from 1."""
    numbers = find_vector(arrays, ("slectbands", "slctbnds"))
    return None if numbers is None else numbers.astype(int) - 1

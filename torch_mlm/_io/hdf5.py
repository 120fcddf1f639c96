"""Opening HDF5 files, which NetCDF-4's and MATLAB 7.3's also are."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

# The cache holds a row of chunks, so that each is decompressed once. HDF5 asks for a prime number of slots.
_CACHE_BYTES = 48 << 20
_CACHE_SLOTS = 100_003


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

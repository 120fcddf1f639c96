"""One door to every format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import envi, labelled
from .cube import Choices, Cube, find_band_axis, flag, from_array, reading
from .raw import RawArray
from .spectra import read_text

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".asc", ".dat", ".spectrum")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_numpy(values: Any, what: str) -> np.ndarray:
    """An array, a tensor or nested lists, copied only where it has to be. Masked entries become NaN."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(np.float64 if values.dtype == np.float64 else np.float32), np.nan)
    try:
        return values if isinstance(values, np.memmap) else np.asarray(values)
    except ValueError:
        raise ValueError(f"{what} must be an array, but its rows differ in length.") from None


def open_cube(source: Any, choices: Choices) -> Cube:
    """A path, a DataArray, a tensor or an array."""
    if is_path(source):
        path = Path(source).expanduser()
        with reading(path):
            cube = _open_file(path, choices)

        def read(start: int, stop: int) -> np.ndarray:
            with reading(path):
                return cube.read(start, stop)

        return replace(cube, read=read, path=cube.path or path)
    if choices.variable is not None:
        raise ValueError("variable= names an array in a file, but the cube is an array already. Leave it out.")
    if labelled.is_labelled(source):
        return labelled.open_labelled(source, choices)
    return from_array(as_numpy(source, "The cube"), -1 if choices.band_axis is None else choices.band_axis)


def signature(path: Path) -> bytes:
    with open(path, "rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError(f"{path} is empty. Copy it again.")
    return start


def _open_file(path: Path, choices: Choices) -> Cube:
    start, suffix = signature(path), path.suffix.lower()
    if start.startswith(b"MATLAB") or suffix in (".mat", ".npz"):
        from .matlab import open_variables

        return open_variables(path, choices)
    if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")) or suffix in (".h5", ".hdf5", ".he5", ".nc", ".nc4"):
        from .hdf import open_classic, open_hdf

        return (open_classic if start.startswith(b"CDF") else open_hdf)(path, choices)
    if choices.variable is not None:
        raise ValueError(f"{path} holds one cube and no named variables. Leave out {flag('variable')}.")
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return _open_npy(path, choices)
    if choices.band_axis is not None and suffix not in TEXT_SUFFIXES:
        raise ValueError(f"{path} states its own layout. Leave out {flag('band_axis')}.")
    if suffix in (".tif", ".tiff", ".gtiff") or start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        from .geotiff import open_geotiff

        return open_geotiff(path)
    if suffix not in (".csv", ".tsv", ".txt") and (header := envi.find_header(path)):
        return envi.open_envi(path, header)
    if suffix in TEXT_SUFFIXES and suffix != ".dat":
        spectra = read_text(path, choices.band_axis)
        gain = 1 / spectra.scale if spectra.scale else None
        facts: dict[str, Any] = {"wavelengths": spectra.wavelengths, "pixel_names": spectra.names, "gain": gain}
        return from_array(spectra.values, format="table of spectra", **facts)
    raise ValueError(
        f"{path} is not GeoTIFF, NetCDF, HDF5, .mat, .npy, .npz or CSV. If it is ENVI, its header {path.stem}.hdr "
        "is missing: put it beside the file."
    )


def _open_npy(path: Path, choices: Choices) -> Cube:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    axis = find_band_axis(mapped, choices.band_axis)
    if mapped.ndim == 0 or mapped.size == 0 or not mapped.flags.c_contiguous:

        class Remapped:
            """A map that lives for one read, so that its pages do not pile up in the process."""

            shape, ndim, dtype = mapped.shape, mapped.ndim, mapped.dtype

            def __getitem__(self, cut: Any) -> np.ndarray:
                return np.array(np.load(path, mmap_mode="r")[cut])

        return from_array(Remapped(), axis, format="NumPy")
    return from_array(RawArray(path, mapped.shape, mapped.dtype, mapped.offset), axis, format="NumPy")

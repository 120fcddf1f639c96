"""What identifies a run, and what it takes to repeat it."""

import hashlib
import json
import os
import platform
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from .._calibration import calibration_content
from .._io.bands import choose_bands, describe_bands
from .._io.image import Input
from .._io.mask import load_mask
from .._io.regions import label_image
from .._io.source import as_numpy
from .._models.describe import describe
from .._paths import as_path, is_path
from .._settings import LIBRARIES
from .._version import VERSION
from .job import Job

# These change how a run goes, but not what it gives.
_INCIDENTAL = ("out", "resume", "log_dir", "reference", "memory", "device")
_FILES = ("mask", "responses", "regions", "calibration", "white", "dark")


@cache
def versions() -> dict[str, str]:
    found = {name: version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"torch_mlm": VERSION, "python": platform.python_version()} | found


def _absolute(path: Any) -> str:
    return os.path.abspath(as_path(path))


def _as_array(job: Job, name: str, value: Any) -> np.ndarray:
    """A setting that was given in memory, as a file can hold it."""
    if name == "calibration":
        return np.array(json.dumps(calibration_content(value)))
    if name == "regions":
        return label_image(value, job.inputs.good[0])
    if name in LIBRARIES and (isinstance(value, Mapping) or hasattr(value, "itertuples") or hasattr(value, "names")):
        library = (job.known, job.start, job.namer)[LIBRARIES.index(name)]
        return library.values * (job.settings.library_scale or 1)  # type: ignore[union-attr]
    return np.array(as_numpy(value, name))


def recorded_settings(job: Job, item: Input) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The settings as a config holds them, and the arrays among them, which are saved beside it."""
    record: dict[str, Any] = {"cube": None}
    if all(is_path(other.source) for other in job.inputs.all):
        paths = [_absolute(other.source) for other in job.inputs.good]
        record["cube"] = paths if job.inputs.many else paths[0]
    arrays = {}
    for name in (f.name for f in fields(job.settings) if f.name not in _INCIDENTAL):
        value = getattr(job.settings, name)
        if name == "model" and not isinstance(value, str):
            value = job.model.name
        elif name == "bands" and value is not None and not isinstance(value, str):
            value = describe_bands(choose_bands(value, item.cube))
        elif name == "wavelengths" and value is not None:
            value = item.wavelengths
        elif name == "classes" and value is not None and not isinstance(value, str):
            value = (job.known or job.namer).classes  # type: ignore[union-attr]
        elif name in (*LIBRARIES, *_FILES) and value is not None:
            if is_path(value):
                value = _absolute(value)
            elif isinstance(value, list | tuple) and all(map(is_path, value)):
                value = [_absolute(path) for path in value]
            else:
                arrays[f"given_{name}"], value = _as_array(job, name, value), f"given_{name}.npy"
        record[name] = value
    return record, arrays


def _digest(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.asarray(a, float).tobytes() for a in arrays if a is not None)).hexdigest()[:16]


def _identity(job: Job, item: Input) -> Any:
    """A file is known by its name, size and time of change; an array by its contents."""
    if item in job.inputs.failed:
        return None
    cube, encoding, mark = item.cube, item.encoding, 0
    reading = _digest(cube.shape, encoding.gain, encoding.offset, encoding.used, cube.wavelengths, cube.nodata)
    if cube.path is not None:
        files = [path for path in (cube.path, *cube.files) if not path.is_dir()]
        return [
            *(fact for path in files for fact in (path.name, path.stat().st_size, path.stat().st_mtime_ns)),
            cube.format,
            reading,
        ]
    for rows in item.tiles(range(item.rows), job.tile_pixels(0)):
        mark = zlib.crc32(np.ascontiguousarray(cube.read(rows.start, rows.stop)).view(np.uint8).data, mark)
    return [mark, reading]


def fingerprint(job: Job) -> dict[str, Any]:
    """Equal for two runs only if one may finish the other."""
    first = job.inputs.good[0]
    record, arrays = recorded_settings(job, first)
    found = {name: value for name, value in record.items() if name not in ("cube", *_FILES)}
    found |= {name: _digest(arrays.get(f"given_{name}")) for name in ("white", "dark")}
    found["calibration"] = job.calibration and calibration_content(job.calibration)
    for name, library in zip(LIBRARIES, (job.known, job.start, job.namer), strict=True):
        found[name] = library and [_digest(library.values), library.names, library.classes]
    mask = load_mask(job.settings.mask, first.cube)
    found["mask"] = None if mask is None else _digest(np.packbits(mask))
    if not isinstance(job.settings.model, str):  # A user's model is known by its unknowns and by what it computes.
        model, E = job.settings.physics(), torch.linspace(0.1, 0.8, 3 * int(job.inputs.used.sum())).view(3, -1).double()
        z = E.new_tensor([[min(u.start + 0.1, (u.start + u.high) / 2) for u in model.variables(3)]])
        with suppress(Exception):  # It may be written for another number of endmembers.
            found["model"] = [describe(model), _digest(model.spectra(E, z).detach().numpy().round(9))]
    return found | {"input": [_identity(job, item) for item in job.inputs.all], "version of torch_mlm": VERSION}

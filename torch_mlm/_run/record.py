"""What it takes to repeat a run, and what tells it from any other."""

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
from typing import Any, NamedTuple

import numpy as np
import torch

from .._common.files import FilePath, as_path, is_path
from .._io.bands import choose_bands, describe_bands
from .._io.image import Input
from .._io.mask import load_mask
from .._io.regions import as_records
from .._io.source import OneDate, as_numpy
from .._methods.options import NOISE
from .._methods.registry import to_bytes
from .._models import MODELS, Physics
from .._models.describe import describe
from .._results.archive import Content, pack, plain
from .._results.calibration import calibration_content
from .._results.data import UNMIXER_ARRAY
from .._version import VERSION
from .job import Job
from .settings import LIBRARIES

# These change how a run goes, but not what it gives.
_INCIDENTAL = ("out", "resume", "log_dir", "callback", "reference", "memory", "device")
# These name files, or hold in memory what a file could.
_FILES = ("mask", "responses", "regions", "calibration", "unmixer", "white", "dark")


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {"torch_mlm": VERSION, "python": platform.python_version()} | libraries


class RunRecord(NamedTuple):
    """What every result of a run says of that run."""

    settings: Content  # as a config holds them
    arrays: dict[str, np.ndarray]  # the settings that were given in memory, which are saved beside them
    identity: Content | None  # its `fingerprint`


def record_of(job: Job, identity: Content | None) -> RunRecord:
    record = {"cube": _cube_paths(job)}
    arrays = {}
    for name in (setting.name for setting in fields(job.settings) if setting.name not in _INCIDENTAL):
        value = getattr(job.settings, name)
        if value is None:
            record[name] = None
        elif name not in (*LIBRARIES, *_FILES):
            record[name] = _plain_setting(job, name, value)
        elif is_path(value):
            record[name] = _absolute(value)
        elif isinstance(value, list | tuple) and all(map(is_path, value)):
            record[name] = [_absolute(path) for path in value]
        elif name == "unmixer":
            record[name] = "."  # The result's own folder holds it.
        elif name == "calibration":
            record[name] = f"{UNMIXER_ARRAY}.npy"  # And that holds this.
        else:
            arrays[f"given_{name}"] = _as_array(job, name, value)
            record[name] = f"given_{name}.npy"
    return RunRecord(record, arrays, identity)


def _absolute(path: FilePath) -> str:
    return os.path.abspath(as_path(path))


def _cube_paths(job: Job) -> Any:
    def whole(item: Input) -> Any:
        return item.source.source if isinstance(item.source, OneDate) else item.source

    if not all(is_path(whole(item)) for item in job.inputs.all):
        return None
    paths = list(dict.fromkeys(_absolute(whole(item)) for item in job.inputs.good))
    return paths if job.inputs.many else paths[0]


def _plain_setting(job: Job, name: str, value: Any) -> Any:
    if name in NOISE:  # An unmixer brings its own.
        return getattr(job.method.options, name)
    if name == "wavelengths":
        return job.inputs.first.wavelengths
    if isinstance(value, str):
        return value
    if name == "model":
        return _title_of(job.method.model)
    if name == "bands":
        return describe_bands(choose_bands(value, job.inputs.first.cube))
    if name == "classes":
        library = job.libraries.endmembers or job.libraries.names_from
        return library and library.classes
    return value


def _title_of(model: Physics) -> str:
    """A config that names a user's model must be refused, and not be run with a namesake of ours."""
    is_namesake = not model.traits.built_in and model.name.lower() in (*MODELS, "auto")
    return f"{model.name} (your own)" if is_namesake else model.name


def _as_array(job: Job, name: str, value: Any) -> np.ndarray:
    """A setting that was given in memory, as a file can hold it."""
    if name == "mask":  # Its name and its flags say what it means, and a bare array has neither.
        first = job.inputs.first
        return np.array(load_mask(value, first.cube)).reshape(first.shape[:-1])
    if name == "regions":
        classes = job.settings.classes
        return as_records(value, job.inputs.good, classes if isinstance(classes, str) else None)
    has_names = isinstance(value, Mapping) or hasattr(value, "itertuples") or hasattr(value, "names")
    if name in LIBRARIES and has_names:
        return np.asarray(getattr(job.libraries, name).values * (job.settings.library_scale or 1))
    return np.array(as_numpy(value, name))


def fingerprint(job: Job) -> Content:
    """Equal for two runs only if one may finish the other. Files count by what they hold, and not by their paths."""
    record, arrays, _ = record_of(job, None)
    found = {name: value for name, value in record.items() if name not in ("cube", *_FILES)}
    for name in ("white", "dark"):
        found[name] = _digest(arrays.get(f"given_{name}"))
    for name in LIBRARIES:
        library = getattr(job.libraries, name)
        found[name] = library and [_digest(library.values), library.names, library.classes]
    calibration = job.libraries.calibration
    found["calibration"] = calibration and zlib.crc32(pack(calibration_content(calibration)))
    found["unmixer"] = None if job.given else zlib.crc32(to_bytes(job.method))
    mask = load_mask(job.settings.mask, job.inputs.first.cube)
    found["mask"] = None if mask is None else _digest(np.packbits(mask))
    if model := job.method.own_model:
        found["model"] = _identity_of_model(model, job.method.bands.count)
    found["input"] = [_identity_of_cube(job, item) for item in job.inputs.all]
    if job.inputs.many:  # Each of their results holds this.
        found["input"] = hashlib.sha256(json.dumps(plain(found["input"])).encode()).hexdigest()
    found["version of torch_mlm"] = VERSION
    return found


def _digest(*arrays: Any) -> str:
    content = b"".join(np.asarray(array, float).tobytes() for array in arrays if array is not None)
    return hashlib.sha256(content).hexdigest()[:16]


def _identity_of_model(model: Physics, bands: int) -> Any:
    """A user's model is known by its unknowns, and by what it computes for three made-up spectra."""
    E = torch.linspace(0.1, 0.8, 3 * bands).view(3, bands).double()
    near_the_start = [min(unknown.start + 0.1, (unknown.start + unknown.high) / 2) for unknown in model.variables(3)]
    with suppress(Exception):  # It may be written for another number of endmembers.
        return [describe(model), _digest(model.spectra(E, E.new_tensor([near_the_start])).detach().numpy().round(9))]
    return describe(model)


def _identity_of_cube(job: Job, item: Input) -> Any:
    """A file is known by its name, size and time of change, and an array by its contents."""
    if item in job.inputs.failed:
        return None
    cube, encoding = item.cube, item.encoding
    reading = _digest(cube.shape, encoding.gain, encoding.offset, encoding.used, cube.wavelengths, cube.nodata)
    if cube.path is not None:
        files = [path for path in (cube.path, *cube.files) if not path.is_dir()]
        facts = [fact for path in files for fact in (path.name, path.stat().st_size, path.stat().st_mtime_ns)]
        return [*facts, cube.format, reading]
    checksum = 0
    for rows in item.tiles(range(item.rows), job.inputs.tile_pixels()):
        stored = np.ascontiguousarray(cube.read(rows.start, rows.stop))
        checksum = zlib.crc32(stored.view(np.uint8).data, checksum)
    return [checksum, reading]

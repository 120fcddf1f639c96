"""`torch-mlm info`."""

from pathlib import Path
from typing import Any

import numpy as np

from .._io.cube import Cube, reading
from .._io.library import is_library, load_library, read_spectra
from .._io.pixels import describe_bands
from .._ranks import Ranks
from .._run.job import Job
from .._settings import Settings

_SOURCES = {"file": "stated in the file", "user": "as you set it", "inferred": "inferred from the values"}


def run(options: dict[str, Any]) -> int:
    path = Path(options.pop("file")).expanduser()
    with reading(path):
        library = not options and is_library(path)
    facts = _library(path) if library else _cube(path, Settings(**options))
    print(path)
    for name, value in facts:
        print(f"  {name:<12} {value}")
    return 0


def _span(wavelengths: np.ndarray | None) -> str:
    return "not stated" if wavelengths is None else f"{wavelengths.min():g} to {wavelengths.max():g} nm"


def _values(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.4f} to {np.nanmax(values):.4f}, mean {np.nanmean(values, dtype=float):.4f}"


def _cube(path: Path, settings: Settings) -> list[tuple[str, Any]]:
    job = Job([path], settings, Ranks(False), many=False)
    (item,) = job.inputs.good
    cube, encoding, used = item.cube, item.encoding, job.inputs.used
    scales = np.unique(1 / encoding.gain[used])
    scale = f"{scales[0]:g}" + (f" to {scales[-1]:g}" if len(scales) > 1 else "")
    offset = f" + {encoding.offset[used].mean():g}" if encoding.offset.any() else ""
    facts = [
        ("format", f"{cube.format}, {cube.dtype.name}"),
        ("size", f"{' × '.join(map(str, cube.shape[:-1])) or 1} pixels, {cube.bands} bands"),
        ("wavelengths", _span(cube.wavelengths) + ("" if cube.widths is None else ", with widths")),
        ("bands used", f"{used.sum()}: {describe_bands(used)}"),
        ("scale", f"reflectance = value / {scale}{offset} ({_SOURCES[encoding.scale_from]})"),
        ("no-data", ", ".join(f"{value:g}" for value in cube.nodata) or "not stated"),
        ("reflectance", f"{_values(job.probed().pixels)}, in a sample of the pixels"),
        ("map", _place(cube)),
    ]
    facts += [("endmember", name) for name in (job.known.names if job.known else [])]
    return facts + [("note", note) for note in encoding.notes + job.notes]


def _place(cube: Cube) -> str:
    crs, transform = cube.place.crs, cube.place.transform
    if transform is None:
        return "not georeferenced"
    name = (crs.split('"')[1] if '"' in crs else crs) if crs else "no projection"
    through = "" if cube.place.lookup is None else ", through the file's lookup table"
    return f"{name}, corner at {transform[0]:.10g}, {transform[3]:.10g}, cells of {transform[1]:.6g}{through}"


def _library(path: Path) -> list[tuple[str, Any]]:
    with reading(path):
        spectra = read_spectra(path, 0)
    own = Cube(spectra.values.shape, spectra.values.dtype, lambda *_: spectra.values, wavelengths=spectra.wavelengths)
    library = load_library(path, own)
    facts = [
        ("format", f"{len(library.names)} spectra of {own.bands} bands, for use as a library or as a cube"),
        ("wavelengths", _span(spectra.wavelengths)),
    ]
    for k, (name, values) in enumerate(zip(library.names[:50], library.values, strict=False)):
        group = f" (class {library.classes[k]})" if library.classes else ""
        facts.append(("spectrum", f"{name}{group}: {_values(values)}, {np.isnan(values).sum()} bands missing"))
    return facts + [("note", note) for note in library.notes]

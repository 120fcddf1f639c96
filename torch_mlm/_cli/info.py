"""`torch-mlm info`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._io.bands import describe_bands
from .._io.cube import Cube
from .._io.errors import reading
from .._io.libraries import read_spectra
from .._io.libraries.load import is_library, load_library
from .._io.libraries.spectra import Hint
from .._io.source import File
from .._math.sample import SIZE
from .._paths import as_path
from .._ranks import Ranks
from .._read.inputs import Inputs
from .._read.sampling import draw_sample, probed_sample
from .._run.job import plan
from .._settings import Settings

_SOURCES = {"file": "stated in the file", "user": "as you set it", "inferred": "inferred from the values"}


def run(options: dict[str, Any]) -> int:
    path = as_path(options.pop("file"))
    with reading(path):
        library = not set(options) - {"library_scale", "classes"} and is_library(File(path))
    with ExitStack() as handles:
        facts = _library(path, options) if library else _cube(path, Settings(**options), handles)
    print(path)
    for name, value in facts:
        print(f"  {name:<12} {value}")
    return 0


def _span(wavelengths: np.ndarray | None) -> str:
    return "not stated" if wavelengths is None else f"{wavelengths.min():g} to {wavelengths.max():g} nm"


def _values(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.4f} to {np.nanmax(values):.4f}, mean {np.nanmean(values, dtype=float):.4f}"


def _cube(path: Path, settings: Settings, handles: ExitStack) -> list[tuple[str, Any]]:
    inputs = handles.enter_context(Inputs([path], settings, Ranks(False), many=False))
    given = plan(settings, inputs).given
    assert given is not None
    sample = probed_sample(inputs, SIZE) or draw_sample(inputs, SIZE, seed=0)
    item = inputs.first
    cube, encoding, used = item.cube, item.encoding, inputs.used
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
        ("reflectance", f"{_values(sample.pixels)}, in a sample of the pixels"),
        ("map", _place(cube)),
    ]
    facts += [("endmember", name) for name in given.known.names[:50]]
    return (
        facts
        + [("note", note) for note in encoding.notes + given.notes]
        + [("warning", text) for text in encoding.warnings]
    )


def _place(cube: Cube) -> str:
    crs, transform = cube.place.crs, cube.place.transform
    if transform is None:
        return f"{len(cube.place.gcps)} ground control points" if cube.place.gcps else "not georeferenced"
    name = (crs.split('"')[1] if '"' in crs else crs) if crs else "no projection"
    through = "" if cube.place.lookup is None else ", through the file's lookup table"
    return f"{name}, corner at {transform[0]:.10g}, {transform[3]:.10g}, cells of {transform[1]:.6g}{through}"


def _library(path: Path, options: dict[str, Any]) -> list[tuple[str, Any]]:
    with reading(path):
        spectra = read_spectra(File(path), Hint())
    own = Cube(spectra.values.shape, spectra.values.dtype, lambda *_: spectra.values, wavelengths=spectra.wavelengths)
    library = load_library(
        path,
        replace(own, band_names=spectra.band_names),
        scale=options.get("library_scale"),
        classes=options.get("classes"),
    )
    facts = [
        ("format", f"{len(library.names)} spectra of {own.bands} bands, for use as a library or as a cube"),
        ("wavelengths", _span(spectra.wavelengths)),
    ]
    facts += [("columns", ", ".join(spectra.labels))] * bool(spectra.labels)
    for k, (name, values) in enumerate(zip(library.names[:50], library.values, strict=False)):
        group = f" (class {library.classes[k]})" if library.classes else ""
        facts.append(("spectrum", f"{name}{group}: {_values(values)}, {np.isnan(values).sum()} bands missing"))
    return facts + [("note", note) for note in library.notes]

"""`torch-mlm info`: how a cube or a library will be read."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.errors import reading
from .._common.files import as_path
from .._common.ranks import Ranks
from .._common.remarks import Level, Remarks, listed, of_all_tiles, sentences, some_of
from .._io.bands import describe_bands
from .._io.cube import Cube, Georeference, from_array
from .._io.dates import split_dates
from .._io.encoding import Encoding
from .._io.image import Input
from .._io.libraries.load import Library, load_library, read_library_file
from .._io.reading import Reading
from .._io.scale import HIGHEST, LOWEST
from .._io.source import File
from .._io.spectra import is_library
from .._io.spectra.base import Hint
from .._run.inputs import Inputs
from .._run.libraries import check_band_order
from .._run.settings import Settings
from .._run.verdict import remarks_on_reading

_LIBRARY_OPTIONS = {"library_scale", "classes"}  # Any other option shows that the file is meant as a cube.
_MOST_LISTED = 50  # spectra
_MOST_BANDS_LISTED = 24
_SCALE_SOURCES = {
    "file": "stated in the file",
    "user": "as you set it",
    "sensor": "the sensor's",
    "inferred": "inferred from the values",
}


class Fact(NamedTuple):
    name: str
    text: str


def info_command(options: dict[str, Any]) -> int:
    path = as_path(options.pop("file"))
    with reading(path):
        as_library = set(options) <= _LIBRARY_OPTIONS and is_library(File(path))
    facts = list(_about_library(path, options) if as_library else _about_source(path, Settings(**options)))
    print(path)
    for name, text in facts:
        print(f"  {name:<12} {text}")
    return 0


def _about_source(path: Path, settings: Settings) -> Iterator[Fact]:
    """The dates of a stack or a folder are read together, as a run reads them, and the first is described."""
    sources = split_dates(path, settings.part(Reading))
    with Inputs(sources, settings, Ranks(False), many=len(sources) > 1) as inputs:
        item = inputs.first
        if len(sources) > 1:
            yield Fact("images", f"{len(sources)}, of which this is the first: {item.label}")
        yield from _about_cube(item, inputs.glimpse())
        remarks = Remarks(of_all_tiles({each.label: remarks_on_reading(each) for each in inputs.good}))
        remarks.warn(*(f"Skipped: {error}" for error in inputs.failed.values()))
        if library := inputs.library:
            check_band_order(library, inputs)
            yield from (Fact("endmember", name) for name in library.names[:_MOST_LISTED])
            yield from _unlisted(library)
            yield from _class_columns(library)
            remarks += library.remarks
            uncovered = inputs.used & np.isnan(library.values).any(0)
            if uncovered.any():
                remarks.note(f"The given spectra do not cover the bands {describe_bands(uncovered)}.")
    yield from _told(remarks)


def _about_cube(item: Input, sample: np.ndarray) -> Iterator[Fact]:
    cube, encoding = item.cube, item.encoding
    pixels = " × ".join(map(str, cube.shape[:-1])) or "1"
    yield Fact("format", f"{cube.format}, {cube.dtype.name}")
    yield Fact("size", f"{pixels} pixels, {cube.bands} bands")
    if cube.date is not None:
        yield Fact("date", cube.date)
    yield Fact("wavelengths", _wavelengths(cube))
    yield Fact("bands used", f"{encoding.used.sum()}: {describe_bands(encoding.used)}")
    if cube.band_names and cube.wavelengths is not None and encoding.used.sum() <= _MOST_BANDS_LISTED:
        named = (f"{cube.band_names[band]} {cube.wavelengths[band]:g}" for band in np.flatnonzero(encoding.used))
        yield Fact("bands", f"{', '.join(named)} nm")
    yield Fact("scale", _scale(encoding))
    yield Fact("no-data", ", ".join(f"{value:g}" for value in cube.nodata) or "not stated")
    yield Fact("mask", _mask(item))
    if (possible := sample[(sample >= LOWEST) & (sample <= HIGHEST)]).size:
        yield Fact("reflectance", f"{_spread(possible)}, in a sample of the pixels")
    yield Fact("map", _place(cube.place))


def _about_library(path: Path, options: dict[str, Any]) -> Iterator[Fact]:
    with reading(path):
        spectra = read_library_file(File(path), Hint())
    own_bands = from_array(spectra.values, wavelengths=spectra.wavelengths, band_names=spectra.band_names)
    library = load_library(path, own_bands, scale=options.get("library_scale"), classes=options.get("classes"))
    yield Fact("format", f"{len(library.names)} spectra of {own_bands.bands} bands, for use as a library or as a cube")
    yield Fact("wavelengths", _wavelengths(own_bands))
    if spectra.labels:
        yield Fact("columns", ", ".join(spectra.labels))
    yield from _class_columns(library)
    for k, values in enumerate(library.values[:_MOST_LISTED]):
        name = f"{library.names[k]} (class {library.classes[k]})" if library.classes else library.names[k]
        yield Fact("spectrum", f"{name}: {_spread(values)}, {np.isnan(values).sum()} bands missing")
    yield from _unlisted(library)
    yield from _told(library.remarks)


def _unlisted(library: Library) -> Iterator[Fact]:
    if len(library.names) > _MOST_LISTED:
        yield Fact("", f"and {len(library.names) - _MOST_LISTED} more")


def _class_columns(library: Library) -> Iterator[Fact]:
    """Those in which several spectra share a label."""
    for title, cells in library.columns.items():
        counts = Counter(filter(None, cells))
        if 0 < len(counts) < counts.total() or (counts and list(counts) == library.classes):
            yield Fact("classes", f"{title}: {some_of(f'{label} ({count})' for label, count in counts.items())}")


def _mask(item: Input) -> str:
    cube = item.cube
    parts = [] if item.mask is None else [f"yours keeps {item.mask.mean():.1%} of the pixels"]
    if cube.unmasked is not None:
        parts.append(f"the file's own, by {listed(cube.cloud_flags or ['its alpha or mask band'])}")
    return "; ".join(parts) or "none"


def _told(remarks: Remarks) -> Iterator[Fact]:
    return (Fact(level.value, text) for level in (Level.NOTE, Level.WARNING) for text in sentences(remarks, level))


def _wavelengths(cube: Cube) -> str:
    if cube.wavelengths is None:
        return "not stated"
    own = cube.wavelengths[~cube.is_layer]
    span = f"{own.min():g} to {own.max():g} nm"
    if cube.responses is not None:
        return f"{span}, with responses"
    return span if cube.widths is None else f"{span}, with widths"


def _scale(encoding: Encoding) -> str:
    scales = np.unique(1 / encoding.gain[encoding.used])
    formula = f"value / {scales[0]:g}" if len(scales) == 1 else f"value / {scales[0]:g} to {scales[-1]:g}"
    if encoding.offset.any():
        formula += f" + {encoding.offset[encoding.used].mean():g}"
    return f"reflectance = {formula} ({_SCALE_SOURCES[encoding.scale_from]})"


def _spread(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.4f} to {np.nanmax(values):.4f}, mean {np.nanmean(values, dtype=float):.4f}"


def _place(place: Georeference) -> str:
    if place.transform is None:
        return f"{len(place.gcps)} ground control points" if place.gcps else "not georeferenced"
    left, cell, _, top, _, _ = place.transform
    text = f"{place.projection_name}, corner at {left:.10g}, {top:.10g}, cells of {cell:.6g}"
    return text if place.lookup is None else f"{text}, through the file's lookup table"

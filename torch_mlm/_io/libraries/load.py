"""Spectra from files, folders, results, DataFrames, dicts and arrays, as reflectance on a cube's bands."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.errors import InputError, flag, reading
from ..._common.files import as_path, is_path
from ..._common.remarks import Remarks
from ..cube import Cube, read_known
from ..cubes import open_cube
from ..envi_header import Header, find_header
from ..reading import Choices
from ..scale import BRIGHTEST_FRACTION, LOWEST, bright_level, usual_scale
from ..source import File, as_numpy
from ..spectra import files_in, left_out_of, read_spectra
from ..spectra.base import Hint, Spectra
from ..spectra.clean import FEWEST_FOR_GAPS, as_reflectance, cleaned, level_of
from ..spectra.tables import read_table
from ..table import rows_of, spelling
from .pairing import on_bands, on_good_bands


@dataclass
class Library:
    """Reflectance (m, the cube's bands), with NaN where a spectrum has none."""

    values: np.ndarray
    names: list[str]
    classes: list[str] | None
    remarks: Remarks
    columns: dict[str, list[str]] = field(default_factory=dict)  # of labels, any of which could be the classes


class _Part(NamedTuple):
    """The spectra of one file, or of one object in memory."""

    spectra: Spectra
    is_reflectance: bool  # If not, they have yet to be scaled and cleaned.
    path: Path | None = None

    def named_in_errors(self) -> AbstractContextManager[None]:
        return reading(self.path) if self.path else nullcontext()


def load_library(
    source: Any,
    cube: Cube,
    responses: Any = None,
    what: str = "endmembers",
    scale: float | None = None,
    classes: Any = None,
) -> Library:
    """Load an array, a dict, a DataFrame, a result, a file, a folder, or a list of files.

    `what` names the source in messages. `classes` is a label for each spectrum, or the title of a column of labels.
    """
    values = []
    names: list[str] = []
    labels: list[str] = []
    remarks = Remarks()
    columns: dict[str, list[str]] = {}
    for part in _as_reflectance(list(_parts_of(source, cube, what, scale)), what, scale):
        spectra = part.spectra
        blanks = [""] * len(spectra.values)
        remarks += spectra.remarks
        with part.named_in_errors():
            is_bare = spectra.wavelengths is None and spectra.band_names is None and part.is_reflectance
            is_in_place = is_bare and spectra.values.shape[1] == cube.bands
            values.append(
                spectra.values if is_in_place else on_bands(spectra.values, spectra, cube, responses, remarks)
            )
            labels += _column(spectra, classes) if isinstance(classes, str) else spectra.classes or blanks
        names += spectra.names or blanks
        columns |= spectra.labels
    if classes is not None and not isinstance(classes, str):
        labels = given_labels(classes, names)

    spelled = _in_one_spelling(labels, remarks)
    # A spectrum that is named after its class follows the spelling of the class.
    names = [usual if name == label else name for name, label, usual in zip(names, labels, spelled, strict=True)]
    names = [" ".join(name.split()) or f"endmember {number}" for number, name in enumerate(names, 1)]
    found_classes = [label or name for label, name in zip(spelled, names, strict=True)] if any(labels) else None
    return Library(np.concatenate(values), distinct(names), found_classes, Remarks(dict.fromkeys(remarks)), columns)


def _as_reflectance(parts: list[_Part], what: str, scale: float | None) -> list[_Part]:
    """Files of one suffix and one list of wavelengths come from one instrument, and share an unstated scale."""
    levels = {}
    series = defaultdict(list)
    for k, part in enumerate(parts):
        if not part.is_reflectance:
            with part.named_in_errors():
                spectra = cleaned(part.spectra, is_vouched_for=scale is not None)
            parts[k], levels[k] = part._replace(spectra=spectra), level_of(spectra)
            wavelengths = None if spectra.wavelengths is None else spectra.wavelengths.tobytes()
            series[part.path and part.path.suffix, wavelengths, spectra.scale, levels[k] > 1].append(k)
    for members in series.values():
        shared = usual_scale(levels[k] for k in members)
        for k in members:
            part = parts[k]
            is_too_bright = shared is not None and levels[k] > BRIGHTEST_FRACTION * shared
            with part.named_in_errors():
                name = part.path.name if part.path else what
                parts[k] = part._replace(
                    spectra=as_reflectance(part.spectra, name, scale, None if is_too_bright else shared)
                )
    return parts


def _column(spectra: Spectra, title: str) -> list[str]:
    columns = {"class": spectra.classes, **spectra.labels} if spectra.classes else spectra.labels
    found = [cells for own, cells in columns.items() if own.casefold() == title.strip().casefold()]
    if not found:
        others = f"Its columns are {', '.join(columns)}" if columns else "It has no columns of labels"
        raise InputError(f"The library has no column {title!r:.60} for {flag('classes')}. {others}.")
    if len(found[0]) != len(spectra.values):
        raise InputError(
            f"The column {title} has {len(found[0])} labels for {len(spectra.values)} spectra. Give one to each."
        )
    return found[0]


def given_labels(classes: Any, names: list[str]) -> list[str]:
    """A label for each spectrum, from a list or from a dict by their names. None and NaN give a blank."""
    if isinstance(classes, Mapping):
        unmatched = sorted(map(str, set(classes) ^ set(names)))
        if unmatched:
            raise InputError(
                f"classes must map each spectrum's name to its class, and {unmatched[0]!r:.60} has no match."
            )
        classes = [classes[name] for name in names]
    labels = ["" if label is None or label != label else str(label) for label in np.ravel(np.array(classes, object))]
    if len(labels) != len(names):
        raise InputError(f"classes has {len(labels)} labels for {len(names)} spectra. Give one to each.")
    return labels


def _in_one_spelling(labels: list[str], remarks: Remarks) -> list[str]:
    """Each class under its commonest spelling."""
    labels = [" ".join(label.split()) for label in labels]
    usual: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        taken = usual.setdefault(spelling(label), label)
        if taken != label:
            remarks.note(f"The class {label!r} was taken to be {taken!r}.")
    return [usual[spelling(label)] for label in labels]


def distinct(names: list[str]) -> list[str]:
    """The names, with a number after each of those that occur several times."""
    occurrences = Counter(names)
    taken = set(names)
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(1))

    def numbered(name: str) -> str:
        candidates = (f"{name} {number}" for number in numbers[name])
        free = next(candidate for candidate in candidates if candidate not in taken)
        taken.add(free)
        return free

    return [numbered(name) if occurrences[name] > 1 else name for name in names]


def _parts_of(source: Any, cube: Cube, what: str, scale: float | None) -> Iterator[_Part]:
    """`what` names the source in messages, and `scale` divides arrays."""
    if is_path(source):
        yield from _from_path(as_path(source), cube)
    elif isinstance(source, list | tuple) and source and all(map(is_path, source)):
        for path in source:
            yield from _from_path(as_path(path), cube)
    elif hasattr(source, "endmembers") and hasattr(source, "names"):
        yield _from_result(source, what)
    elif hasattr(source, "itertuples"):
        yield _from_data_frame(source, cube, what, scale)
    elif isinstance(source, Mapping) and source:
        yield from _from_dict(source, cube, what, scale)
    else:
        yield _Part(Spectra(_checked_array(source, cube, what, scale)), is_reflectance=True)


def _from_path(path: Path, cube: Cube) -> Iterator[_Part]:
    """A file or a folder. `book.xlsx#May` names a sheet or a variable."""
    inner = None
    if "#" in path.name and not path.exists():
        name, _, inner = path.name.rpartition("#")
        path = path.with_name(name or "#")
    files = files_in(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"The folder {path} holds no files of spectra. Name a library file.")
    unread = left_out_of(path, files) if path.is_dir() else Remarks()
    for file in files:
        with reading(file):
            spectra = read_library_file(File(file, inner), Hint(cube.bands))
        spectra.remarks += unread
        yield _Part(spectra, is_reflectance=False, path=file)


def read_library_file(file: File, hint: Hint) -> Spectra:
    return _from_line_image(file) if _is_image(file) else read_spectra(file, hint)


def _from_result(source: Any, what: str) -> _Part:
    """A result or a calibration, without the bands that it did not use."""
    used = as_numpy(getattr(source, "bands_used", True), what)
    values = np.where(used, as_numpy(source.endmembers, what).astype(float), np.nan)
    wavelengths = None if source.wavelengths is None else as_numpy(source.wavelengths, what)
    return _Part(
        Spectra(values, wavelengths, list(source.names), getattr(source, "classes", None)), is_reflectance=True
    )


def _from_data_frame(frame: Any, cube: Cube, what: str, scale: float | None) -> _Part:
    """It is read as the table that it would be saved as. One whose columns have no titles is an array."""
    has_index = type(frame.index).__name__ != "RangeIndex" or frame.index.name is not None
    if list(frame.columns) == list(range(cube.bands)):
        names = list(map(str, frame.index)) if has_index else None
        return _Part(Spectra(_checked_array(frame.to_numpy(), cube, what, scale), names=names), is_reflectance=True)
    titles = [frame.index.name or "", *frame.columns] if has_index else frame.columns
    lines = [[str(cell).replace("<NA>", "") for cell in row] for row in (titles, *frame.itertuples(index=has_index))]
    return _Part(read_table(rows_of(list(enumerate(lines, 1)), ""), Hint(cube.bands)), is_reflectance=False)


def _from_dict(source: Mapping[Any, Any], cube: Cube, what: str, scale: float | None) -> Iterator[_Part]:
    """Each key names a spectrum. If any value holds several, the keys are classes."""
    arrays = {name: as_numpy(values, what) for name, values in source.items()}
    has_classes = any(array.ndim == 2 for array in arrays.values())
    for name, array in arrays.items():
        if array.size == 0:
            raise InputError(f"The class {name!r:.60} has no spectrum. Give it one, or leave it out.")
        values = _checked_array(array, cube, f"{what}[{name!r:.60}]", scale)
        names = [str(name)] * len(values)
        yield _Part(Spectra(values, names=names, classes=names if has_classes else None), is_reflectance=True)


def _checked_array(source: Any, cube: Cube, what: str, scale: float | None) -> np.ndarray:
    """An array says nothing about its bands or its scale, so it must be reflectance on the cube's bands."""
    values = np.atleast_2d(as_numpy(source, what))
    is_matrix = values.dtype.kind in "iuf" and values.ndim == 2 and len(values) > 0
    if is_matrix and values.shape[1] == cube.good_bands.sum() != cube.bands != len(values):
        values = on_good_bands(values, cube)
    if not is_matrix or values.shape[1] != cube.bands:
        is_transposed = values.ndim == 2 and len(values) == cube.bands
        fix = "It looks transposed: pass its .T." if is_transposed else "A library file with wavelengths is resampled."
        raise InputError(
            f"{what} must be numbers of shape (m, {cube.bands}) to match the cube's bands, not {values.shape}. {fix}"
        )

    values = np.where(np.isfinite(values), values, np.nan).astype(float) / (scale or 1)
    if bright_level(values) > BRIGHTEST_FRACTION or np.nanmin(values, initial=0) < LOWEST:
        raise InputError(
            f"{what} must be reflectance, 0 to 1, but runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}. "
            "Divide it by its scale, or set library_scale=: scale= applies to the cube alone."
        )
    if cube.bands >= FEWEST_FOR_GAPS and values.any():
        values[:, (values == 0).all(0)] = np.nan  # A result marks the bands that it left out in this way.
    return values


def _is_image(file: File) -> bool:
    """An ENVI file of one band is ENVI's own kind of library."""
    if file.is_tiff or file.suffix in (".vrt", ".jp2"):
        return True
    header_path = None if file.suffix in (".sig", ".sed", ".asd", ".mat", ".npy", ".npz") else find_header(file)
    return header_path is not None and Header(header_path).whole_number("bands") > 1


def _from_line_image(file: File) -> Spectra:
    """Each pixel is a spectrum, as the Orfeo ToolBox writes its endmembers."""
    with closing(open_cube(file.path, Choices())) as image:
        if min(image.rows, image.columns) > 1:
            raise InputError(
                f"It is an image of {image.rows} × {image.columns} pixels, not a spectral library. Pass a library, or "
                "an image of one line with a pixel to each spectrum."
            )
        stored, known = read_known(image, 0, image.rows)
    values = np.where(known & image.good_bands, stored * image.gain + image.offset, np.nan).astype(float)
    is_scaled = np.any(image.gain != 1) or np.any(image.offset)
    return Spectra(
        values.reshape(-1, image.bands),
        image.wavelengths,
        scale=1.0 if is_scaled else None,
        band_names=image.band_names,
    )

"""Spectra from wherever a user has them, as reflectance on a cube's bands, with their names and classes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._paths import as_path, is_path
from ..cube import Cube
from ..envi_header import find_header, read_header
from ..errors import flag, reading
from ..scale import bright_level
from ..source import File, as_numpy
from ..table import rows_of, spelling
from . import SUFFIXES, files_in, read_spectra
from .clean import FEWEST_FOR_GAPS, reflectance
from .layout import read_table
from .resample import on_bands
from .spectra import Hint, Spectra


@dataclass
class Library:
    """Reflectance (m, the cube's bands), NaN where a spectrum has none."""

    values: np.ndarray
    names: list[str]
    classes: list[str] | None
    notes: list[str]


def load_library(
    source: Any,
    cube: Cube,
    responses: Any = None,
    what: str = "endmembers",
    scale: float | None = None,
    classes: Any = None,
) -> Library:
    """From an array, a dict, a DataFrame, a result, a file, a folder, or a list of files.

    `classes` is a label for each spectrum, or the title of the column that holds them.
    """
    parts, names, groups, notes = [], list[str](), list[str](), list[str]()
    for path, spectra, ready in _sources(source, cube, what, scale):
        with reading(path) if path else nullcontext():
            values = spectra.values if ready else reflectance(spectra, path.name if path else what, scale, notes)
            same = ready and spectra.wavelengths is None and values.shape[1] == cube.bands
            parts.append(values if same else on_bands(values, spectra, cube, responses, notes))
            groups += (_column(spectra, classes) if isinstance(classes, str) else spectra.classes) or [""] * len(values)
        names, notes = names + (spectra.names or [""] * len(values)), notes + spectra.notes
    if classes is not None and not isinstance(classes, str):
        groups = given_labels(classes, names)
    spelled = _one_spelling(groups, notes)
    names = [same if name == group else name for name, group, same in zip(names, groups, spelled, strict=True)]
    names = [" ".join(name.split()) or f"endmember {k + 1}" for k, name in enumerate(names)]
    grouped = [group or name for group, name in zip(spelled, names, strict=True)]
    return Library(np.concatenate(parts), distinct(names), grouped if any(groups) else None, list(dict.fromkeys(notes)))


def _column(spectra: Spectra, title: str) -> list[str]:
    labels = ({"class": spectra.classes} if spectra.classes else {}) | spectra.labels
    found = [cells for name, cells in labels.items() if name.casefold() == title.strip().casefold()]
    if not found:
        others = f"Its columns are {', '.join(labels)}" if labels else "It has no columns of labels"
        raise ValueError(f"The library has no column {title!r:.60} for {flag('classes')}. {others}.")
    if len(found[0]) != len(spectra.values):
        raise ValueError(
            f"The column {title} has {len(found[0])} labels for {len(spectra.values)} spectra. Give one to each."
        )
    return found[0]


def given_labels(classes: Any, names: list[str]) -> list[str]:
    if isinstance(classes, Mapping):
        if odd := sorted(map(str, set(classes) ^ set(names))):
            raise ValueError(f"classes must map each spectrum's name to its class, and {odd[0]!r:.60} has no match.")
        classes = [classes[name] for name in names]
    labels = ["" if label is None or label != label else str(label) for label in np.ravel(np.array(classes, object))]
    if len(labels) != len(names):
        raise ValueError(f"classes has {len(labels)} labels for {len(names)} spectra. Give one to each.")
    return labels


def _sources(source: Any, cube: Cube, what: str, scale: float | None) -> Iterator[tuple[Path | None, Spectra, bool]]:
    """Each part's file, its spectra, and whether they are known to be reflectance."""
    if is_path(source) or (isinstance(source, list | tuple) and len(source) > 0 and all(map(is_path, source))):
        for item in [source] if is_path(source) else source:
            path, part = as_path(item), None
            if "#" in path.name and not path.exists():
                path, part = path.with_name(path.name.rpartition("#")[0] or "#"), path.name.rpartition("#")[2]
            if not (paths := files_in(path) if path.is_dir() else [path]):
                raise ValueError(f"The folder {path} holds no files of spectra. Name a library file.")
            for path in paths:
                with reading(path):
                    spectra = read_spectra(File(path, part), Hint(cube.bands))
                yield path, spectra, False
    elif hasattr(source, "endmembers") and hasattr(source, "names"):  # A result or a calibration.
        values, used = (
            as_numpy(source.endmembers, what).astype(float),
            as_numpy(getattr(source, "bands_used", True), what),
        )
        wavelengths = None if source.wavelengths is None else as_numpy(source.wavelengths, what)
        yield (
            None,
            Spectra(np.where(used, values, np.nan), wavelengths, list(source.names), getattr(source, "classes", None)),
            True,
        )
    elif hasattr(source, "itertuples"):  # A DataFrame, read as the table that it would be saved as.
        plain = type(source.index).__name__ == "RangeIndex" and source.index.name is None
        lines = [[*[source.index.name or ""] * (not plain), *source.columns], *source.itertuples(index=not plain)]
        rows = rows_of([(i, [str(cell).replace("<NA>", "") for cell in line]) for i, line in enumerate(lines, 1)], "")
        if list(source.columns) == list(range(cube.bands)):  # Its columns have no titles.
            names = None if plain else list(map(str, source.index))
            yield None, Spectra(_from_array(source.to_numpy(), cube, what, scale), None, names), True
        else:
            yield None, read_table(rows, Hint(cube.bands)), False
    elif isinstance(source, Mapping) and source:
        several = any(np.ndim(as_numpy(values, what)) == 2 for values in source.values())
        for name, values in source.items():
            if np.size(as_numpy(values, what)) == 0:
                raise ValueError(f"The class {name!r:.60} has no spectrum. Give it one, or leave it out.")
            values = _from_array(values, cube, f"{what}[{name!r:.60}]", scale)
            yield (
                None,
                Spectra(values, None, [str(name)] * len(values), [str(name)] * len(values) if several else None),
                True,
            )
    else:
        yield None, Spectra(_from_array(source, cube, what, scale)), True


def _one_spelling(classes: list[str], notes: list[str]) -> list[str]:
    """Each class under its commonest spelling."""
    classes, usual = [" ".join(group.split()) for group in classes], dict[str, str]()
    for group, _ in Counter(classes).most_common():
        if (taken := usual.setdefault(spelling(group), group)) != group:
            notes.append(f"The class {group!r} was taken to be {taken!r}.")
    return [usual[spelling(group)] for group in classes]


def distinct(names: list[str]) -> list[str]:
    """Names that occur several times are numbered."""
    counts, last, taken, result = Counter(names), Counter[str](), set(names), []
    for name in names:
        if counts[name] > 1:
            last[name] = next(n for n in range(last[name] + 1, 2 * len(names) + 2) if f"{name} {n}" not in taken)
            taken.add(name := f"{name} {last[name]}")
        result.append(name)
    return result


def _from_array(source: Any, cube: Cube, what: str, scale: float | None) -> np.ndarray:
    values = np.atleast_2d(as_numpy(source, what))
    if values.dtype.kind not in "iuf" or values.ndim != 2 or values.shape[1] != cube.bands or len(values) == 0:
        turned = values.ndim == 2 and len(values) == cube.bands
        raise ValueError(
            f"{what} must be numbers of shape (m, {cube.bands}) to match the cube's bands, not {values.shape}."
            + (" It looks transposed: pass its .T." if turned else " A library file with wavelengths is resampled.")
        )
    values = np.where(np.isfinite(values), values, np.nan).astype(float) / (scale or 1)
    if bright_level(values) > 1.5 or np.nanmin(values, initial=0) < -0.5:
        raise ValueError(
            f"{what} must be reflectance, 0 to 1, but runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}. "
            "Divide it by its scale, or set library_scale=: scale= applies to the cube alone."
        )
    if cube.bands >= FEWEST_FOR_GAPS and values.any():
        values[:, (values == 0).all(0)] = np.nan
    return values


def is_library(file: File) -> bool:
    """Whether a file holds spectra and no image, as far as its format tells."""
    if header := find_header(file):
        return file.suffix == ".sli" or "library" in str(read_header(header).get("file type", "")).lower()
    if file.start.startswith(b"MATLAB 5"):
        from scipy.io import whosmat

        names = {name.lower() for name, _, _ in whosmat(file.path)}
        return bool(names & {"m", "e", "datalib", "endmembers", "library"}) and not names & {"y", "v", "x", "cube"}
    return file.suffix in SUFFIXES and file.suffix != ".dat" and "_MTL." not in file.path.name.upper()

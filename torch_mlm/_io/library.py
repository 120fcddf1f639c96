"""Spectral libraries: read from any format, cleaned, and put on a cube's bands."""

import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import envi
from .cube import Cube, flag, reading, to_nanometres
from .open import TEXT_SUFFIXES, as_numpy, is_path, signature
from .resample import resample, responses_of
from .scale import HIGHEST, bright_level, infer_scale
from .spectra import Spectra, read_text

_FEWEST_FOR_GAPS = 20  # With fewer bands than this, a zero is a value.


@dataclass
class Library:
    """Reflectance (m, the cube's bands), NaN where a spectrum has none."""

    values: np.ndarray
    names: list[str]
    classes: list[str] | None
    notes: list[str]


def load_library(source: Any, cube: Cube, responses: Any = None, what: str = "endmembers") -> Library:
    """From an array, a file, a folder of text files, or a list of files."""
    listed = isinstance(source, list | tuple) and len(source) > 0 and all(map(is_path, source))
    if not (listed or is_path(source)):
        values = _from_array(source, cube, what)
        return Library(values, [f"endmember {k + 1}" for k in range(len(values))], None, [])
    parts, names, classes, notes = [], [], [], list[str]()
    for path in (file for item in (source if listed else [source]) for file in _files(Path(item).expanduser())):
        with reading(path):
            spectra = read_spectra(path, cube.bands)
            values = _reflectance(spectra, path.name, notes)
            parts.append(_on_bands(values, spectra.wavelengths, cube, responses, notes))
        names += spectra.names or [""] * len(values)
        classes += spectra.classes or [""] * len(values)
    spelled = _one_spelling(classes, notes)
    names = [same if name == group else name for name, group, same in zip(names, classes, spelled, strict=True)]
    names = [" ".join(name.split()) or f"endmember {k + 1}" for k, name in enumerate(names)]
    grouped = [group or name for group, name in zip(spelled, names, strict=True)]
    return Library(
        np.concatenate(parts), distinct(names), grouped if any(classes) else None, list(dict.fromkeys(notes))
    )


def _one_spelling(classes: list[str], notes: list[str]) -> list[str]:
    """Classes that differ only in case, spaces, Unicode form or a full stop are one, under its commonest spelling."""

    def key(group: str) -> str:
        return unicodedata.normalize("NFKC", group).casefold().rstrip(".")

    classes, usual = [" ".join(group.split()) for group in classes], dict[str, str]()
    for group, _ in Counter(classes).most_common():
        if (taken := usual.setdefault(key(group), group)) != group:
            notes.append(f"The class {group!r} was taken to be {taken!r}.")
    return [usual[key(group)] for group in classes]


def distinct(names: list[str]) -> list[str]:
    """Names that occur several times are numbered."""
    counts, taken, result = Counter(names), set(names), []
    for name in names:
        if counts[name] > 1:
            name = next(f"{name} {n}" for n in range(1, 2 * len(names) + 2) if f"{name} {n}" not in taken)
            taken.add(name)
        result.append(name)
    return result


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = [file for file in sorted(path.iterdir()) if file.suffix.lower() in (*TEXT_SUFFIXES, ".sli")]
    found = [f for f in found if not any(word in f.name.lower() for word in ("wavelengths", "bandpass", "ancillary"))]
    if not found:
        raise ValueError(f"The folder {path} holds no text or .sli files of spectra. Name a library file.")
    return [file for file in found if not file.name.startswith(".")]


def _from_array(source: Any, cube: Cube, what: str) -> np.ndarray:
    values = np.atleast_2d(as_numpy(source, what))
    if values.dtype.kind not in "iuf" or values.ndim != 2 or values.shape[1] != cube.bands or len(values) == 0:
        turned = values.ndim == 2 and len(values) == cube.bands
        raise ValueError(
            f"{what} must be numbers of shape (m, {cube.bands}) to match the cube's bands, not {values.shape}."
            + (" It looks transposed: pass its .T." if turned else " A library file with wavelengths is resampled.")
        )
    values = np.where(np.isfinite(values), values, np.nan).astype(float)
    if bright_level(values) > 1.5 or np.nanmin(values, initial=0) < -0.5:
        raise ValueError(
            f"{what} must be reflectance, 0 to 1, but runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}. "
            "Divide it by its scale: scale= applies to the cube alone."
        )
    if cube.bands >= _FEWEST_FOR_GAPS and values.any():
        values[:, (values == 0).all(0)] = np.nan
    return values


def is_library(path: Path) -> bool:
    """Whether a file holds spectra and no image, as far as its format tells."""
    start, suffix = signature(path), path.suffix.lower()
    if suffix not in (".csv", ".tsv", ".txt") and (header := envi.find_header(path)):
        return suffix == ".sli" or "library" in str(envi.read_header(header).get("file type", "")).lower()
    if start.startswith(b"MATLAB 5"):
        from scipy.io import whosmat

        names = {name.lower() for name, _, _ in whosmat(path)}
        return bool(names & {"m", "e", "datalib", "endmembers", "library"}) and not names & {"y", "v", "x", "cube"}
    return suffix in TEXT_SUFFIXES and suffix != ".dat"


def read_spectra(path: Path, bands: int) -> Spectra:
    """`bands` tells which way round a bare matrix is."""
    start, suffix = signature(path), path.suffix.lower()
    if start.startswith((b"MATLAB", b"\x93NUMPY")) or suffix in (".mat", ".npz", ".npy"):
        return _from_variables(path, bands)
    if suffix not in (".csv", ".tsv", ".txt") and (header := envi.find_header(path)):
        return _from_envi(path, header)
    if suffix == ".sli":
        raise ValueError(f"Its header {path.stem}.hdr is missing. Put it beside the file.")
    spectra = read_text(path)
    if spectra.wavelengths is None and spectra.values.shape[1] != bands:
        for axis in (0, 1):
            with suppress(ValueError):
                if (turned := read_text(path, axis)).values.shape[1] == bands:
                    return turned
    return spectra


def _from_envi(path: Path, header_path: Path) -> Spectra:
    array, axis, header = envi.open_raw(path, header_path)
    if array.shape[axis] != 1:
        raise ValueError(f"It is an image of {array.shape[axis]} bands, not a spectral library. Pass a .sli file.")
    facts, values = envi.band_facts(header), array[:].squeeze(axis).astype(float)
    values[np.isin(values, np.array(facts.get("nodata", ()), array.dtype if array.dtype.kind == "f" else float))] = (
        np.nan
    )
    values[:, ~facts.get("good", np.ones(values.shape[1], bool))] = np.nan
    names, gain = header.get("spectra names"), float(np.ravel(facts["gain"])[0])
    names = names if names and len(names) == len(values) else None
    return Spectra(values, facts.get("wavelengths"), names, None, None if gain == 1 else 1 / gain)


def _from_variables(path: Path, bands: int) -> Spectra:
    from .attributes import WAVELENGTHS
    from .matlab import load_variables, numeric_shapes, vector

    variables = {"E": np.load(path, allow_pickle=False)} if path.suffix.lower() == ".npy" else load_variables(path)
    shapes, wavelengths = numeric_shapes(variables), vector(variables, WAVELENGTHS)
    usual = ("endmembers", "e", "m", "spectra", "library", "datalib", "d")
    found = [name for key in usual for name in shapes if name.lower() == key][:1]
    found = found or [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if len(found) != 1 or len(shapes[found[0]]) > 2:
        raise ValueError(f"It is unclear which of {', '.join(shapes)} holds the spectra. Name that matrix E or M.")
    values, skipped = np.atleast_2d(variables[found[0]][:]).astype(float), 0
    if found[0] == "datalib":  # Wavelength, width and channel number come first.
        values, wavelengths, skipped = values[:, 3:], values[:, 0], 3
    size = bands if wavelengths is None else len(wavelengths)
    if values.shape[1] != size and (len(values) == size or len(values) > values.shape[1]) or found[0] == "datalib":
        values = values.T
    kept = vector(variables, ("slctbnds", "slectbands"))
    if kept is not None and len(kept) == bands and kept.max() <= values.shape[1] != bands:
        values, wavelengths = (
            values[:, kept.astype(int) - 1],
            None if wavelengths is None else wavelengths[kept.astype(int) - 1],
        )
    listed = next((variables[key] for key in ("names", "cood", "labels") if key in variables), None)
    names = _texts(listed)[skipped:] if isinstance(listed, np.ndarray) else []
    return Spectra(values, to_nanometres(wavelengths).get("wavelengths"), names if len(names) == len(values) else None)


def _texts(array: np.ndarray) -> list[str]:
    """MATLAB's cell arrays, character matrices and matrices of character codes."""
    if array.dtype.kind in "iu" and array.ndim == 2:
        return ["".join(map(chr, row)).strip("\0\n ") for row in array]
    return ["".join(map(str, np.ravel(item))).strip() for item in array.ravel()]


def _reflectance(spectra: Spectra, name: str, notes: list[str]) -> np.ndarray:
    values = spectra.values.copy()
    if spectra.wavelengths is not None and len(spectra.wavelengths) != values.shape[1]:
        raise ValueError(
            f"It lists {len(spectra.wavelengths)} wavelengths for {values.shape[1]} bands. Correct the list."
        )
    values[~np.isfinite(values) | (values <= -999) | (values >= 32767)] = np.nan
    if values.shape[1] >= _FEWEST_FOR_GAPS:
        values[_gaps(values)] = np.nan
    scale = spectra.scale or (infer_scale(values, "Its values", "Divide them by their scale.") if values.any() else 1.0)
    if scale != 1:
        notes.append(f"The library {name} {'states' if spectra.scale else 'looks like'} reflectance × {scale:,g}.")
    values /= scale
    values[(values < -0.5) | (values > HIGHEST)] = np.nan
    if (empty := np.isnan(values).all(1)).any():
        raise ValueError(f"Spectrum {int(empty.argmax()) + 1} has no values. Remove it.")
    return values


def _gaps(values: np.ndarray) -> np.ndarray:
    """Runs of zeros or of one negative value. A spectrum that only touches zero, or is shade, keeps them."""
    gaps, real = np.zeros(values.shape, bool), np.nan_to_num(values).any(1)
    shared = (np.nan_to_num(values) <= 0).all(0) & real.any()
    for k in np.flatnonzero(real):
        row, typical = values[k], np.nanmax(values[k])
        edges = np.flatnonzero(np.diff(np.concatenate([[0], row <= 0, [0]])))
        for start, stop in edges.reshape(-1, 2):
            beside = np.nan_to_num([row[j] for j in (start - 1, stop) if 0 <= j < len(row)])
            flat = (row[start:stop] == row[start]).all() and (stop - start > 1 or row[start] == 0)
            gaps[k, start:stop] = flat and (
                shared[start:stop].any() or (beside > 0.03 * typical).any() or row[start] < 0
            )
    return gaps


def _on_bands(
    values: np.ndarray, wavelengths: np.ndarray | None, cube: Cube, responses: Any, notes: list[str]
) -> np.ndarray:
    if responses is None and (wavelengths is None or cube.wavelengths is None):
        if values.shape[1] == cube.bands:
            if wavelengths is not None or cube.wavelengths is not None:
                notes.append(
                    "Only one of the cube and the library lists wavelengths, so their bands are paired in order."
                )
            return values
        side, fix = (
            ("library", "Add its wavelengths") if wavelengths is None else ("cube", f"Set {flag('wavelengths')}")
        )
        raise ValueError(
            f"The cube has {cube.bands} bands and the library {values.shape[1]}, and the {side} lists no wavelengths "
            f"to resample by. {fix}, or pass spectra with {cube.bands} bands."
        )
    if wavelengths is None:
        raise ValueError("The library lists no wavelengths to apply the sensor responses to. Add them.")
    if responses is None and cube.wavelengths is not None:
        nearest = np.abs(cube.wavelengths[:, None] - wavelengths).argmin(1)
        if len(wavelengths) == cube.bands and np.allclose(wavelengths, cube.wavelengths, rtol=0, atol=0.06):
            return values
        if len(wavelengths) < 1.5 * cube.bands and np.allclose(
            wavelengths[nearest], cube.wavelengths, rtol=0, atol=0.06
        ):
            return values[:, nearest]
    grid, weights, how = responses_of(cube, responses)
    notes.append(f"The library was resampled to the cube's bands {how}.")
    return resample(values, wavelengths, grid, weights)

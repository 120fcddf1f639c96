"""Spectra from wherever a user has them, as reflectance on a cube's bands, with their names and classes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ..._common.errors import InputError, flag, reading
from ..cube import Cube
from ..table import spelling
from .clean import as_reflectance
from .pairing import on_bands
from .sources import Part, parts_of
from .spectra import Spectra


@dataclass
class Library:
    """Reflectance (m, the cube's bands), with NaN where a spectrum has none."""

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
    """Load an array, a dict, a DataFrame, a result, a file, a folder, or a list of files.

    `what` names the source in messages. `classes` is a label for each spectrum, or the title of a column of labels.
    """
    values = []
    names: list[str] = []
    labels: list[str] = []
    notes: list[str] = []
    for part in parts_of(source, cube, what, scale):
        spectra = part.spectra
        blanks = [""] * len(spectra.values)
        with reading(part.path) if part.path else nullcontext():
            values.append(_on_cubes_bands(part, cube, responses, what, scale, notes))
            labels += _column(spectra, classes) if isinstance(classes, str) else spectra.classes or blanks
        names += spectra.names or blanks
        notes += spectra.notes
    if classes is not None and not isinstance(classes, str):
        labels = given_labels(classes, names)

    spelled = _in_one_spelling(labels, notes)
    # A spectrum that is named after its class follows the spelling of the class.
    names = [usual if name == label else name for name, label, usual in zip(names, labels, spelled, strict=True)]
    names = [" ".join(name.split()) or f"endmember {number}" for number, name in enumerate(names, 1)]
    found_classes = [label or name for label, name in zip(spelled, names, strict=True)] if any(labels) else None
    return Library(np.concatenate(values), distinct(names), found_classes, list(dict.fromkeys(notes)))


def _on_cubes_bands(
    part: Part, cube: Cube, responses: Any, what: str, scale: float | None, notes: list[str]
) -> np.ndarray:
    spectra = part.spectra
    if not part.is_reflectance:
        values = as_reflectance(spectra, part.path.name if part.path else what, scale, notes)
        return on_bands(values, spectra, cube, responses, notes)
    if spectra.wavelengths is None and spectra.values.shape[1] == cube.bands:
        return spectra.values
    return on_bands(spectra.values, spectra, cube, responses, notes)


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


def _in_one_spelling(labels: list[str], notes: list[str]) -> list[str]:
    """Each class under its commonest spelling."""
    labels = [" ".join(label.split()) for label in labels]
    usual: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        taken = usual.setdefault(spelling(label), label)
        if taken != label:
            notes.append(f"The class {label!r} was taken to be {taken!r}.")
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

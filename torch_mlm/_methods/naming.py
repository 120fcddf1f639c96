"""What learned endmembers are called."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .._features.matching import feature_scores
from .._features.minerals import LARGE_LIBRARY, minerals_of
from .._io.libraries.load import Library, distinct
from .._selection.likeness import GOOD, Likeness, likeness
from .records import Given, Materials

_RUNNERS_UP = 3
_UNRIVALLED = 0.5  # A shape is unmistakable at this share of the angle to any other material.


def name_endmembers(X: Tensor, E: Tensor, given: Given, wavelengths: np.ndarray | None) -> Materials:
    """The known spectra keep their names. A learned one takes that of a good match in `names_from`, or its number."""
    known = given.known
    learned = range(known.held, len(E))
    names = known.names + [f"endmember {k + 1}" for k in learned]
    classes = (known.classes or [""] * known.held) + [""] * len(learned)
    matches = None
    if library := given.names_from:
        matches = []
        scores, angles = _compare(X, E[known.held :], library, wavelengths)
        for k, score, angle in zip(learned, scores, angles, strict=True):
            ranking = np.argsort(-score, kind="stable")
            match = _describe_match(k, library, ranking, score, angle)
            matches.append(match)
            if match["named"]:
                names[k] = match["name"]
                classes[k] = library.classes[ranking[0]] if library.classes else ""
    names = distinct(names)
    # Where some have a class, each of the others is a class of its own.
    filled = [group or name for group, name in zip(classes, names, strict=True)]
    return replace(known, names=names, classes=filled if any(classes) else None, matches=matches)


def _compare(X: Tensor, E: Tensor, library: Library, wavelengths: np.ndarray | None) -> Likeness:
    """In a large library, some spectrum has nearly any shape. There the minerals' features decide, if they show."""
    found = likeness(E.numpy(), library.values, wavelengths)
    by_features = feature_scores(X, E, library.values, wavelengths) if len(library.names) >= LARGE_LIBRARY else None
    if by_features is None:
        return found
    materials = np.array(library.classes or minerals_of(library.names))
    of_others = np.where(materials == materials[found.angles.argmin(1), None], np.inf, found.angles)
    is_unmistakable = found.angles.min(1) <= _UNRIVALLED * of_others.min(1)
    return found._replace(scores=np.where(is_unmistakable[:, None], found.scores, by_features))


def _describe_match(
    k: int, library: Library, ranking: np.ndarray, scores: np.ndarray, angles: np.ndarray
) -> dict[str, Any]:
    best, *runners_up = (
        {"name": library.names[row], "score": float(scores[row]), "angle": float(angles[row])}
        for row in ranking[: 1 + _RUNNERS_UP]
    )
    is_good = bool(scores[ranking[0]] >= GOOD)
    return {"endmember": f"Endmember {k + 1}", **best, "named": is_good, "runners_up": runners_up}


def match_note(match: dict[str, Any]) -> str:
    note = f"{match['endmember']} is {match['angle']:.1f}° from {match['name']}, with a score of {match['score']:.2f}"
    if not match["named"]:
        note += ", which is too low to name it"
    others = ", ".join(f"{other['name']} ({other['score']:.2f})" for other in match["runners_up"])
    return f"{note}. Next come {others}." if others else f"{note}."

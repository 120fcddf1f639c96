"""Before and after a search: how many endmembers to find, and how those that were found are named and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import InputError
from ..._common.geometry import angles
from ..._io.libraries.load import Library, distinct
from ..._models import Physics
from ..base import Method
from ..likeness import GOOD, Likeness, likeness
from ..minerals import LARGE_LIBRARY, feature_scores, minerals_of
from ..records import Account, Given, Materials
from .count import count_endmembers

_FEWEST_PIXELS = 30  # to estimate the count from
_FEWEST_BANDS = 4
_MARKED_BANDS = 16  # by which pixels are first told apart

_RUNNERS_UP = 3  # names that a note lists
_UNRIVALLED = 0.5  # A shape is unmistakable at this share of the angle to any other material.

_MAX_STEPS = 1000  # of a solver, by default
_NEARLY_THE_SAME = 1.0  # degrees
_PIXELS_FOR_EACH = 10  # With fewer pixels to each learned endmember, the verdict says so.


def settle_count(X: Tensor, given: Given, model: Physics, seed: int, account: Account) -> int:
    """The given count, or else an estimate from the sample X, whose evidence goes into the `account`."""
    m = given.count or _estimate(X, model, seed, account)
    _require_distinct(X.numpy(), m - given.known.held)
    return m


def _estimate(X: Tensor, model: Physics, seed: int, account: Account) -> int:
    if len(X) < _FEWEST_PIXELS or X.shape[1] < _FEWEST_BANDS:
        raise InputError(
            "There are too few pixels or bands to estimate the number of materials. Set -n (n_endmembers=)."
        )
    m, account.evidence["count"], is_sure = count_endmembers(model.lift(X), model.lifted, seed)
    if not is_sure:
        account.remarks.warn(
            f"The number of materials is not sharply defined in this scene, and {m} is an estimate. The "
            "evidence is in the report. Set -n (n_endmembers=) to try another."
        )
    return m


def _require_distinct(pixels: np.ndarray, wanted: int) -> None:
    # Comparing whole spectra is slow, and one number made of a few bands nearly always shows that there are enough.
    some_bands = pixels[:, :: pixels.shape[1] // _MARKED_BANDS + 1].astype(float)
    marks = some_bands @ np.sqrt(np.arange(2, some_bands.shape[1] + 2))
    if len(np.unique(marks)) >= wanted:
        return
    distinct = len(np.unique(pixels, axis=0))
    if distinct < wanted:
        raise InputError(f"{wanted} endmembers cannot be learned from {distinct} distinct pixels. Ask for fewer.")


def accept_endmembers(method: Method, E: Tensor, given: Given, X: Tensor) -> None:
    """Give the method the reflectances E that its solver found, of which X is the sample."""
    pixels = len(X)
    held = given.known.held
    found = E.detach().cpu().double().clamp(0, 1)[held:]
    method.set_endmembers(torch.cat([given.spectra[:held], found]), given.dtype)
    method.materials = _name_endmembers(X, method.E, given, method.bands.used_wavelengths)
    method.account.remarks.warn(*_twins(method.E, held))
    if pixels < _PIXELS_FOR_EACH * len(found):
        method.account.remarks.advise(
            f"{pixels} pixels are too few to learn {len(found)} spectra reliably. Give more pixels, or known spectra."
        )


def _twins(E: Tensor, held: int) -> list[str]:
    """A warning for each learned endmember that is nearly the same as an earlier one."""
    degrees = angles(E[held:].unsqueeze(1), E).rad2deg().tolist()
    return [
        f"Endmembers {earlier + 1} and {k + 1} are nearly the same, {apart[earlier]:.2f}° apart. Try fewer."
        for k, apart in enumerate(degrees, held)
        for earlier in range(k)
        if apart[earlier] < _NEARLY_THE_SAME
    ]


def _name_endmembers(X: Tensor, E: Tensor, given: Given, wavelengths: np.ndarray | None) -> Materials:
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


def tolerance_of(method: Method) -> dict[str, Any]:
    """The solver's `tol`, if the user has set one."""
    return {} if method.options.tol is None else {"tol": method.options.tol}


def max_steps_of(method: Method) -> int:
    return _MAX_STEPS if method.options.max_steps is None else method.options.max_steps

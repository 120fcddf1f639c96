"""What a result calls its endmembers."""

from typing import Any

import numpy as np

from .._io.libraries.load import distinct
from .._selection.likeness import GOOD, likeness
from .job import Job
from .learned import Learned

_RUNNERS_UP = 3


def names_of(job: Job, learned: Learned) -> tuple[list[str], list[str] | None, list[dict[str, Any]] | None]:
    """The names, the classes, and how each learned endmember compares with `names_from`."""
    names = [f"endmember {k + 1}" for k in range(len(learned.E))]
    classes: list[str | None] = [None] * len(names)
    matches = None
    if job.known and learned.cover:
        names = list(dict.fromkeys(job.known.classes or ()))
        return names, names, None
    for place, k in enumerate(learned.kept or range(job.held)):
        assert job.known
        names[place], classes[place] = job.known.names[k], job.known.classes[k] if job.known.classes else None
    if job.namer:
        scores, apart = likeness(learned.E[job.held :].numpy(), job.namer.values[:, job.inputs.used], job.wavelengths)
        matches = []
        for k, (score, angle) in enumerate(zip(scores, apart, strict=True), job.held):
            order = np.argsort(-score, kind="stable")[: 1 + _RUNNERS_UP]
            best, *others = (
                {"name": job.namer.names[j], "score": float(score[j]), "angle": float(angle[j])} for j in order
            )
            if named := bool(score[order[0]] >= GOOD):
                names[k], classes[k] = (
                    job.namer.names[order[0]],
                    job.namer.classes[order[0]] if job.namer.classes else None,
                )
            matches.append({"endmember": f"Endmember {k + 1}", **best, "named": named, "runners_up": others})
    names = distinct(names)
    return names, [group or name for group, name in zip(classes, names, strict=True)] if any(classes) else None, matches


def match_note(match: dict[str, Any]) -> str:
    found = f"{match['endmember']} is {match['angle']:.1f}° from {match['name']}, with a score of {match['score']:.2f}"
    others = ", ".join(f"{other['name']} ({other['score']:.2f})" for other in match["runners_up"])
    return (
        found + ", which is too low to name it" * (not match["named"]) + (f". Next come {others}." if others else ".")
    )

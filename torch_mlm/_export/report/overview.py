"""What a reader is told first, about one result or about all the cubes of a run: the verdict and the shares."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from html import escape
from typing import NamedTuple

import numpy as np

from ..._results.data import Result, by_class
from ..layers import MANY, LayeredResult
from ..mosaics import pixel_area

# The verdict's words for a fit, from the best to the worst, each with the tone in which it is shown.
TONES = {
    "as close as the noise allows": "good",
    "good": "good",
    "fair": "fair",
    "poor in places": "poor",
    "poor": "poor",
}
_TONE_COLOURS = {"good": "#1a7f37", "fair": "#b7791f", "poor": "#c62828", None: "#8892a0"}
_VALUES_AT_ONCE = 1 << 20
_MOST_CUBES_NAMED = 3

Results = Mapping[str, LayeredResult]  # by the names of their folders


class Share(NamedTuple):
    name: str
    fraction: float  # the mean over the pixels that are not masked


def quality_of(result: Result) -> str | None:
    """One of `TONES`. Earlier releases stored it only in the verdict's text, and the first has no verdict."""
    if "quality" in result.record["inferred"]:
        return result.record["inferred"]["quality"]
    stated = re.match(r"The fit is ([a-z ]+):", result.verdict)
    return stated[1] if stated else None


def tone_of(results: Results) -> str | None:
    """That of the worst fit."""
    qualities = {quality_of(layered.result) for layered in results.values()}
    return next((TONES[quality] for quality in reversed(TONES) if quality in qualities), None)


def verdict_of(results: Results) -> str:
    if len(results) == 1:
        return next(iter(results.values())).result.verdict
    qualities = {name: quality_of(layered.result) for name, layered in results.items()}
    counts = Counter(qualities.values())
    tally = [f"{quality} in {counts[quality]:,}" for quality in TONES if counts[quality]]
    if len(tally) == 1:
        verdict = f"The fit is {next(iter(counts))} in all {len(results):,} cubes."
    else:
        verdict = f"Of the {len(results):,} cubes, the fit is {_listed(tally)}."
    poor = [name for name, quality in qualities.items() if quality and TONES[quality] == "poor"]
    if poor:
        verdict += f" To see what is unexplained, open the report of {_some_of(poor, 'or')}."
    return verdict


def notes_of(results: Results) -> list[str]:
    """Those that hold for every cube. What holds for one tile, such as a lack of water, may be false of the run."""
    cubes_by_note = _cubes_by_remark(results, lambda result: result.notes)
    notes = [note for note, cubes in cubes_by_note.items() if len(cubes) == len(results)]
    counts = [layered.inferred["counts"] for layered in results.values()]
    masked = sum(count["masked"] for count in counts)
    if len(results) > 1 and masked:
        notes = [note for note in notes if "pixels are masked" not in note]
        notes.append(f"{masked:,} of {sum(count['pixels'] for count in counts):,} pixels are masked.")
    return notes


def warnings_of(results: Results) -> list[str]:
    """Each once, after the cubes that it is about, unless that is all. The verdict's own warning is left out."""
    warnings = []
    for warning, cubes in _cubes_by_remark(results, lambda result: result.warnings).items():
        if not warning.startswith("The fit is "):
            warnings.append(warning if len(cubes) == len(results) else f"{_some_of(cubes, 'and')}: {warning}")
    return warnings


def _cubes_by_remark(results: Results, remarks_of: Callable[[Result], list[str]]) -> dict[str, list[str]]:
    cubes: dict[str, list[str]] = {}
    for name, layered in results.items():
        for remark in dict.fromkeys(remarks_of(layered.result)):
            cubes.setdefault(remark, []).append(name)
    return cubes


def _listed(words: list[str], conjunction: str = "and") -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} {conjunction} {words[-1]}"


def _some_of(names: list[str], conjunction: str) -> str:
    if len(names) > _MOST_CUBES_NAMED + 1:
        names = [*names[:_MOST_CUBES_NAMED], f"{len(names) - _MOST_CUBES_NAMED:,} more"]
    return _listed(names, conjunction)


def mean_abundances(results: Results) -> np.ndarray:
    """(m,), over all the ground that is not masked."""
    totals = _pixel_areas(results) @ np.array([_total_abundances(layered) for layered in results.values()])
    return totals / totals.sum() if totals.any() else totals * np.nan  # One date of a stack may be all cloud.


def _pixel_areas(results: Results) -> np.ndarray:
    """In the units of the cubes' map. Unless they are all on one map, their pixels count alike."""
    places = [layered.inferred for layered in results.values()]
    if not all(place["transform"] and place["crs"] == places[0]["crs"] for place in places):
        return np.ones(len(places))
    return np.array([pixel_area(place["transform"]) for place in places])


def _total_abundances(layered: LayeredResult) -> np.ndarray:
    """(m,), in pixels."""
    if "mean_abundances" in layered.inferred:  # Earlier releases did not store them, nor has one date of a stack any.
        counts = layered.inferred["counts"]
        return np.array(layered.inferred["mean_abundances"], float) * (counts["pixels"] - counts["masked"])
    total = np.zeros(len(layered.result.names))
    step = max(1, _VALUES_AT_ONCE // len(total))
    for start in range(0, layered.rows * layered.columns, step):
        abundances = layered.layers["abundances"].read(slice(start, start + step))
        total += np.nansum(abundances, 0, dtype=float)
    return total


def most_used(means: np.ndarray) -> list[int]:
    """The rows to show: all of a few in their own order, or the largest of many."""
    if len(means) <= MANY:
        return list(range(len(means)))
    return np.argsort(-means, kind="stable")[:MANY].tolist()


def has_own_classes(result: Result) -> bool:
    """Whether its classes say more than its materials do."""
    return bool(result.classes) and result.classes != result.names


def share_tables(results: Results) -> dict[str, list[Share]]:
    """The shares of the scene by "class", if there are classes, and by "material"."""
    result = next(iter(results.values())).result
    means = mean_abundances(results)
    tables = {}
    if has_own_classes(result):
        tables["class"] = _shares(result.class_names, by_class(result, means))
    tables["material"] = _shares(result.names, means)
    return tables


def _shares(names: list[str], means: np.ndarray) -> list[Share]:
    shown = most_used(means)
    shares = [Share(names[row], float(means[row])) for row in shown]
    if len(shown) < len(names):
        shares.append(Share(f"the other {len(names) - len(shown):,}", float(np.delete(means, shown).sum())))
    return shares


def notebook_html(result: Result) -> str:
    """The verdict, the warnings and the shares."""
    results = {"": LayeredResult(result)}
    edge = f"border-left: 5px solid {_TONE_COLOURS[tone_of(results)]}; padding-left: 8px"
    parts = [f'<p style="{edge}">{_as_html(result.verdict or result.message)}</p>']
    if physics := result.record["inferred"].get("physics"):
        parts.append(f"<p>{_as_html(physics)}</p>")
    parts += [f"<p><b>Warning:</b> {_as_html(warning)}</p>" for warning in warnings_of(results)]
    for title, shares in share_tables(results).items():
        rows = "".join(f"<tr><td>{_as_html(name)}</td><td>{fraction:.1%}</td></tr>" for name, fraction in shares)
        parts.append(f"<table><tr><th>{title}</th><th>share of the scene</th></tr>{rows}</table>")
    # The two classes keep a notebook from typesetting what stands between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _as_html(text: str) -> str:
    return escape(text, quote=False)

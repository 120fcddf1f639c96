"""What a reader is told first, about one result or about all the cubes of a run: the verdict and the shares."""

from collections import Counter
from collections.abc import Mapping
from html import escape
from typing import NamedTuple

import numpy as np

from ..._common.remarks import Level, Remark, Topic, listed, of_all_tiles, some_of
from ..._results.data import ResultData
from ..._results.manifest import Quality
from ..layers import MANY, LayeredResult
from ..mosaics import pixel_area

_TONES = {
    Quality.AT_THE_NOISE: "good",
    Quality.GOOD: "good",
    Quality.FAIR: "fair",
    Quality.POOR_IN_PLACES: "poor",
    Quality.POOR: "poor",
}
_TONE_COLOURS = {"good": "#1a7f37", "fair": "#b7791f", "poor": "#c62828", None: "#8892a0"}
_VALUES_AT_ONCE = 1 << 20

Results = Mapping[str, LayeredResult]  # by the names of their folders


class Share(NamedTuple):
    name: str
    fraction: float  # the mean over the pixels that are not masked


def tone_of(results: Results) -> str | None:
    """That of the worst fit. A result of the first release has no verdict."""
    qualities = {layered.inferred.quality for layered in results.values()}
    return next((_TONES[quality] for quality in reversed(Quality) if quality in qualities), None)


def verdict_of(results: Results) -> str:
    if len(results) == 1:
        return next(iter(results.values())).manifest.verdict
    qualities = {name: layered.inferred.quality for name, layered in results.items()}
    counts = Counter(qualities.values())
    found = [quality for quality in Quality if counts[quality]]
    if len(found) == 1:
        verdict = f"The fit is {found[0].value} in all {len(results):,} cubes."
    else:
        tally = listed(f"{quality.value} in {counts[quality]:,}" for quality in found)
        verdict = f"Of the {len(results):,} cubes, the fit is {tally}."
    if poor := [name for name, quality in qualities.items() if quality and quality.is_poor]:
        verdict += f" To see what is unexplained, open the report of {some_of(poor, 'or')}."
    return verdict


def notes_of(results: Results) -> list[Remark]:
    """Those that hold for every cube. What holds for one tile, such as a lack of water, may be false of the run."""
    notes = [remark for remark in _remarks_of(results) if remark.level is Level.NOTE and not remark.tiles]
    counts = [layered.inferred.counts for layered in results.values()]
    masked = sum(count.masked for count in counts)
    if len(results) > 1 and masked:
        notes = [note for note in notes if note.topic is not Topic.MASKED_PIXELS]
        text = f"{masked:,} of {sum(count.pixels for count in counts):,} pixels are masked."
        notes.append(Remark(text, topic=Topic.MASKED_PIXELS))
    return notes


def warnings_of(results: Results) -> list[Remark]:
    """The verdict's own is left out."""
    warnings = [remark for remark in _remarks_of(results) if remark.level is Level.WARNING]
    return [warning for warning in warnings if warning.topic is not Topic.POOR_FIT]


def _remarks_of(results: Results) -> list[Remark]:
    return of_all_tiles({name: layered.manifest.remarks for name, layered in results.items()})


def mean_abundances(results: Results) -> np.ndarray:
    """(m,), over all the ground that is not masked."""
    totals = _pixel_areas(results) @ np.array([_total_abundances(layered) for layered in results.values()])
    return totals / totals.sum() if totals.any() else totals * np.nan  # One date of a stack may be all cloud.


def _pixel_areas(results: Results) -> np.ndarray:
    """In the units of the cubes' map. Unless they are all on one map, their pixels count alike."""
    places = [layered.inferred for layered in results.values()]
    transforms = [place.transform for place in places if place.transform and place.crs == places[0].crs]
    if len(transforms) < len(places):
        return np.ones(len(places))
    return np.array([pixel_area(transform) for transform in transforms])


def _total_abundances(layered: LayeredResult) -> np.ndarray:
    """(m,), in pixels."""
    if means := layered.inferred.mean_abundances:  # Earlier releases did not store them, nor has one date of a stack.
        return np.array(means, float) * layered.inferred.counts.valid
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


def has_own_classes(result: ResultData) -> bool:
    """Whether its classes say more than its materials do."""
    return bool(result.classes) and result.classes != result.names


def share_tables(results: Results) -> dict[str, list[Share]]:
    """The shares of the scene by "class", if there are classes, and by "material"."""
    result = next(iter(results.values())).result
    means = mean_abundances(results)
    tables = {}
    if has_own_classes(result):
        tables["class"] = _shares(result.class_names, result.by_class(means))
    tables["material"] = _shares(result.names, means)
    return tables


def _shares(names: list[str], means: np.ndarray) -> list[Share]:
    shown = most_used(means)
    shares = [Share(names[row], float(means[row])) for row in shown]
    if len(shown) < len(names):
        shares.append(Share(f"the other {len(names) - len(shown):,}", float(np.delete(means, shown).sum())))
    return shares


def notebook_html(result: ResultData) -> str:
    """The verdict, the warnings and the shares."""
    results = {"": LayeredResult(result)}
    edge = f"border-left: 5px solid {_TONE_COLOURS[tone_of(results)]}; padding-left: 8px"
    parts = [f'<p style="{edge}">{_as_html(result.manifest.verdict or result.manifest.message)}</p>']
    if physics := result.inferred.physics:
        parts.append(f"<p>{_as_html(physics)}</p>")
    parts += [f"<p><b>Warning:</b> {_as_html(str(warning))}</p>" for warning in warnings_of(results)]
    for title, shares in share_tables(results).items():
        rows = "".join(f"<tr><td>{_as_html(name)}</td><td>{fraction:.1%}</td></tr>" for name, fraction in shares)
        parts.append(f"<table><tr><th>{title}</th><th>share of the scene</th></tr>{rows}</table>")
    # The two classes keep a notebook from typesetting what stands between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _as_html(text: str) -> str:
    return escape(text, quote=False)

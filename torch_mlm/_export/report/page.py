"""The report: one HTML file that holds its data, its style and its scripts, and asks the network for nothing."""

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from importlib.resources import files
from operator import add
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._common.remarks import Topic
from ..._results.archive import Content, plain
from ..._results.manifest import HistoryEntry, Table
from ..._results.privacy import with_bare_names
from ..layers import LayeredResult
from ..layouts import Layout
from .frames import packed_maps, shown_layouts
from .glossary import glossary, what_errors_cover
from .overview import Ground, Overview, Results, notes_of, shares_of, tone_of, verdict_of
from .shown import Shown, material_colours
from .spectra import DIGITS

# They share one scope, and each uses only those before it.
_SCRIPTS = ("elements", "colours", "chart", "data", "panel", "view", "maps", "change", "sections", "main")
_LONGEST_SETTING = 2000  # Characters. A longer one, such as a large library's classes, is left out.


class DateComparison(NamedTuple):
    """What `change` adds to the report of its two dates."""

    visits: Mapping[str, Sequence[str]]  # the names of the results of each date
    changes: Results  # by the name of the later result
    rows: Table
    notes: list[str]


def write_report(results: Results, path: Path, in_run: bool = False, compared: DateComparison | None = None) -> None:
    """Of one result, or of all the results of a run, by the names of their folders beside `path`.

    A result that is `in_run` links to the report of all, in the folder above.
    """
    content = _content(Overview(results, compared.visits if compared else None), compared) | {"isInRun": in_run}
    folder = files(__package__) / "assets"
    template = (folder / "report.html").read_text("utf-8")
    style = (folder / "report.css").read_text("utf-8")
    scripts = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    # With no "<" in the data, no name can end the script element that holds it.
    data = json.dumps(plain(content), separators=(",", ":")).replace("<", "\\u003c")

    before, after = template.replace("<!--style-->", f"<style>\n{style}</style>").split("<!--scripts-->")
    with open(path, "w", encoding="utf-8") as file:
        file.writelines([before, '<script type="application/json" id="data">', data, "</script>\n"])
        file.writelines(['<script>\n"use strict";\n', scripts, "</script>", after])


def _content(overview: Overview, compared: DateComparison | None) -> Content:
    """What was learned is the same in all the results, so the first speaks for them."""
    results, first = overview.results, overview.first
    shown = Shown.by_use(first, overview.whole.fractions)
    layouts = shown_layouts(overview)
    numbers = {mosaic: number for number, mosaic in enumerate(overview.mosaics)}
    by_result: dict[str, list[Ground]] = {name: [] for name in results}
    for name, ground in overview.of_images.items():
        by_result[name if name in results else name.rpartition("/")[0]].append(ground)
    return {
        "digits": DIGITS,
        "title": "Change between two dates" if compared else _title(results),
        **_words(overview),
        **_learned(first, shown),
        **packed_maps(overview, layouts, shown, compared.changes if compared else {}),
        "history": _history(results),
        "scenes": [_scene(overview, mosaic.label, ground, shown) for mosaic, ground in overview.of_mosaics.items()],
        "sceneOfFrame": [numbers[layout.mosaic] for layout in layouts],
        "cubes": [_cube(name, results[name], reduce(add, own), shown) for name, own in by_result.items()],
        "unexplained": _unexplained(first, layouts) if len(results) == 1 else None,
        "compared": compared and {"rows": compared.rows, "notes": compared.notes},
    }


def _words(overview: Overview) -> Content:
    results, first = overview.results, overview.first
    return {
        "verdict": verdict_of(results),
        "physics": first.inferred.physics or "",
        "tone": tone_of(results),
        "summary": _summary(results),
        "reason": first.manifest.reason,
        "warnings": [{"text": remark.text, "tiles": remark.tiles} for remark in overview.warnings],
        "notes": [str(note) for note in notes_of(results) if note.topic is not Topic.PHYSICS],
        "glossary": glossary(first),
        "errorsCover": what_errors_cover(first),
    }


def _unexplained(layered: LayeredResult, layouts: list[Layout]) -> Content:
    """Its largest patch, and all such pixels. A stack's rows run on from date to date, and a frame's do not."""
    images = list(layered.by_date())
    height = layered.rows // len(images)
    frame_of = {tile.name: number for number, layout in enumerate(layouts) for tile in layout.tiles}

    def in_frame(found: object) -> Content | None:
        if found is None:
            return None
        content = plain(found)
        image = content["row"] // height
        rows = {key: content[key] - image * height for key in ("row", "top", "bottom") if key in content}
        return (
            content
            | {key: min(max(row, 0), height - 1) for key, row in rows.items()}
            | {"frame": frame_of[images[image]]}
        )

    return {"patch": in_frame(layered.inferred.unexplained_patch), "all": in_frame(layered.inferred.unexplained_pixels)}


def _title(results: Results) -> str:
    if len(results) > 1:
        return f"{len(results):,} unmixed cubes"
    source = next(iter(results.values())).inferred.source
    return Path(source).name if source else "Unmixed cube"


def _summary(results: Results) -> str:
    first = next(iter(results.values()))
    used = first.arrays["bands_used"]
    fit = f"{used.sum()} of {len(used)} bands, {len(first.result.names):,} endmembers, {first.manifest.model} model."
    if len(results) > 1:
        return f"{sum(layered.rows * layered.columns for layered in results.values()):,} pixels, {fit}"
    size = " × ".join(f"{length:,}" for length in first.inferred.shape[:-1]) or "1"
    return f"{size} pixels, {fit} {first.manifest.message}"


def _learned(layered: LayeredResult, shown: Shown) -> Content:
    def shown_rows(name: str) -> np.ndarray | None:
        return layered.arrays[name][shown.materials].astype(float).round(5) if name in layered.arrays else None

    result = layered.result
    colours, class_colours = material_colours(result)
    settings = {
        name: value
        for name, value in with_bare_names(result.manifest.settings).items()
        if value is not None and name != "wavelengths" and len(str(value)) < _LONGEST_SETTING
    }
    return {
        "names": result.names,
        "shown": shown.materials,
        "shownClasses": shown.classes,
        "colours": colours,
        "classColours": class_colours,
        "minerals": _minerals(layered) if "dominant" in layered.maps else None,
        "wavelengths": layered.arrays.get("wavelengths"),
        "bandsUsed": layered.arrays["bands_used"],
        "endmembers": shown_rows("endmembers"),
        "endmembersBefore": shown_rows("endmembers_before"),
        "endmemberIntervals": shown_rows("endmembers_interval"),
        "evidence": result.manifest.evidence | _changes_in_plain_words(result.manifest.evidence),
        "settings": settings | {"torch_mlm": result.manifest.versions["torch_mlm"]},
    }


def _minerals(layered: LayeredResult) -> Content:
    """The library's spectra of each mineral and of its runners-up, and the factor that was taken off the pixels."""
    result = layered.result
    classes = result.classes or result.names
    rivals: dict[str, Content] = {}
    if (spectra := layered.arrays.get("runners_up")) is not None:
        chosen = result.manifest.evidence["minerals"]
        for row, own in zip(chosen, np.split(spectra.astype(float).round(5), len(chosen)), strict=True):
            rivals.setdefault(row["mineral"], dict(zip(filter(None, row["runners-up"].split(", ")), own, strict=False)))
    own_spectra = layered.arrays["endmembers"].astype(float).round(5)
    return {
        "spectra": [own_spectra[classes.index(name)] for name in result.class_names[:-1]],
        "runnersUp": [list(rivals.get(name, {}).items()) for name in result.class_names[:-1]],
        "sharedPattern": layered.arrays["shared_pattern"].astype(float).round(5),
    }


def _changes_in_plain_words(evidence: Content) -> Content:
    if "adapt" not in evidence:
        return {}
    return {
        "adapt": [{"material": row["material"], "times as bright": row["brightening"]} for row in evidence["adapt"]]
    }


def _history(results: Results) -> list[HistoryEntry]:
    """Of several cubes, the stages that they share. Each has its own for its pixels."""
    history = next(iter(results.values())).manifest.history
    return history if len(results) == 1 else [entry for entry in history if entry["stage"] != "pixels"]


def _scene(overview: Overview, label: str, ground: Ground, shown: Shown) -> Content:
    """One date's shares."""
    return {
        "label": label if len(overview.mosaics) > 1 else "",
        "shares": shares_of(overview.first.result, ground, overview.whole),
        "main": _main_shares(overview.first, ground, shown),
        "unexplained": ground.unexplained_share,
        "dominated": ground.dominated,
        "unit": "m2" if overview.in_square_metres else "pixels",
    }


def _cube(name: str, layered: LayeredResult, ground: Ground, shown: Shown) -> Content:
    return {
        "name": name,
        "date": layered.inferred.date,
        "quality": layered.inferred.quality,
        "tone": tone_of({name: layered}),
        "shares": _main_shares(layered, ground, shown),
    }


def _main_shares(layered: LayeredResult, ground: Ground, shown: Shown) -> np.ndarray:
    """The fractions of the shown classes, or without classes, of the shown materials."""
    fractions = layered.result.by_class(ground.fractions) if shown.classes else ground.fractions
    return fractions[shown.main].round(4)

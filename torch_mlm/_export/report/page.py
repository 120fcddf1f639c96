"""The report: one HTML file that holds its data, its style and its scripts, and asks the network for nothing."""

import json
from importlib.resources import files
from pathlib import Path

import numpy as np

from ..._common.remarks import Topic
from ..._results.archive import Content, plain
from ..._results.manifest import HistoryEntry
from ..layers import LayeredResult, by_date
from ..mosaics import Mosaic
from . import overview
from .frames import mosaics_of, packed_maps
from .glossary import glossary, what_errors_cover
from .overview import Results
from .shown import Shown
from .spectra import DIGITS

# They share one scope, and each uses only those before it.
_SCRIPTS = ("elements", "colours", "chart", "data", "panel", "view", "maps", "sections", "main")
_LONGEST_SETTING = 2000  # Characters. A longer one, such as a large library's classes, is left out.


def write_report(results: Results, path: Path) -> None:
    """Of one result, or of all the results of a run, by the names of their folders beside `path`."""
    folder = files(__package__) / "assets"
    template = (folder / "report.html").read_text("utf-8")
    style = (folder / "report.css").read_text("utf-8")
    scripts = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    # With no "<" in the data, no name can end the script element that holds it.
    data = json.dumps(plain(_content(results)), separators=(",", ":")).replace("<", "\\u003c")

    before, after = template.replace("<!--style-->", f"<style>\n{style}</style>").split("<!--scripts-->")
    with open(path, "w", encoding="utf-8") as file:
        file.writelines([before, '<script type="application/json" id="data">', data, "</script>\n"])
        file.writelines(['<script>\n"use strict";\n', scripts, "</script>", after])


def _content(results: Results) -> Content:
    """What was learned is the same in all the results, so the first speaks for them."""
    first = next(iter(results.values()))
    shown = Shown.by_use(first, overview.mean_abundances(results))
    images = by_date(results)
    mosaics = mosaics_of(images)
    return {
        "digits": DIGITS,
        **_words(results),
        **_learned(first, shown),
        **packed_maps(images, mosaics, shown),
        "history": _history(results),
        "shares": overview.share_tables(results),
        "frameShares": [_shares_of_frame(images, mosaic, shown) for mosaic in mosaics],
        "cubes": [_cube(name, layered, shown) for name, layered in results.items()],
    }


def _words(results: Results) -> Content:
    first = next(iter(results.values()))
    return {
        "title": _title(results),
        "verdict": overview.verdict_of(results),
        "physics": first.inferred.physics or "",
        "tone": overview.tone_of(results),
        "summary": _summary(results),
        "reason": first.manifest.reason,
        "warnings": [str(remark) for remark in overview.warnings_of(results)],
        "notes": [str(note) for note in overview.notes_of(results) if note.topic is not Topic.PHYSICS],
        "glossary": glossary(first),
        "errorsCover": what_errors_cover(first),
        "patch": first.inferred.unexplained_patch if len(by_date(results)) == 1 else None,
    }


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
    settings = {
        name: value
        for name, value in result.manifest.settings.items()
        if value is not None and name != "wavelengths" and len(str(value)) < _LONGEST_SETTING
    }
    return {
        "names": result.names,
        "shown": shown.materials,
        "wavelengths": layered.arrays.get("wavelengths"),
        "bandsUsed": layered.arrays["bands_used"],
        "endmembers": shown_rows("endmembers"),
        "endmembersBefore": shown_rows("endmembers_before"),
        "endmemberIntervals": shown_rows("endmembers_interval"),
        "evidence": result.manifest.evidence | _changes_in_plain_words(result.manifest.evidence),
        "settings": settings | {"torch_mlm": result.manifest.versions["torch_mlm"]},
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


def _shares_of_frame(results: Results, mosaic: Mosaic, shown: Shown) -> np.ndarray:
    return _main_shares({tile.name: results[tile.name] for tile in mosaic.tiles}, shown)


def _cube(name: str, layered: LayeredResult, shown: Shown) -> Content:
    return {
        "name": name,
        "date": layered.inferred.date,
        "quality": layered.inferred.quality,
        "tone": overview.tone_of({name: layered}),
        "shares": _main_shares({name: layered}, shown),
    }


def _main_shares(results: Results, shown: Shown) -> np.ndarray:
    """The mean fractions of the shown classes, or without classes, of the shown materials."""
    means = overview.mean_abundances(results)
    if shown.classes:
        return next(iter(results.values())).result.by_class(means)[shown.classes].round(4)
    return means[shown.materials].round(4)

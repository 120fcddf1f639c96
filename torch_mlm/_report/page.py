"""The report: one HTML file that holds its data and its script, and asks the network for nothing."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io.export import layers
from .._store import plain
from .thumbnails import colour_range, image_size, thumbnail

if TYPE_CHECKING:
    from .._result import Result

_MISSING = 65535


def _pack(values: np.ndarray) -> dict[str, Any]:
    """As 16-bit steps between the lowest and the highest value."""
    values = np.asarray(values, np.float32)
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    step = (high - low) / (_MISSING - 1) or 1.0
    codes = np.where(known, np.round((values - low) / step).clip(0, _MISSING - 1), _MISSING).astype("<u2")
    return {"low": low, "step": step, "codes": base64.b64encode(codes.tobytes()).decode()}


def _composite(values: np.ndarray) -> np.ndarray:
    """Each colour stretched between its 1st and 99th percentiles."""
    values = values.astype(np.float32).reshape(-1, 3)
    known = values[np.isfinite(values).all(1)]
    low, high = np.quantile(known, [0.01, 0.99], axis=0) if len(known) else (0, 1)
    return ((values - low) / np.maximum(high - low, 1e-6)).clip(0, 1) ** 0.8


def _content(result: "Result", maps: dict[str, Any]) -> dict[str, Any]:
    inferred, settings, found = result.record["inferred"], result.record["settings"], {}
    for layer in layers(result, maps):
        values = thumbnail(result, layer)
        found[layer.name] = {"bands": layer.bands, "range": colour_range(layer.name, values)} | _pack(values)
    described = ("names", "message", "reason", "warnings", "notes", "history")
    spectra = ("endmembers", "endmembers_interval", "bands_used", "wavelengths")
    source = inferred["source"]
    return (
        {name: getattr(result, name) for name in described}
        | {name: result._array(name) for name in spectra}
        | {
            "title": Path(source).name if source else "Unmixed cube",
            "size": image_size(result),
            "is_list": len(inferred["shape"]) < 3,
            "steps": inferred["preview_steps"],
            "pixel_names": inferred["pixel_names"],
            "settings": {name: value for name, value in settings.items() if name != "wavelengths"},
            "evidence": inferred["count_evidence"],
            "version": result.record["versions"]["torch_mlm"],
            "layers": found,
            "composite": _pack(_composite(result._extras["composite"])),
            "measured": _pack(result._extras["preview"]),
        }
    )


def write_report(result: "Result", maps: dict[str, Any], path: Path) -> None:
    """`maps` slice by pixel."""
    folder = files(__package__)
    before, after = (folder / "report.html").read_text("utf-8").split("<!--content-->")
    # With no "<" in the data, no name can end the script element that holds it.
    data = json.dumps(plain(_content(result, maps)), separators=(",", ":")).replace("<", "\\u003c")
    script = "".join((folder / name).read_text("utf-8") for name in ("charts.js", "report.js"))
    with open(path, "w", encoding="utf-8") as file:
        file.writelines([before, '<script type="application/json" id="data">', data, "</script>\n"])
        file.writelines(["<script>\n", script, "</script>", after])

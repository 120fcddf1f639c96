"""The report: one HTML file that holds its data and its script, and asks the network for nothing."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from .._result import Result
from .._store import plain
from .thumbnails import colour_range, featured, thumbnail

# The printable characters that neither JSON nor a script element needs escaped.
_DIGITS = np.array([code for code in range(35, 127) if chr(code) not in "<\\"], np.uint8)


def _pack(values: np.ndarray, digits: int = 2) -> dict[str, Any]:
    """As steps between the lowest and the highest value, in so many `_DIGITS` each. The highest code is NaN."""
    values, base = np.asarray(values, np.float32).ravel(), len(_DIGITS)
    known, missing = np.isfinite(values), base**digits - 1
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    step = (high - low) / (missing - 1) or 1.0
    codes = np.where(known, np.round((values - low) / step).clip(0, missing - 1), missing).astype(np.int32)
    text = _DIGITS[np.stack([codes // base**place % base for place in range(digits)], 1)].tobytes().decode()
    return {"low": low, "step": step, "digits": digits, "codes": text}


def _composite(values: np.ndarray) -> np.ndarray:
    """Each colour stretched between its 1st and 99th percentiles."""
    values = values.astype(np.float32).reshape(-1, 3)
    known = values[np.isfinite(values).all(1)]
    low, high = np.quantile(known, [0.01, 0.99], axis=0) if len(known) else (0, 1)
    return ((values - low) / np.maximum(high - low, 1e-6)).clip(0, 1) ** 0.8


def _content(result: Result, maps: dict[str, Any]) -> dict[str, Any]:
    inferred, settings, found = result.record["inferred"], result.record["settings"], {}
    layers, shown = featured(result, maps)
    for layer in layers:
        values = thumbnail(result, layer)
        found[layer.name] = {
            "bands": layer.bands,
            "titles": layer.titles,
            "role": layer.role,
            "range": colour_range(layer, values),
        } | _pack(values, 2 if layer.limits == (0, 1) else 3)
    described = ("names", "message", "verdict", "kind", "reason", "warnings", "notes", "history", "evidence", "model")
    spectra = {name: result._array(name) for name in ("endmembers", "endmembers_interval")}
    source, residual = inferred["source"], result._extras["residual"].astype(np.float32)
    reach = np.abs(residual).max(-1, keepdims=True).clip(1e-9)
    return (
        {name: getattr(result, name) for name in described}
        | {name: None if values is None else values[shown].astype(float).round(5) for name, values in spectra.items()}
        | {name: result._array(name) for name in ("bands_used", "wavelengths")}
        | {
            "title": Path(source).name if source else "Unmixed cube",
            "shown": shown,
            "calibrated": bool(inferred.get("factors")),
            "size": result._image,
            "is_list": len(inferred["shape"]) < 3,
            "steps": inferred["preview_steps"],
            "pixel_names": inferred["pixel_names"],
            "settings": {
                name: value for name, value in settings.items() if name != "wavelengths" and len(str(value)) < 2000
            },
            "version": result.record["versions"]["torch_mlm"],
            "layers": found,
            "composite": _pack(_composite(result._extras["composite"]), 1),
            "measured": _pack(result._extras["preview"]),
            "residual": _pack(residual / reach, 1),
            "reach": _pack(reach, 3),
        }
    )


def write_report(result: Result, maps: dict[str, Any], path: Path) -> None:
    """`maps` slice by pixel."""
    folder = files(__package__)
    before, after = (folder / "report.html").read_text("utf-8").split("<!--content-->")
    # With no "<" in the data, no name can end the script element that holds it.
    data = json.dumps(plain(_content(result, maps)), separators=(",", ":")).replace("<", "\\u003c")
    script = "".join((folder / name).read_text("utf-8") for name in ("charts.js", "data.js", "maps.js", "report.js"))
    with open(path, "w", encoding="utf-8") as file:
        file.writelines([before, '<script type="application/json" id="data">', data, "</script>\n"])
        file.writelines(["<script>\n", script, "</script>", after])

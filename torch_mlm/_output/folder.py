"""A result's folder: all of it, or none."""

import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .. import _store
from .._report import page
from .._result import DESCRIPTION, Result
from .export import export


def save(result: Result, target: Path, format: str | None) -> None:
    _store.refuse_occupied(target)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    with _store.writable(target):
        partial.mkdir(parents=True)
    try:
        write(result, partial, format)
        if target.exists():  # It may be a mount point, or someone's working directory, so it stays.
            _store.refuse_occupied(target)
            for file in sorted(partial.iterdir(), key=lambda file: file.name == _store.MANIFEST):
                shutil.move(file, target / file.name)
        else:
            partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def write(result: Result, folder: Path, format: str | None = None, streamed: dict[str, Any] | None = None) -> None:
    """`streamed` holds the arrays that are in the folder already, to be read with their pixels in one axis."""
    maps = streamed or result._by_pixel()
    if "residual" not in result._extras:
        result._extras["residual"] = _previewed_residual(result, maps)
    arrays = {name: result._array(name) for name in result._axes() if result._get(name) is not None} | result._extras
    for name, array in arrays.items():
        if name not in (streamed or ()):
            np.save(folder / f"{name}.npy", array, allow_pickle=False)
    export(result, maps, folder, format or result.record["settings"]["format"])
    page.write_report(result, maps, folder / "report.html")
    content = {name: getattr(result, name) for name in DESCRIPTION} | {"status": result.status.value}
    _store.write_manifest(folder, content | result.record | {"arrays": {name: a.shape for name, a in arrays.items()}})


def _previewed_residual(result: Result, maps: dict[str, Any]) -> np.ndarray:
    """Measured less fitted, at the pixels that the report shows. With it, the report needs no physics."""
    measured, columns = result._extras["preview"], result._image[1]
    step, residual = result.record["inferred"]["preview_steps"][0], np.empty(measured.shape, "f2")
    height = max(1, min(4096, 1_000_000 // len(result.names)) // columns) if step == 1 else 1
    for row in range(0, len(measured), height):
        start = row * step * columns
        pixels = {
            name: maps[name][start : start + height * columns][::step] for name in ("abundances", *result._unknowns)
        }
        fitted = result._fitted(pixels, None)[:, result._array("bands_used")]
        residual[row : row + height] = measured[row : row + height] - fitted.reshape(-1, *measured.shape[1:])
    return residual

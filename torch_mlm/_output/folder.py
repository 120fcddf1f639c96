"""A result's folder: all of it, or none."""

import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .. import _store
from .._layers import LayeredResult
from .._report import page
from .._report.spectra import preview_residual
from .._result import Result, manifest_of
from .formats import FORMATS, check_format
from .tables import write_endmembers, write_patch, write_pixels


def save(result: Result, target: Path, format: str | None) -> None:
    """Write the folder beside its place, and move it there when it is whole."""
    if format is not None:
        check_format(format)
    _store.refuse_occupied(target)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    with _store.writable(target):
        partial.mkdir(parents=True)
    try:
        with _store.naming_a_full_disk(partial):
            write(result, partial, format)
        _move_into_place(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _move_into_place(partial: Path, target: Path) -> None:
    if not target.exists():
        partial.rename(target)
        return
    # An empty folder may be a mount point, or someone's working directory, so it stays and is filled.
    _store.refuse_occupied(target)
    manifest_last = sorted(partial.iterdir(), key=lambda file: file.name == _store.MANIFEST)
    for file in manifest_last:
        shutil.move(file, target / file.name)


def write(result: Result, folder: Path, format: str | None = None, streamed: dict[str, Any] | None = None) -> None:
    """Fill the folder, and end with its manifest.

    `streamed` holds the arrays that are in the folder already, to be read with their pixels in one axis.
    """
    layered = LayeredResult(result, streamed)
    if "residual" not in layered.arrays:
        layered.arrays["residual"] = preview_residual(layered)
    for name, array in layered.arrays.items():
        if name not in (streamed or ()):
            np.save(folder / f"{name}.npy", array, allow_pickle=False)

    write_endmembers(layered, folder / "endmembers.csv")
    write_patch(layered, folder / "unexplained.csv")
    if layered.is_image:
        FORMATS[format or result.record["settings"]["format"]].write(layered, folder)
    else:
        write_pixels(layered, folder / "abundances.csv")
    page.write_report({"": layered}, folder / "report.html")

    shapes = {name: array.shape for name, array in layered.arrays.items()}
    _store.write_manifest(folder, manifest_of(result) | {"arrays": shapes})

"""`torch-mlm validate`."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._common.files import as_path, writable
from .._field.validate import validate


def unused_names(folder: Path, stem: str, suffixes: Sequence[str]) -> list[Path]:
    """Such as summary.csv, or if that is taken, summary_2.csv."""
    name = stem
    number = 1
    while any((folder / f"{name}{suffix}").exists() for suffix in suffixes):
        number += 1
        name = f"{stem}_{number}"
    return [folder / f"{name}{suffix}" for suffix in suffixes]


def run(options: dict[str, Any]) -> int:
    (usual,) = unused_names(as_path(options["result"][0]), "validation", [".png"])
    out = as_path(options.pop("out", usual))
    if out.exists():
        raise FileExistsError(f"{out} exists. Choose another name with --out: nothing is overwritten.")
    found = validate(**options)
    print(found)
    drawn = io.BytesIO()
    found.plot().savefig(drawn, format=out.suffix[1:] or "png")
    with writable(out.parent):
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(drawn.getvalue())
    print(f"The scatter plot is in {out}.")
    return 0

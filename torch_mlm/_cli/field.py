"""`torch-mlm calibrate`, `validate`, `summarize` and `change`."""

import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .._common.files import as_path, refuse_existing, write_new_file
from .._export.tables import as_text_table
from .._field.calibrate import calibrate
from .._field.change import change
from .._field.summarize import summarize
from .._field.summarize.table import check_target
from .._field.validate import validate
from .._results.calibration import Calibration
from .config import read_config
from .unmix import advising_to_resume


def calibrate_command(options: dict[str, Any]) -> int:
    out = as_path(options.pop("out", "calibration.json"))
    refuse_existing(out)
    files = [options.pop(name) for name in ("spectra", "fractions") if name in options] + options.pop("more", [])
    fractions = options.pop("table", None)
    if fractions is None and len(files) > 1:
        fractions = files.pop()
    calibration = calibrate(files or None, fractions, **options)
    calibration.save(out)

    if calibration.evidence:
        print(as_text_table(calibration.evidence))
    print(as_text_table(_by_material(calibration)))
    print(f"{repr(calibration).strip('<>')}.")
    if (correction := calibration.correction) is not None:
        print(
            f"Without the correction the RMSE is {correction.physical_error:.3f}. The physical fractions keep a weight "
            f"of {correction.trust:.2f}."
        )
    print(f"Apply it with: torch-mlm unmix CUBE --calibration {out}")
    return 0


def _by_material(calibration: Calibration) -> list[dict[str, Any]]:
    rows = []
    for k, name in enumerate(calibration.materials):
        error = math.nan if calibration.errors is None else float(calibration.errors[k])
        factor = float(calibration.factors[k])
        rows.append({"material": name, "factor": factor, "rmse": "not measured" if math.isnan(error) else error})
    return rows


def _unused_names(folder: Path, stem: str, suffixes: Sequence[str]) -> list[Path]:
    """Such as summary.csv, or if that is taken, summary_2.csv."""
    name = stem
    number = 1
    while any((folder / f"{name}{suffix}").exists() for suffix in suffixes):
        number += 1
        name = f"{stem}_{number}"
    return [folder / f"{name}{suffix}" for suffix in suffixes]


def validate_command(options: dict[str, Any]) -> int:
    (usual,) = _unused_names(as_path(options["result"][0]), "validation", [".png"])
    out = as_path(options.pop("out", usual))
    refuse_existing(out)
    found = validate(**options)
    print(found)
    drawn = io.BytesIO()
    found.plot().savefig(drawn, format=out.suffix[1:] or "png")
    write_new_file(out, drawn.getvalue())
    print(f"The scatter plot is in {out}.")
    return 0


def summarize_command(options: dict[str, Any]) -> int:
    given = [as_path(path) for path in options.pop("out", ())]
    targets = given or _unused_names(as_path(options["result"][0]), "summary", [".csv", ".gpkg"])
    for path in targets:
        check_target(path)
    summary = summarize(**options)
    print(summary)
    for path in dict.fromkeys(targets):
        summary.save(path)
    print(f"\nThe table is in {' and '.join(map(str, targets))}.")
    return 0


def change_command(options: dict[str, Any]) -> int:
    config = read_config(as_path(options.pop("config"))) if "config" in options else {}
    config.pop("cube", None)
    cubes = options.pop("cubes", [])
    sides = [options.pop("before", cubes[:1]), options.pop("after", cubes[-1:])]
    if len(cubes) not in (0, 2) or not all(sides):
        raise InputError("change takes two cubes, the earlier first. Give sets of tiles as --before ... --after ...")
    if plots := options.pop("plots", None):
        options["plots"] = plots if len(plots) > 1 else plots[0]
    settings: dict[str, Any] = {"out": f"{Path(os.path.abspath(sides[1][0])).stem}_change"} | config | options
    out = as_path(settings["out"])
    with advising_to_resume(out):
        found = change(*sides, **settings)
    print(found.summary)
    print(f"\nThe maps and the table are in {out}. Open {out / 'report.html'} in a browser.")
    return 0

"""`torch-mlm calibrate`, `validate` and `summarize`."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._common.files import as_path, refuse_existing, write_new_file
from .._field.calibrate import calibrate
from .._field.summarize import summarize
from .._field.summarize.table import check_target
from .._field.validate import validate
from .._results.calibration import Calibration
from .text import print_table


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
        print_table(calibration.evidence)
    print_table(_by_material(calibration))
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


def unused_names(folder: Path, stem: str, suffixes: Sequence[str]) -> list[Path]:
    """Such as summary.csv, or if that is taken, summary_2.csv."""
    name = stem
    number = 1
    while any((folder / f"{name}{suffix}").exists() for suffix in suffixes):
        number += 1
        name = f"{stem}_{number}"
    return [folder / f"{name}{suffix}" for suffix in suffixes]


def validate_command(options: dict[str, Any]) -> int:
    (usual,) = unused_names(as_path(options["result"][0]), "validation", [".png"])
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
    targets = given or unused_names(as_path(options["result"][0]), "summary", [".csv", ".gpkg"])
    for path in targets:
        check_target(path)
    summary = summarize(**options)
    print(summary)
    for path in dict.fromkeys(targets):
        summary.save(path)
    print(f"\nThe table is in {' and '.join(map(str, targets))}.")
    return 0

"""`torch-mlm calibrate`."""

import math
from typing import Any

from .._common.files import as_path
from .._field.calibrate import calibrate
from .._results.calibration import Calibration
from .text import print_table


def run(options: dict[str, Any]) -> int:
    out = as_path(options.pop("out", "calibration.json"))
    if out.exists():
        raise FileExistsError(f"{out} exists. Choose another name with --out: nothing is overwritten.")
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

"""`torch-mlm calibrate`."""

from typing import Any

from .._paths import as_path
from .._run.calibrate import calibrate
from .text import print_table


def run(options: dict[str, Any]) -> int:
    if (out := as_path(options.pop("out", "calibration.json"))).exists():
        raise FileExistsError(f"{out} exists. Choose another name with --out: nothing is overwritten.")
    if "table" in options:
        options["fractions"] = options.pop("table")
    found = calibrate(**options)
    found.save(out)
    if found.evidence:
        print_table(found.evidence)
    errors = [None] * len(found.names) if found.errors is None else found.errors.tolist()
    rows = zip(found.names, found.factors.tolist(), errors, strict=True)
    print_table([{"material": name, "factor": factor, "rmse": error} for name, factor, error in rows])
    print(f"{repr(found).strip('<>')}.\nApply it with: torch-mlm unmix CUBE --calibration {out}")
    return 0

"""`torch-mlm summarize`."""

from typing import Any

from .._common.files import as_path
from .._field.summarize import summarize
from .._field.summarize.table import check_target
from .validate import unused_names


def run(options: dict[str, Any]) -> int:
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

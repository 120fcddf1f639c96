"""`torch-mlm validate`."""

import io
import itertools
from typing import Any

from .. import _store
from .._paths import as_path
from .._validation import validate


def run(options: dict[str, Any]) -> int:
    usual = (as_path(options["result"]) / f"validation{f'_{n}' * (n > 1)}.png" for n in itertools.count(1))
    out = as_path(options.pop("out")) if "out" in options else next(path for path in usual if not path.exists())
    if out.exists():
        raise FileExistsError(f"{out} exists. Choose another name with --out: nothing is overwritten.")
    found, drawn = validate(**options), io.BytesIO()
    print(found)
    found.plot().savefig(drawn, format=out.suffix[1:] or "png")
    with _store.writable(out.parent):
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(drawn.getvalue())
    print(f"The scatter plot is in {out}.")
    return 0

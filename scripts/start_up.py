"""How long whole commands take, which benchmark.py prints."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import seconds
from public_data import DATA
from tables import table

SAMSON = [DATA / "Samson.mat", "-n", "3"]
EMIT = [DATA / "emit20250324t221005_jpl_unmix_ex.hdr", "--endmembers", DATA / "basic_endmember_library.csv"]
RUNS = {
    "the EMIT crop with its library": EMIT,
    "Samson, blind": SAMSON,
    "Samson with uncertainty and smoothness": [*SAMSON, "--uncertainty", "--smoothness", "auto"],
    "Samson with the paper's solver": [*SAMSON, "--method", "bcd", "--max-steps", "20"],
}


def commands(options):
    """Each in turn, from an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}

        def timed(*arguments):
            command = [sys.executable, *map(str, arguments)]
            return seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))

        def row(name, arguments):
            first, *again = (
                timed("-m", "torch_mlm", "unmix", *arguments, "--out", tempfile.mkdtemp(dir=folder)) for _ in range(3)
            )
            return name, f"{first:.1f} s", f"{min(again):.1f} s"

        importing = min(timed("-c", "import torch") for _ in range(3))
        title = f"Whole commands, of which {importing:.1f} s is the import of torch"
        table(title, ["run", "first", "again"], (row(*run) for run in RUNS.items()))

"""Timing against an earlier commit, in one run: each version lives in a process of its own, and they take turns."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

FIRST_RELEASE = "e6f8c34"
_ROOT = Path(__file__).resolve().parents[1]


def _timed(folder, cube, settings):
    if folder not in sys.path:
        for name in [name for name in sys.modules if name.startswith("torch_mlm")]:
            del sys.modules[name]
        sys.path.insert(0, folder)
    import torch_mlm

    assert torch_mlm.__file__.startswith(folder)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    torch_mlm.unmix(cube, **settings)
    return time.perf_counter() - start


@contextmanager
def rivals(commit=FIRST_RELEASE):
    """A function from `unmix`'s arguments to its best seconds in that commit and in this checkout."""
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as then,
        ProcessPoolExecutor(1, context) as old,
        ProcessPoolExecutor(1, context) as new,
    ):
        archive = subprocess.check_output(["git", "-C", _ROOT, "archive", commit, "torch_mlm"])
        subprocess.run(["tar", "-x", "-C", then], input=archive, check=True)

        def both(cube, earlier=None, rounds=3, **settings):
            sides = (old, then, settings if earlier is None else earlier), (new, str(_ROOT), settings)
            turns = [
                [pool.submit(_timed, folder, cube, own).result() for pool, folder, own in sides] for _ in range(rounds)
            ]
            return [min(times) for times in zip(*turns, strict=True)]

        yield both

"""`torch-mlm unmix`."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .._paths import as_path
from .._ranks import RankError
from .._result import Result
from .._run.run import run as run_job
from .._settings import Settings
from .._store import UNFINISHED
from .._unmixer.sources import method_of_settings
from .config import read_config
from .launch import processes
from .text import print_table

_MOST_NAMED = 20


def run(options: dict[str, Any]) -> int:
    count, arguments = options.pop("processes", 1), options.pop("arguments")
    config = read_config(as_path(options.pop("config"))) if "config" in options else {}
    listed = config.pop("cube", [])
    cubes = options.pop("cube", None) or (listed if isinstance(listed, list) else [listed])
    if not cubes:
        raise ValueError("No cube was named. Give its path, here or as 'cube' in the config.")
    config.setdefault("out", f"{Path(os.path.abspath(cubes[0])).stem}_unmixed")
    settings = Settings(**config | options)
    with processes(count, arguments):
        return _unmix(cubes, settings)


def _unmix(cubes: list[Any], settings: Settings) -> int:
    try:
        results = run_job(cubes, settings, many=len(cubes) > 1, fitted=method_of_settings(settings))
        leading = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
    except (KeyboardInterrupt, RankError, OSError, ValueError) as error:
        if (
            isinstance(error, FileExistsError)
            or "resume" in str(error).lower()
            or not (as_path(settings.out) / UNFINISHED).is_dir()
        ):
            raise OSError(error) if isinstance(error, RankError) else error from None
        advice = f"The work so far is kept in {settings.out}: repeat the command with --resume."
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(advice) from None
        raise OSError(f"{str(error).rstrip('.')}. {advice}") from None
    done = [result for result in results if isinstance(result, Result)]
    if leading:
        _summarise(done, len(results), Path(settings.out))
    if dist.is_available() and dist.is_initialized():
        _leave()
    return int(len(done) < len(results) and leading)


def _leave() -> None:
    """torch 2.6 holds the GIL while it joins gloo's threads, which may need it to free the last message's tensors.

    The barrier lets them finish first, and has no tensor of Python's itself.
    """
    with suppress(RuntimeError):  # The result is complete, even if another process has gone since.
        dist.barrier()
    dist.destroy_process_group()


def _summarise(results: list[Result], asked: int, out: Path) -> None:
    first = results[0]
    print(*first.notes, sep="\n", end="\n" * bool(first.notes))
    shown = first.class_names if len(first.names) > _MOST_NAMED else first.names
    listed = ", ".join(shown[:_MOST_NAMED]) + f" and {len(shown) - _MOST_NAMED:,} more" * (len(shown) > _MOST_NAMED)
    grouped = f" in {len(shown)} classes" * (len(shown) < len(first.names))
    print(f"{len(first.names)} endmembers{grouped}: {listed}. {first.reason}")
    for name in first.evidence.keys() - {"count"}:
        print_table(first.evidence[name])
    print(first.message, first.verdict, sep="\n")
    if asked == 1:
        print(f"The maps and spectra are in {out}. Open {out / 'report.html'} in a browser.")
    else:
        print(f"{len(results)} of {asked} cubes were unmixed. Each has a folder in {out}, with a report.html.")

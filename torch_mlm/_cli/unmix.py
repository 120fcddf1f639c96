"""`torch-mlm unmix`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    count = options.pop("processes", 1)
    arguments = options.pop("arguments")
    config = read_config(as_path(options.pop("config"))) if "config" in options else {}
    cubes = _cubes(typed=options.pop("cube", None), configured=config.pop("cube", []))
    config.setdefault("out", f"{Path(os.path.abspath(cubes[0])).stem}_unmixed")
    settings = Settings(**config | options)
    with processes(count, arguments):
        return _unmix(cubes, settings)


def _cubes(typed: list[str] | None, configured: Any) -> list[Any]:
    cubes = typed or (configured if isinstance(configured, list) else [configured])
    if not cubes:
        raise ValueError("No cube was named. Give its path, here or as 'cube' in the config.")
    return cubes


def _unmix(cubes: list[Any], settings: Settings) -> int:
    """The exit status is 1 if a cube had to be skipped."""
    with _advising_to_resume(as_path(settings.out)):
        results = run_job(cubes, settings, many=len(cubes) > 1, fitted=method_of_settings(settings))
    in_group = dist.is_available() and dist.is_initialized()
    leading = not in_group or dist.get_rank() == 0
    done = [result for result in results if isinstance(result, Result)]
    if leading:
        _summarise(done, len(results), Path(settings.out))
    if in_group:
        _leave()
    return int(leading and len(done) < len(results))


@contextmanager
def _advising_to_resume(out: Path) -> Iterator[None]:
    """Where a broken run has left work to go on from, its message says so."""
    try:
        yield
    except (KeyboardInterrupt, RankError, OSError, ValueError) as error:
        is_refusal = isinstance(error, FileExistsError) or "resume" in str(error).lower()
        if is_refusal or not (out / UNFINISHED).is_dir():
            raise OSError(error) if isinstance(error, RankError) else error from None
        advice = f"The work so far is kept in {out}: repeat the command with --resume."
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt(advice) from None
        raise OSError(f"{str(error).rstrip('.')}. {advice}") from None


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

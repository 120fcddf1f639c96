"""`torch-mlm unmix`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .._common.errors import InputError
from .._common.files import as_path
from .._common.ranks import RankError
from .._export.layers import LayeredResult
from .._export.report import overview
from .._export.tables import as_text_table
from .._io.dates import split_folder
from .._results.data import ResultData
from .._results.store import UNFINISHED, read_run
from .._run.run import run
from .._run.settings import Settings
from .._run.workspace import CannotResume
from .config import read_config
from .launch import processes

_LONGEST_TABLE = 20  # Rows. The report has the longer ones.


def unmix_command(options: dict[str, Any]) -> int:
    count = options.pop("processes", 1)
    arguments = options.pop("arguments")
    config = read_config(as_path(options.pop("config"))) if "config" in options else {}
    cubes = _cubes(typed=options.pop("cube", None), configured=config.pop("cube", []))
    config.setdefault("out", f"{Path(os.path.abspath(cubes[0])).stem}_unmixed")
    settings = Settings(**config | options)
    with processes(count, arguments):
        return _unmix([part for cube in cubes for part in split_folder(cube)], settings)


def _cubes(typed: list[str] | None, configured: Any) -> list[Any]:
    cubes = typed or (configured if isinstance(configured, list) else [configured])
    if not cubes:
        raise InputError("No cube was named. Give its path, here or as 'cube' in the config.")
    return cubes


def _unmix(cubes: list[Any], settings: Settings) -> int:
    """The exit status is 1 if a cube had to be skipped."""
    assert settings.out is not None
    with advising_to_resume(as_path(settings.out)):
        results = run(cubes, settings, many=len(cubes) > 1)
    in_group = dist.is_available() and dist.is_initialized()
    leading = not in_group or dist.get_rank() == 0
    done = [result for result in results if isinstance(result, ResultData)]
    if leading:
        _summarise(done, len(results), Path(settings.out))
    if in_group:
        _leave()
    return int(leading and len(done) < len(results))


@contextmanager
def advising_to_resume(out: Path) -> Iterator[None]:
    """Where a broken run has left work to go on from, its message says so."""
    try:
        yield
    except (KeyboardInterrupt, RankError, OSError, ValueError) as error:
        is_refusal = isinstance(error, FileExistsError | CannotResume)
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


def _summarise(results: list[ResultData], asked: int, out: Path) -> None:
    folders = summary.results if (summary := read_run(out)) else [""]
    layered = {folder: LayeredResult.from_folder(out / folder) for folder in folders}
    first = results[0].manifest
    for note in overview.notes_of(layered):
        print(note)
    print(f"{len(first.names)} endmembers. {first.reason}")
    for name in first.evidence:
        if name != "count" and len(first.evidence[name]) <= _LONGEST_TABLE:
            print(as_text_table(first.evidence[name]))
    print(as_text_table(next(iter(overview.Overview(layered).share_tables().values()))))
    print(first.message if asked == 1 else f"{len(results)} of {asked} cubes were unmixed, each into its own folder.")
    print(overview.verdict_of(layered))
    print(f"The maps and spectra are in {out}. Open {out / 'report.html'} in a browser.")

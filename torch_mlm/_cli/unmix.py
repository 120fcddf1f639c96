"""`torch-mlm unmix`."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .._ranks import RankError
from .._result import Result
from .._run.run import run as run_job
from .._settings import Settings
from .._store import UNFINISHED
from .config import read_config
from .text import print_table


def run(options: dict[str, Any]) -> int:
    processes = options.pop("processes", 1)
    config = read_config(Path(options.pop("config")).expanduser()) if "config" in options else {}
    listed = config.pop("cube", [])
    cubes = options.pop("cube", None) or (listed if isinstance(listed, list) else [listed])
    if not cubes:
        raise ValueError("No cube was named. Give its path, here or as 'cube' in the config.")
    config.setdefault("out", f"{Path(cubes[0]).stem}_unmixed")
    settings = Settings(**config | options)
    _launch(processes)
    try:
        results = run_job(cubes, settings, many=len(cubes) > 1)
        leading = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
    except (KeyboardInterrupt, RankError, OSError) as error:
        if isinstance(error, FileExistsError) or not (Path(settings.out).expanduser() / UNFINISHED).is_dir():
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


def _launch(processes: int) -> None:
    """Lightning starts this command again for each further process, and joins them in a process group."""
    if processes < 1:
        raise ValueError(f"--processes is {processes}. It must be 1 or more.")
    if processes > 1:
        from lightning_fabric import Fabric

        logging.getLogger("lightning_fabric.utilities").setLevel(logging.WARNING)
        Fabric(accelerator="cpu", strategy="ddp", devices=processes).launch()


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
    print(f"{len(first.names)} endmembers: {', '.join(first.names)}. {first.reason}")
    for name in first.evidence.keys() - {"count"}:
        print_table(first.evidence[name])
    print(first.message)
    if asked == 1:
        print(f"The maps and spectra are in {out}. Open {out / 'report.html'} in a browser.")
    else:
        print(f"{len(results)} of {asked} cubes were unmixed. Each has a folder in {out}, with a report.html.")

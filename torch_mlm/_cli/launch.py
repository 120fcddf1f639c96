"""`--processes`: this command again, once for each further process on this machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch
import torch.distributed as dist

from .._common.errors import InputError

_MEETING = "TORCH_MLM_MEETING"  # Tells a further process the folder in which it meets the others.
_POLL_SECONDS = 0.05
_EXIT_SECONDS = 30  # How long the other processes get to end by themselves, once the result is written.


@contextmanager
def processes(count: int, arguments: list[str]) -> Iterator[None]:
    """They meet through a file, and so need no free port and ignore what a scheduler has put in the environment."""
    if count < 1:
        raise InputError(f"--processes is {count}. It must be 1 or more.")
    if _MEETING in os.environ:  # This is one of the further processes.
        folder = Path(os.environ[_MEETING])
        rank = int(os.environ["RANK"])
        _sign_of(folder, rank).touch()
        _join(folder, rank, count)
        yield
    elif count == 1 or _is_under_torchrun():
        yield
    else:
        with _leading(count, arguments):
            yield


def _is_under_torchrun() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ


@contextmanager
def _leading(count: int, arguments: list[str]) -> Iterator[None]:
    """Start the further processes, join them as rank 0, and leave none of them behind."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        others = {rank: _start(folder, rank, arguments) for rank in range(1, count)}
        try:
            _wait_for(others, folder)
            _join(folder, 0, count)
            yield
            for other in others.values():
                with suppress(subprocess.TimeoutExpired):
                    other.wait(_EXIT_SECONDS)
        finally:
            for other in others.values():
                other.kill()
                other.wait()


def _start(folder: Path, rank: int, arguments: list[str]) -> subprocess.Popen[bytes]:
    variables = {_MEETING: str(folder), "RANK": str(rank), "LOCAL_RANK": str(rank)}
    return subprocess.Popen([sys.executable, "-m", "torch_mlm", *arguments], env=os.environ | variables)


def _sign_of(folder: Path, rank: int) -> Path:
    """The file by which a further process says that it has started."""
    return folder / str(rank)


def _wait_for(others: dict[int, subprocess.Popen[bytes]], folder: Path) -> None:
    """Joining would wait for half an hour on a process that has died."""
    while not all(_sign_of(folder, rank).exists() for rank in others):
        if any(other.poll() is not None for other in others.values()):
            raise OSError("A further process ended before it could join the run. Run without --processes.")
        time.sleep(_POLL_SECONDS)


def _join(folder: Path, rank: int, size: int) -> None:
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // size))
    dist.init_process_group("gloo", store=dist.FileStore(str(folder / "store"), size), rank=rank, world_size=size)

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

_MEETING = "TORCH_MLM_MEETING"  # Tells a further process the folder in which it meets the others.


def _join(folder: Path, rank: int, size: int) -> None:
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // size))
    dist.init_process_group("gloo", store=dist.FileStore(str(folder / "store"), size), rank=rank, world_size=size)


@contextmanager
def processes(count: int, arguments: list[str]) -> Iterator[None]:
    """They meet through a file, and so need no free port and ignore what a scheduler has put in the environment."""
    if count < 1:
        raise ValueError(f"--processes is {count}. It must be 1 or more.")
    if _MEETING in os.environ:
        (Path(os.environ[_MEETING]) / os.environ["RANK"]).touch()
        _join(Path(os.environ[_MEETING]), int(os.environ["RANK"]), count)
    if count == 1 or _MEETING in os.environ or (int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ):
        yield
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        command = [sys.executable, "-m", "torch_mlm", *arguments]
        others = {
            rank: subprocess.Popen(
                command, env=os.environ | {_MEETING: folder, "RANK": str(rank), "LOCAL_RANK": str(rank)}
            )
            for rank in range(1, count)
        }
        try:
            while not all(Path(folder, str(rank)).exists() for rank in others):
                if any(other.poll() is not None for other in others.values()):
                    raise OSError("A further process ended before it could join the run. Run without --processes.")
                time.sleep(0.05)
            _join(Path(folder), 0, count)
            yield
            for other in others.values():
                with suppress(subprocess.TimeoutExpired):
                    other.wait(30)
        finally:
            for other in others.values():
                other.kill()
                other.wait()

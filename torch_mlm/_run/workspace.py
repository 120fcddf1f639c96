"""Where a run keeps its arrays and its progress: a folder that survives a crash, or memory."""

import math
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from .._common.errors import InputError
from .._common.files import FilePath, as_path, writable, write_bytes
from .._io.raw import RawArray
from .._results import store
from .._results.archive import Content, plain, read_json, write_json
from .._results.store import RunSummary

# Files of unfinished/ that hold work: the fitted method, and the paper's solver's last checkpoint.
FITTED = "fitted.npz"
DESCENT = "descent.npz"
_JOB = "job.json"


class CannotResume(InputError):
    """The folder's run cannot be finished by this one."""


class MemoryArray:
    """As a `RawArray`, in memory."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.values = np.zeros(shape, dtype)

    def __getitem__(self, cut: slice) -> np.ndarray:
        return self.values[cut]

    def write(self, start: int, values: np.ndarray) -> None:
        self.values.reshape(-1)[start : start + values.size] = values.reshape(-1)


class Workspace:
    """`root` is the folder, or None for a run in memory. Its `unfinished/` holds all that resuming needs.

    Only the first rank calls `claim`, `agree` and `finish`.
    """

    def __init__(self, out: FilePath | None, resume: bool) -> None:
        self.root = None if out is None else as_path(out)
        self.new: set[tuple[str | None, str]] = set()  # The arrays that were not there, or not whole.
        self._resume = resume
        self._arrays: dict[tuple[str | None, str], Any] = {}
        self._done: dict[int, list[tuple[range, Content]]] = {}
        self._lock: Any = None
        self._created: list[Path] = []  # The folders that this run has made, the innermost first.
        self._is_fresh = False

    @property
    def _scratch(self) -> Path:
        assert self.root is not None
        return self.root / store.UNFINISHED

    def _ending(self) -> Path | None:
        """The file that a finished run wrote last."""
        assert self.root is not None
        endings = (self.root / store.MANIFEST, self.root / store.RUN_SUMMARY)
        return next((path for path in endings if path.is_file()), None)

    def claim(self) -> None:
        """Take the folder, before any work."""
        if self.root is None or (self._resume and self._ending()):
            return
        if not (self._resume and self._scratch.is_dir()):
            store.refuse_occupied(self.root)
        missing = _missing_folders(self.root)
        with writable(self.root):
            self._scratch.mkdir(parents=True, exist_ok=True)
            self._lock = filelock.FileLock(self._scratch / "lock")
            with suppress(filelock.Timeout):
                self._lock.acquire(timeout=0)
        if not self._lock.is_locked:
            raise FileExistsError(f"Another run is writing to {self.root}. Wait for it, or choose another folder.")
        self._created = missing
        self._is_fresh = not (self._scratch / _JOB).exists()

    def agree(self, job: Content | None) -> Content | None:
        """Record what the run is, or check that it is the recorded one. Returns the ending of a finished run."""
        if self.root is None:
            return None
        if ending := self._ending():
            ended = read_json(ending)
            self._require_same(job, ended.get("job") or {})
            return ended
        if (self._scratch / _JOB).exists():
            self._require_same(job, read_json(self._scratch / _JOB))
        else:
            write_json(self._scratch / _JOB, job)
        return None

    def _require_same(self, job: Any, before: Content) -> None:
        job = plain(job)
        changed = [key for key in job | before if job.get(key) != before.get(key)]
        if changed:
            raise CannotResume(
                f"{self.root} holds a run with a different {', '.join(changed[:4])}. Resume with the same input and "
                "settings, or choose another folder."
            )

    def keep(self, name: str, content: bytes) -> None:
        if self.root is not None:
            write_bytes(self._scratch / name, content)

    def fetch(self, name: str) -> bytes | None:
        """What an interrupted run has kept."""
        if self.root is None or not (self._scratch / name).exists():
            return None
        return (self._scratch / name).read_bytes()

    def array(self, folder: str | None, name: str, image: tuple[int, ...], tail: tuple[int, ...], dtype: str) -> Any:
        """An array of shape image + tail, to be sliced by pixel. It lies in a result's folder, or is private."""
        if (folder, name) not in self._arrays:
            self._arrays[folder, name] = self._open_array(folder, name, image, tail, np.dtype(dtype))
        return self._arrays[folder, name]

    def _open_array(
        self, folder: str | None, name: str, image: tuple[int, ...], tail: tuple[int, ...], dtype: np.dtype
    ) -> Any:
        by_pixel: Any = (math.prod(image), *tail)
        if self.root is None:
            return MemoryArray(by_pixel, dtype)
        home = self._scratch if folder is None else self.root / folder
        home.mkdir(exist_ok=True)
        file, is_new = RawArray.create(home / f"{name}.npy", (*image, *tail), dtype)
        if is_new:
            self.new.add((folder, name))
        return RawArray(file.path, by_pixel, file.dtype, file.offset)

    def mark(self, cube: int, rows: range, found: Content) -> None:
        """These rows of the cube with this number are in the arrays."""
        if self.root is None:
            self._done.setdefault(cube, []).append((rows, found))
        else:
            self._marks(cube).mkdir(exist_ok=True)
            write_json(self._marks(cube) / f"{rows.start}-{rows.stop}.json", found)

    def forget(self, cube: int) -> None:
        """None of its rows are."""
        if self.root is not None:
            shutil.rmtree(self._marks(cube), ignore_errors=True)

    def done(self, cube: int) -> list[tuple[range, Content]]:
        """What was marked, from the top of the image."""
        if self.root is None:
            return sorted(self._done.get(cube, []), key=lambda mark: mark[0].start)
        marks = []
        for path in self._marks(cube).glob("[0-9]*.json"):
            start, stop = path.stem.split("-")
            marks.append((range(int(start), int(stop)), read_json(path)))
        return sorted(marks, key=lambda mark: mark[0].start)

    def _marks(self, cube: int) -> Path:
        return self._scratch / f"done-{cube}"

    def finish(self, summary: RunSummary | None) -> None:
        """A run on several cubes ends with their `summary`. A single result has ended with its own manifest."""
        if self.root is None:
            return
        if summary is not None:
            write_json(self.root / store.RUN_SUMMARY, summary)
        self.release()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def make_folder(self, folder: Path) -> None:
        """Such as one for logs, which goes again if the run is refused."""
        self._created = _missing_folders(folder) + self._created
        with writable(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def discard_if_unused(self) -> None:
        """After an error: whatever was learned or mapped stays. Otherwise nothing does."""
        self.release()
        if self.root is None or not self._is_fresh:
            return
        if (self._scratch / FITTED).exists() or (self._scratch / DESCENT).exists():
            return
        shutil.rmtree(self._scratch, ignore_errors=True)
        for folder in self._created:
            if folder != self.root:
                for log in folder.glob("version_*"):
                    shutil.rmtree(log, ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()


def _missing_folders(folder: Path) -> list[Path]:
    return [path for path in (folder, *folder.parents) if not path.exists()]

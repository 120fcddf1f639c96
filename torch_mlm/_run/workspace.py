"""Where a run keeps its arrays and its progress: a folder that survives a crash, or memory."""

import math
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from .. import _store
from .._io.raw import RawArray
from .._paths import as_path

_SUMMARY = "run.json"  # Ends a run on several cubes, as the manifest ends a run on one.


class MemoryArray:
    """As a `RawArray`, in memory."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.values = np.zeros(shape, dtype)

    def __getitem__(self, cut: slice) -> np.ndarray:
        return self.values[cut]

    def write(self, start: int, values: np.ndarray) -> None:
        self.values.reshape(-1)[start : start + values.size] = values.reshape(-1)


class Workspace:
    """`claim`, `finish` and `discard_if_unused` are rank 0's. A folder's `unfinished/` holds all that resuming
    needs."""

    def __init__(self, out: Any, resume: bool) -> None:
        self.root, self._resume = None if out is None else as_path(out), resume
        self._arrays: dict[tuple[str | None, str], Any] = {}
        self._done: dict[int, list[tuple[range, dict[str, Any]]]] = {}
        self._lock: Any = None
        self._created: list[Path] = []
        self._fresh = False
        self.new: set[tuple[str | None, str]] = set()  # The arrays that were not there, or not whole.

    @property
    def _scratch(self) -> Path:
        assert self.root is not None
        return self.root / _store.UNFINISHED

    def _ending(self) -> Path | None:
        assert self.root is not None
        return next((self.root / name for name in (_store.MANIFEST, _SUMMARY) if (self.root / name).is_file()), None)

    def claim(self) -> None:
        """Take the folder, before any work."""
        if self.root is None:
            return
        if self._resume and self._ending():
            return
        if not (self._resume and self._scratch.is_dir()):
            _store.refuse_occupied(self.root)
        missing = [folder for folder in (self.root, *self.root.parents) if not folder.exists()]
        with _store.writable(self.root):
            self._scratch.mkdir(parents=True, exist_ok=True)
            self._lock = filelock.FileLock(self._scratch / "lock")
            with suppress(filelock.Timeout):
                self._lock.acquire(timeout=0)
        if not self._lock.is_locked:
            raise FileExistsError(f"Another run is writing to {self.root}. Wait for it, or choose another folder.")
        self._created, self._fresh = missing, not (self._scratch / "job.json").exists()

    def agree(self, job: dict[str, Any]) -> dict[str, Any] | None:
        """Record what the run is, or check that it is the recorded one. Returns the ending of a finished run."""
        if self.root is None:
            return None
        ending, job = self._ending(), _store.plain(job)
        ended = _store.read_json(ending) if ending else None
        before = ended.get("job") or {} if ended else self.recall("job")
        if before is None:
            self.remember("job", job)
        elif changed := [key for key in job | before if job.get(key) != before.get(key)]:
            raise ValueError(
                f"{self.root} holds a run with a different {', '.join(changed[:4])}. Resume with the same input and "
                "settings, or choose another folder."
            )
        return ended

    def remember(self, name: str, content: Any) -> None:
        if self.root is not None:
            _store.write_json(self._scratch / f"{name}.json", content)

    def recall(self, name: str) -> Any:
        if self.root is None or not (path := self._scratch / f"{name}.json").exists():
            return None
        return _store.read_json(path)

    def array(self, folder: str | None, name: str, image: tuple[int, ...], tail: tuple[int, ...], dtype: str) -> Any:
        """An array of shape image + tail in a result's folder, or a private one, to be sliced by pixel."""
        if (folder, name) not in self._arrays:
            flat: Any = (math.prod(image), *tail)
            if self.root is None:
                array: Any = MemoryArray(flat, np.dtype(dtype))
            else:
                home = self._scratch if folder is None else self.root / folder
                home.mkdir(exist_ok=True)
                file, is_new = RawArray.create(home / f"{name}.npy", (*image, *tail), np.dtype(dtype))
                self.new |= {(folder, name)} if is_new else set()
                array = RawArray(file.path, flat, file.dtype, file.offset)
            self._arrays[folder, name] = array
        return self._arrays[folder, name]

    def mark(self, cube: int, rows: range, found: dict[str, Any]) -> None:
        """These rows are in the arrays."""
        if self.root is None:
            self._done.setdefault(cube, []).append((rows, found))
        else:
            (self._scratch / f"done-{cube}").mkdir(exist_ok=True)
            self.remember(f"done-{cube}/{rows.start}-{rows.stop}", found)

    def forget(self, cube: int) -> None:
        """None of its rows are."""
        if self.root is not None:
            shutil.rmtree(self._scratch / f"done-{cube}", ignore_errors=True)

    def done(self, cube: int) -> list[tuple[range, dict[str, Any]]]:
        if self.root is None:
            return self._done.get(cube, [])
        marks = (self._scratch / f"done-{cube}").glob("[0-9]*.json")
        found = [(range(*map(int, mark.stem.split("-"))), _store.read_json(mark)) for mark in marks]
        return sorted(found, key=lambda pair: pair[0].start)

    def finish(self, summary: dict[str, Any] | None) -> None:
        if self.root is not None:
            if summary is not None:
                _store.write_json(self.root / _SUMMARY, summary)
            self.release()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def make_folder(self, folder: Path) -> None:
        """Such as one for logs, which goes again if the run is refused."""
        self._created[:0] = [path for path in (folder, *folder.parents) if not path.exists()]
        with _store.writable(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def discard_if_unused(self) -> None:
        """After an error: whatever was learned or mapped stays. Otherwise nothing does."""
        self.release()
        if (
            self.root is None
            or not self._fresh
            or any((self._scratch / f"{n}.json").exists() for n in ("learned", "descent"))
        ):
            return
        shutil.rmtree(self._scratch, ignore_errors=True)
        for folder in self._created:
            for log in folder.glob("version_*") if folder != self.root else ():
                shutil.rmtree(log, ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()

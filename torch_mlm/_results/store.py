"""A saved result: .npy arrays, and a manifest that is written last. docs/formats.md describes the format."""

from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from .._common.errors import InputError
from .._common.files import sync
from .._common.remarks import listed
from .archive import Content, read_json, write_json
from .data import AXES, ResultData
from .manifest import Manifest
from .migrations import RESULT, with_remarks
from .privacy import from_folder

MANIFEST = "manifest.json"
RUN_SUMMARY = "run.json"  # It ends a run on several cubes, as the manifest ends a run on one.
UNFINISHED = "unfinished"  # The folder that holds what an interrupted run needs to resume.

# The keys of a manifest's open parts that every release has written, and that a result cannot do without.
_NEEDED_KEYS = {
    "arrays": ("endmembers", "abundances", "probability", "rmse", "bands_used", "preview", "composite"),
    "settings": ("confidence", "format"),
    "versions": ("torch_mlm",),
}
_LARGEST_PRIVATE_MAP = 1 << 32  # bytes. The system may refuse a larger one as too much memory.


@dataclass
class RunSummary:
    results: list[str]  # the names of their folders
    failed: dict[str, str] = field(default_factory=dict)  # the errors of the other cubes, by their numbers
    job: Content | None = None


def refuse_occupied(folder: Path) -> None:
    if (folder / UNFINISHED).is_dir() and not (folder / MANIFEST).exists():
        raise FileExistsError(f"{folder} holds an unfinished run. Finish it with --resume, or choose another folder.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists and is not an empty folder. Choose another: nothing is overwritten.")


def write_manifest(folder: Path, manifest: Manifest, shapes: dict[str, tuple[int, ...]]) -> None:
    """It is written when all else is on the disk, so a folder that has one is whole."""
    for file in folder.rglob("*"):
        sync(file)
    write_json(folder / MANIFEST, RESULT.stamp(manifest.content() | {"arrays": shapes}))


def read_result(folder: Path) -> ResultData:
    """The maps are memory-mapped."""
    path = folder / MANIFEST
    if not path.is_file():
        raise _why_no_manifest(folder)
    content = read_json(path)
    if not RESULT.is_of(content):
        raise InputError(f"{path} is not the manifest of a torch_mlm result.")
    try:
        manifest = Manifest.read(with_remarks(RESULT.migrate(content, str(folder))))
        arrays = {name: open_array(folder, Path(name).name, shape) for name, shape in content["arrays"].items()}
    except (msgspec.ValidationError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is incomplete ({error!s:.200}). Restore it, or run again.") from None
    if lacking := [f"{part}.{key}" for part, keys in _NEEDED_KEYS.items() for key in keys if key not in content[part]]:
        raise InputError(f"{path} is incomplete: it lacks {listed(lacking)}. Restore it, or run again.")
    small = {name: np.array(array) for name, array in arrays.items() if "..." not in AXES.get(name, ["..."])}
    return ResultData(arrays | small, from_folder(manifest, folder))


def _why_no_manifest(folder: Path) -> Exception:
    if (folder / UNFINISHED).is_dir() or (folder.parent / UNFINISHED).is_dir():
        return InputError(f"{folder} is an unfinished run. Repeat its command with --resume to finish it.")
    inside = next(folder.glob(f"*/{MANIFEST}"), None)
    fix = f"Name a folder such as {inside.parent}." if inside else "Name the folder that unmix or save wrote."
    return FileNotFoundError(f"{folder} holds no {MANIFEST}, so it is no finished result. {fix}")


def open_array(folder: Path, name: str, shape: list[int] | None = None) -> np.ndarray:
    """Memory-mapped. Writing to it never changes the file."""
    path = folder / f"{name}.npy"
    try:
        is_huge = path.stat().st_size >= _LARGEST_PRIVATE_MAP
        array = np.load(path, mmap_mode="r" if is_huge else "c", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it, or run again.") from None
    if shape is not None and list(array.shape) != shape:
        raise InputError(f"{path} has shape {array.shape}, but the manifest says {tuple(shape)}. Restore it.")
    return array


def read_run(folder: Path) -> RunSummary | None:
    """That of a run on several cubes, if this is the folder of one."""
    if not (folder / RUN_SUMMARY).is_file():
        return None
    try:
        run = msgspec.convert(read_json(folder / RUN_SUMMARY), RunSummary)
    except msgspec.ValidationError:
        run = None
    if not run or not run.results:
        raise InputError(f"{folder / RUN_SUMMARY} does not list a run's results. Name their folders one by one.")
    return RunSummary([Path(name).name for name in run.results], run.failed, run.job)

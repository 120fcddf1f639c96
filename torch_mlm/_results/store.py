"""A saved result: .npy arrays, and a manifest that is written last. docs/results.md describes the format."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError
from .._common.files import sync, write_bytes

FORMAT = "torch_mlm.result"
FORMAT_VERSION = 2
MANIFEST = "manifest.json"
RUN_SUMMARY = "run.json"  # It ends a run on several cubes, as the manifest ends a run on one.
UNFINISHED = "unfinished"  # The folder that holds what an interrupted run needs to resume.
UNMIXER = "unmixer"  # The array that holds the bytes of the result's unmixer.

_DEEPEST_JSON = 30
_LARGEST_PRIVATE_MAP = 1 << 32  # bytes. The system may refuse a larger one as too much memory.


def plain(value: Any) -> Any:
    """As strict JSON holds it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json.dumps(plain(content), indent=1).encode())


def read_json(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
        _check_depth(content, _DEEPEST_JSON)
        return content
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!s:.200}). Restore it, or run again into a new folder.") from None


def _check_depth(value: Any, levels: int) -> None:
    if not isinstance(value, dict | list):
        return
    if not levels:
        raise ValueError("it is nested too deeply")
    for item in value.values() if isinstance(value, dict) else value:
        _check_depth(item, levels - 1)


def refuse_occupied(folder: Path) -> None:
    if (folder / UNFINISHED).is_dir() and not (folder / MANIFEST).exists():
        raise FileExistsError(f"{folder} holds an unfinished run. Finish it with --resume, or choose another folder.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists and is not an empty folder. Choose another: nothing is overwritten.")


def write_manifest(folder: Path, content: dict[str, Any]) -> None:
    """It is written when all else is on the disk, so a folder that has one is whole."""
    for file in folder.rglob("*"):
        sync(file)
    write_json(folder / MANIFEST, {"format": FORMAT, "format_version": FORMAT_VERSION} | content)


def read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        _explain_missing_manifest(folder)
    manifest = read_json(folder / MANIFEST)
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{folder / MANIFEST} is not the manifest of a torch_mlm result.")
    if manifest.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {manifest.get('format_version')!s:.20}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_mlm."
        )
    return manifest


def _explain_missing_manifest(folder: Path) -> None:
    if (folder / UNFINISHED).is_dir() or (folder.parent / UNFINISHED).is_dir():
        raise InputError(f"{folder} is an unfinished run. Repeat its command with --resume to finish it.")
    inside = next(folder.glob(f"*/{MANIFEST}"), None)
    fix = f"Name a folder such as {inside.parent}." if inside else "Name the folder that unmix or save wrote."
    raise FileNotFoundError(f"{folder} holds no {MANIFEST}, so it is no finished result. {fix}")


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

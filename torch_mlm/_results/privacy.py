"""A result is made to be passed on, so its files tell neither where plots lie nor how its maker's folders are named."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .archive import Content, pack, unpack
from .data import UNMIXER_ARRAY, ResultData
from .manifest import Manifest

_NO_PATHS = ("variable", "classes")  # Settings that may start with a slash all the same.
_OUTSIDE = "../"  # So begins the path from a result's folder to any of its inputs.


def for_folder(result: ResultData, folder: Path) -> ResultData:
    """As it is stored there. Its settings name their files from that folder, and its words name them alone."""
    manifest = result.manifest
    home = os.path.realpath(folder)

    @cache
    def from_home(parent: str) -> str:
        """With or without following links, whichever names fewer folders."""
        try:
            ways = [Path(os.path.relpath(spelling, home)) for spelling in (os.path.realpath(parent), parent)]
            return min(ways, key=lambda way: len(way.parts)).as_posix()
        except ValueError:  # It is on another drive.
            return ".."

    def relative(path: str) -> str:
        return f"{from_home(os.path.dirname(path))}/{os.path.basename(path)}" if os.path.isabs(path) else path

    source = manifest.inferred.source
    hide = hiding_folders([*_paths(manifest.settings), source or ""])
    manifest = replace(
        manifest,
        settings=_with_paths(manifest.settings, relative),
        inferred=replace(manifest.inferred, source=source and hide(source)),
        reason=hide(manifest.reason),
        verdict=hide(manifest.verdict),
        remarks=[replace(remark, text=hide(remark.text)) for remark in manifest.remarks],
    )
    return ResultData(result.arrays | _private_arrays(result.arrays, hide), manifest, result.own_model)


def from_folder(manifest: Manifest, folder: Path) -> Manifest:
    """As it was read there, with whole paths in its settings."""
    home = os.path.realpath(folder)

    def absolute(path: str) -> str:
        return os.path.normpath(os.path.join(home, path)) if path.startswith(_OUTSIDE) else path

    return replace(manifest, settings=_with_paths(manifest.settings, absolute))


def with_bare_names(settings: Content) -> Content:
    """For a reader, who has no use for the way to a file."""

    def bare(path: str) -> str:
        return os.path.basename(path) if os.path.isabs(path) or path.startswith(_OUTSIDE) else path

    return _with_paths(settings, bare)


def hiding_folders(paths: Iterable[str]) -> Callable[[str], str]:
    """A function that takes the folders of these files out of a text."""
    parents = {os.path.dirname(path) for path in paths if os.path.isabs(path)}
    parents |= set(map(os.path.realpath, parents))
    longest_first = sorted((parent for parent in parents if os.path.basename(parent)), key=len, reverse=True)
    return partial(_without, [parent + os.sep for parent in longest_first])


def _without(parts: list[str], text: str) -> str:
    for part in parts:
        text = text.replace(part, "")
    return text


def _paths(settings: Content) -> list[str]:
    """Or any other text that a setting holds."""
    values = [value for name, value in settings.items() if name not in _NO_PATHS]
    items = (item for value in values for item in (value if isinstance(value, list) else [value]))
    return [item for item in items if isinstance(item, str)]


def _with_paths(settings: Content, change: Callable[[str], str]) -> Content:
    return {name: value if name in _NO_PATHS else _in_texts(value, change) for name, value in settings.items()}


def _private_arrays(arrays: dict[str, np.ndarray], hide: Callable[[str], str]) -> dict[str, np.ndarray]:
    """Those that must change. Release 0.3 kept the plots' positions in them."""
    changed = {}
    if "given_calibration" in arrays:
        calibration = json.loads(str(arrays["given_calibration"]))
        if _forget_positions(calibration):
            changed["given_calibration"] = np.array(json.dumps(calibration))
    if UNMIXER_ARRAY in arrays:
        unmixer = unpack(arrays[UNMIXER_ARRAY].tobytes())
        account = _in_texts(unmixer["account"], hide)
        if _forget_positions(unmixer.get("calibration") or {}) or account != unmixer["account"]:
            changed[UNMIXER_ARRAY] = np.frombuffer(pack(unmixer | {"account": account}), np.uint8)
    return changed


def _forget_positions(calibration: Content) -> bool:
    """Returns whether it had any."""
    return (calibration.get("plots") or {}).pop("positions", None) is not None


def _in_texts(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _in_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_in_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value

"""Settings from a YAML file, or from the manifest of an earlier result."""

import difflib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from .._common.errors import InputError, reading
from .._common.files import as_path
from .._common.options import Option, options_of
from .._io.text import decode
from .._results.archive import read_json
from .._results.migrations import RESULT
from .._run.settings import Settings

_KEYS = {name: option for name, option in options_of(Settings).items() if option.has_flag}
_KEYS["cube"] = replace(_KEYS["endmembers"], name="cube")
_NOTHING = ("", "~", "null", "none")
_MANIFEST_HEAD = 100  # A manifest names its format within so many characters.


def read_config(path: Path) -> dict[str, Any]:
    """Paths in it are relative to the file."""
    settings = {}
    for key, value in _entries(path):
        name = _setting_of(key, path)
        if name in settings:
            raise InputError(f"{path} sets {name} twice. Keep one.")
        try:
            settings[name] = _convert(_KEYS[name], value, path.parent)
        except (ValueError, AttributeError):
            raise InputError(f"{path}: {name} cannot be {value!r:.60}. Write {_KEYS[name].wanted}.") from None
    return {name: value for name, value in settings.items() if value is not None}


def _setting_of(key: str, path: Path) -> str:
    name = key.strip().lower().replace("-", "_")
    if name in _KEYS:
        return name
    near = difflib.get_close_matches(name, _KEYS, 1)
    advice = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(_KEYS)}."
    raise InputError(f"{path} has the unknown key {key!r:.60}. {advice}")


def _entries(path: Path) -> list[tuple[str, Any]]:
    """Values stay text, to be read as flags are: YAML's own guesses make 1e-3 a word and 10:20 the number 620."""
    with reading(path):
        text = decode(path)
        if f'"{RESULT.name}"' in text[:_MANIFEST_HEAD]:
            text = json.dumps(read_json(path)["settings"], ensure_ascii=False)
    try:
        root = yaml.compose(text.expandtabs(2), yaml.BaseLoader)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. It must hold lines of the form 'key: value'.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold lines of the form 'key: value'.")
    return [(str(_text_or_list(key)), _text_or_list(value)) for key, value in root.value]


def _text_or_list(node: yaml.Node) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_text(item) for item in node.value]
    return _text(node)


def _text(node: yaml.Node) -> Any:
    """No setting is nested any deeper. An empty dict stands for whatever is, and `_convert` refuses it."""
    return node.value if isinstance(node, yaml.ScalarNode) else {}


def _convert(option: Option, value: Any, folder: Path) -> object:
    if isinstance(value, list):
        return _convert_list(option, value, folder)
    text = value.strip()
    if text.lower() in _NOTHING:
        return None
    if tuple in option.kinds:
        return _convert_list(option, text.strip("()").replace(",", " ").split(), folder)
    return folder / as_path(text) if os.PathLike in option.kinds else option.parse(text)


def _convert_list(option: Option, items: list[str], folder: Path) -> object:
    if option.repeats:
        return [folder / as_path(item.strip()) for item in items]
    if tuple in option.kinds or option.name == "wavelengths":
        return [float(item.strip()) for item in items]
    if option.name == "bands":
        return ",".join(item.strip() for item in items)
    if option.name == "classes":
        return [item.strip() for item in items]
    raise ValueError("it takes one value")

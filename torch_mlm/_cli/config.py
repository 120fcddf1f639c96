"""Settings from a YAML file, or from the manifest of an earlier result."""

import difflib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from .._common.errors import InputError, reading
from .._common.files import as_path
from .._io.text import decode
from .._results.store import FORMAT, read_json
from .._run.settings import LIBRARIES, Settings

# What reads each key's text, as for its flag.
_KINDS: dict[str, Any] = {item.name: item.metadata["kind"] for item in fields(Settings) if item.metadata["kind"]}
_KINDS["cube"] = "path"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOTHING = ("", "~", "null", "none")
_HOW_TO_WRITE = {
    bool: "Write true or false.",
    int: "Write a whole number.",
    float: "Write a number such as 0.5.",
}
_MANIFEST_HEAD = 100  # A manifest names its format within so many characters.


def read_config(path: Path) -> dict[str, Any]:
    """Paths in it are relative to the file."""
    settings = {}
    for key, value in _entries(path):
        name = _setting_of(key, path)
        if name in settings:
            raise InputError(f"{path} sets {name} twice. Keep one.")
        try:
            settings[name] = _convert(name, value, path.parent)
        except (ValueError, KeyError, TypeError, AttributeError):
            advice = _HOW_TO_WRITE.get(_KINDS[name], "See torch-mlm unmix --help.")
            raise InputError(f"{path}: {name} cannot be {value!r:.60}. {advice}") from None
    return {name: value for name, value in settings.items() if value is not None}


def _setting_of(key: str, path: Path) -> str:
    name = key.strip().lower().replace("-", "_")
    if name in _KINDS:
        return name
    near = difflib.get_close_matches(name, _KINDS, 1)
    advice = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(_KINDS)}."
    raise InputError(f"{path} has the unknown key {key!r:.60}. {advice}")


def _entries(path: Path) -> list[tuple[str, Any]]:
    """Values stay text, to be read as flags are: YAML's own guesses make 1e-3 a word and 10:20 the number 620."""
    with reading(path):
        text = decode(path)
        if f'"{FORMAT}"' in text[:_MANIFEST_HEAD]:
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


def _convert(name: str, value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return _convert_list(name, value, folder)
    kind = _KINDS[name]
    text = value.strip()
    if text.lower() in _NOTHING:
        return None
    if name == "hapke":
        return [float(angle) for angle in text.strip("()").replace(",", " ").split()]
    if kind == "path":
        return folder / as_path(text)
    if kind is bool:
        return _TRUTH[text.lower()]
    if isinstance(kind, tuple):
        return text.lower()
    return kind(text)


def _convert_list(name: str, items: list[str], folder: Path) -> Any:
    if name in ("hapke", "wavelengths"):
        return [float(item) for item in items]
    if name == "bands":
        return ",".join(items)
    if name == "classes":
        return [item.strip() for item in items]
    if name in ("cube", *LIBRARIES):
        return [folder / as_path(item) for item in items]
    raise TypeError

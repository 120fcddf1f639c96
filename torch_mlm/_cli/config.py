"""Settings from a YAML file, or from the manifest of an earlier result."""

import difflib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from .._io.errors import reading
from .._io.text import decode
from .._paths import as_path
from .._settings import LIBRARIES, Settings
from .._store import FORMAT, read_json

_KINDS: dict[str, Any] = {item.name: item.metadata["kind"] for item in fields(Settings) if item.metadata["kind"]}
_KINDS["cube"] = "path"
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NOTHING = ("", "~", "null", "none")


def read_config(path: Path) -> dict[str, Any]:
    """Paths in it are relative to the file."""
    with reading(path):
        text = decode(path)
    settings = {}
    for key, value in _entries(path, text):
        name = key.strip().lower().replace("-", "_")
        if name not in _KINDS:
            near = difflib.get_close_matches(name, _KINDS, 1)
            advice = f"Did you mean {near[0]!r}?" if near else f"The keys are {', '.join(_KINDS)}."
            raise ValueError(f"{path} has the unknown key {key!r:.60}. {advice}")
        if name in settings:
            raise ValueError(f"{path} sets {name} twice. Keep one.")
        try:
            settings[name] = _convert(name, value, path.parent)
        except (ValueError, KeyError, TypeError, AttributeError):
            wanted = {bool: "true or false", int: "a whole number", float: "a number such as 0.5"}
            advice = f"Write {wanted[_KINDS[name]]}." if _KINDS[name] in wanted else "See torch-mlm unmix --help."
            raise ValueError(f"{path}: {name} cannot be {value!r:.60}. {advice}") from None
    return {name: value for name, value in settings.items() if value is not None}


def _entries(path: Path, text: str) -> list[tuple[str, Any]]:
    """Values stay text, to be read as flags are: YAML's own guesses make 1e-3 a word and 10:20 the number 620."""
    if f'"{FORMAT}"' in text[:100]:
        with reading(path):
            text = json.dumps(read_json(path)["settings"], ensure_ascii=False)
    try:
        root = yaml.compose(text.expandtabs(2), yaml.BaseLoader)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply. It must hold lines of the form 'key: value'.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form 'key: value'.")

    def plain(node: yaml.Node) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return [item.value if isinstance(item, yaml.ScalarNode) else {} for item in node.value]
        return node.value if isinstance(node, yaml.ScalarNode) else {}

    return [(str(plain(key)), plain(value)) for key, value in (root.value if root else [])]


def _convert(name: str, value: Any, folder: Path) -> Any:
    kind = _KINDS[name]
    if isinstance(value, list):
        if name in ("hapke", "wavelengths"):
            return [float(item) for item in value]
        if name == "bands":
            return ",".join(value)
        if name == "classes":
            return [item.strip() for item in value]
        if name in ("cube", *LIBRARIES):
            return [folder / as_path(item) for item in value]
    if not isinstance(value, str):
        raise TypeError
    if (value := value.strip()).lower() in _NOTHING:
        return None
    if name == "hapke":
        return [float(item) for item in value.strip("()").replace(",", " ").split()]
    if kind == "path":
        return folder / as_path(value)
    if isinstance(kind, tuple):
        return value.lower()
    return _FLAGS[value.lower()] if kind is bool else kind(value)

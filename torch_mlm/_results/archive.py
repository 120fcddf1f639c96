"""Plain data as JSON, and with tensors and arrays in it as the bytes of an .npz file, which holds no pickle."""

import io
import json
import math
from dataclasses import is_dataclass
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._common.errors import InputError
from .._common.files import write_bytes

Content = dict[str, Any]  # What a file holds, before it is given its types.

_DEEPEST_JSON = 30
_CONTENT = "content"  # The member that holds the JSON, in which {"$tensor": "3"} stands for the member "3".


def plain(value: Any) -> Any:
    """As strict JSON holds it."""
    if isinstance(value, Enum):
        return value.value
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: object) -> None:
    write_bytes(path, json.dumps(plain(content), indent=1).encode())


def read_json(path: Path) -> Any:
    try:
        content = json.loads(path.read_bytes())
        _check_depth(content, _DEEPEST_JSON)
        return content
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!s:.200}). Restore it, or run again into a new folder.") from None


def _check_depth(value: object, levels: int) -> None:
    if not isinstance(value, dict | list):
        return
    if not levels:
        raise ValueError("it is nested too deeply")
    for item in value.values() if isinstance(value, dict) else value:
        _check_depth(item, levels - 1)


def pack(content: object) -> bytes:
    arrays: Content = {}

    def refer_to(array: np.ndarray, kind: str) -> dict[str, str]:
        member = str(len(arrays))
        arrays[member] = array
        return {kind: member}

    def without_arrays(value: object) -> object:
        if isinstance(value, torch.Tensor):
            tensor = value.detach().cpu()
            has_numpy_type = tensor.dtype != torch.bfloat16
            return refer_to((tensor if has_numpy_type else tensor.float()).numpy(), "$tensor")
        if isinstance(value, np.ndarray):
            return refer_to(value, "$array")
        if isinstance(value, dict):
            return {str(key): without_arrays(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [without_arrays(item) for item in value]
        return plain(value)

    text = json.dumps(without_arrays(content))
    arrays[_CONTENT] = np.frombuffer(text.encode(), np.uint8)
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def unpack(data: bytes) -> Any:
    with np.load(io.BytesIO(data), allow_pickle=False) as members:

        def with_arrays(value: Content) -> object:
            if "$tensor" in value:
                return torch.from_numpy(members[value["$tensor"]])
            return members[value["$array"]] if "$array" in value else value

        return json.loads(members[_CONTENT].tobytes(), object_hook=with_arrays)

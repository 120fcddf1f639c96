"""Plain data with tensors and arrays in it, as the bytes of an .npz file, which holds no pickle."""

import io
import json
from typing import Any

import numpy as np
import torch

from .store import plain

_CONTENT = "content"  # The member that holds the JSON, in which {"$tensor": "3"} stands for the member "3".


def pack(content: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def refer_to(array: np.ndarray, kind: str) -> dict[str, str]:
        member = str(len(arrays))
        arrays[member] = array
        return {kind: member}

    def without_arrays(value: Any) -> Any:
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

        def with_arrays(value: dict[str, Any]) -> Any:
            if "$tensor" in value:
                return torch.from_numpy(members[value["$tensor"]])
            return members[value["$array"]] if "$array" in value else value

        return json.loads(members[_CONTENT].tobytes(), object_hook=with_arrays)

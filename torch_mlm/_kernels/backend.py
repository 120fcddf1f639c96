"""Whether the kernels or plain torch do the work, and how tensors reach a kernel."""

import os

import numpy as np
import torch
from torch import Tensor


def chosen_back_end() -> tuple[str, str | None]:
    """From TORCH_MLM_BACKEND: "fused" or "torch", and the default device of `unmix` if one follows a colon."""
    name, _, device = (os.environ.get("TORCH_MLM_BACKEND") or "fused").partition(":")
    if name not in ("fused", "torch"):
        raise ValueError(f"TORCH_MLM_BACKEND is {name!r:.40}. Set it to fused, torch, or torch:DEVICE.")
    return name, device or None


def can_fuse(*tensors: Tensor) -> bool:
    """Whether the CPU kernels are to work on these tensors."""
    name, _ = chosen_back_end()
    suitable = all(t.device.type == "cpu" and t.dtype in (torch.float32, torch.float64) for t in tensors)
    return name == "fused" and suitable


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-ordered view where there is one, else a copy."""
    return tensor.detach().contiguous().numpy()

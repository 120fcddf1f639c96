"""How kernels are compiled, cached and spread over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

# No "nnan" or "ninf": kernels use infinite bounds, and reject a step by its NaN loss.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an entry point on first use, and keep the machine code between runs."""
    try:
        return numba.njit(cache=True, **(_OPTIONS | options))(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**(_OPTIONS | options))(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call. It cannot allocate, and so pays for no atomic reference counts."""
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS | bare)(function)


def can_fuse(*tensors: Tensor) -> bool:
    """Whether the CPU kernels can work on these tensors."""
    return all(t.device.type == "cpu" and t.dtype in (torch.float32, torch.float64) for t in tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-ordered view where there is one, else a copy."""
    return tensor.detach().contiguous().numpy()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="torch_mlm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_threads(work: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """Call `work(start, stop)` on shares of `range(count)`, cut at multiples of `grain`, on torch's thread count.

    Python threads, not numba's: these survive a fork, and load no second OpenMP runtime beside torch's.
    """
    grains = -(-count // grain)
    shares = max(1, min(torch.get_num_threads(), grains))
    cuts = [min(count, grain * (grains * share // shares)) for share in range(shares + 1)]
    others = [_pool().submit(work, cuts[share], cuts[share + 1]) for share in range(1, shares)]
    try:
        return [work(cuts[0], cuts[1]), *(other.result() for other in others)]
    except BaseException:
        wait(others)
        raise

"""How kernels are compiled, cached and spread over threads."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

# No "nnan" or "ninf": kernels use infinite bounds, and reject a step by its NaN loss.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}


@cache
def _digest() -> str:
    """Of every file that a kernel can draw on. numba itself watches only the file of the kernel that is called."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an entry point on first use, and keep the machine code between runs."""
    function.__qualname__ += f"_{_digest()}"  # The cache's files are named after it.
    try:
        return numba.njit(cache=True, **(_OPTIONS | options))(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**(_OPTIONS | options))(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call. It cannot allocate, and so pays for no atomic reference counts."""
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS | bare)(function)


def chosen_back_end() -> tuple[str, str | None]:
    """From TORCH_MLM_BACKEND: "fused" or "torch", and the default device of `unmix` if one follows a colon."""
    name, _, device = (os.environ.get("TORCH_MLM_BACKEND") or "fused").partition(":")
    if name not in ("fused", "torch"):
        raise ValueError(f"TORCH_MLM_BACKEND is {name!r:.40}. Set it to fused, torch, or torch:DEVICE.")
    return name, device or None


def can_fuse(*tensors: Tensor) -> bool:
    """Whether the CPU kernels are to work on these tensors."""
    wanted = chosen_back_end()[0] == "fused"
    return wanted and all(t.device.type == "cpu" and t.dtype in (torch.float32, torch.float64) for t in tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """A C-ordered view where there is one, else a copy."""
    return tensor.detach().contiguous().numpy()


_LOCAL = threading.local()


def _threads() -> int:
    return getattr(_LOCAL, "threads", 0) or torch.get_num_threads()


@contextmanager
def serial_torch() -> Iterator[None]:
    """torch works on one thread, while the kernels keep all of them.

    For many small operations torch's threads gain nothing, and on a busy machine each operation waits for the slowest.
    """
    before, outer = torch.get_num_threads(), getattr(_LOCAL, "threads", 0)
    _LOCAL.threads = outer or before
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _LOCAL.threads = outer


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
    shares = max(1, min(_threads(), grains))
    cuts = [min(count, grain * (grains * share // shares)) for share in range(shares + 1)]
    others = [_pool().submit(work, cuts[share], cuts[share + 1]) for share in range(1, shares)]
    try:
        return [work(cuts[0], cuts[1]), *(other.result() for other in others)]
    except BaseException:
        wait(others)
        raise


def in_turns(work: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """Call `work(start, stop)` on each run of `grain`, on whichever thread is free. The results are in order.

    A slow thread holds up no other, and Ctrl-C waits for one run at most.
    """
    todo, results = list(range(0, count, grain))[::-1], {}

    def serve() -> None:
        try:
            while todo:
                try:
                    start = todo.pop()
                except IndexError:
                    return
                results[start] = work(start, min(start + grain, count))
        finally:
            todo.clear()

    others = [_pool().submit(serve) for _ in range(min(_threads(), len(todo)) - 1)]
    try:
        serve()
    finally:
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()
    return [results[start] for start in sorted(results)]


def for_each(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`work` of each item, in turns."""
    return in_turns(lambda i, _: work(items[i]), len(items), 1)

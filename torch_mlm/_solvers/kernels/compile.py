"""How kernels are compiled and cached. A `kernel` is called from Python, and a `helper` from compiled code."""

import contextlib
import hashlib
import logging
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from ..threads import interruptibly

_CACHE_LINE = 64  # bytes
_SHARED_WITH_KERNELS = ("descent.py", "steps.py", "walls.py")  # Their constants are compiled in.
_OPTIONS: dict[str, Any] = {
    # Kernels allocate nothing, so they need not count references to arrays, which takes an atomic operation for each.
    "_nrt": False,
    "error_model": "numpy",  # A division by zero gives infinity or NaN, and raises nothing.
    # Neither "nnan" nor "ninf": kernels use infinite bounds, and reject a step by its NaN loss.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}

helper = register_jitable(forceinline=True, **_OPTIONS)


class kernel:
    """Compiles a function when it is first called, and keeps the machine code between runs. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        function.__qualname__ += f"_{_digest()}"  # The cache's files are named after it.
        self._dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
        self._ready: set[np.dtype | None] = set()
        with contextlib.suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
            self._dispatcher.enable_caching()

    @property
    def folder(self) -> str | None:
        """Where its machine code is kept."""
        return self._dispatcher.stats.cache_path

    def __call__(self, *arguments: Any) -> Any:
        precision = getattr(arguments[0], "dtype", None)  # Nothing else differs between the calls of one kernel.
        if precision not in self._ready:
            interruptibly(lambda: self._prepare(tuple(map(numba.typeof, arguments))))
            self._ready.add(precision)
        return self._dispatcher(*arguments)

    def _prepare(self, signature: tuple[Any, ...]) -> None:
        with event.install_listener("numba:compile", _Announcer()):
            try:
                self._dispatcher.compile(signature)
            except Exception:  # A damaged file can raise anything. Any other fault is raised again below.
                self._dispatcher.recompile()  # It empties the cache.
                self._dispatcher.compile(signature)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line. A vector that straddles two takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        _announce()

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def _announce() -> None:
    """Say why the run is slow, once in a process. Unless the program has set up logging, this goes to stderr."""
    logging.getLogger("torch_mlm").warning(
        "torch_mlm is compiling kernels for this machine. They are kept, so later runs start sooner."
    )


@cache
def _digest() -> str:
    """Of every file that a kernel draws on. numba itself watches only the file of the kernel that is called."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), *(here.with_name(name) for name in _SHARED_WITH_KERNELS)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]

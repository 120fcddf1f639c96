"""The compiler's own thread, which leaves its caller free to answer Ctrl-C.

Python handles a signal only between its own instructions, and one call into LLVM can take seconds.
"""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

T = TypeVar("T")

_THREAD_NAME = "torch_mlm_compiler"
_WAIT_SECONDS = 0.1  # On Windows, Ctrl-C does not end a wait that has no limit.

on_first_compile: Callable[[], None] | None = None


def in_background(job: Callable[[], T]) -> T:
    """The job's result. If the wait for it is interrupted, the job goes on, and its kernel still reaches the cache."""
    executor = ThreadPoolExecutor(max_workers=1, thread_name_prefix=_THREAD_NAME)
    future = executor.submit(job)
    try:
        while not future.done():
            wait([future], timeout=_WAIT_SECONDS)
    finally:
        executor.shutdown(wait=future.done())
    return future.result()


def is_compiling() -> bool:
    return any(thread.name.startswith(_THREAD_NAME) for thread in threading.enumerate())


@cache
def announce() -> None:
    """Say why the run is slow, once in a process. Unless the program has set up logging, this goes to stderr."""
    logging.getLogger("torch_mlm").warning(
        "torch_mlm is compiling kernels for this machine. They are kept, so later runs start sooner."
    )
    if on_first_compile is not None:
        on_first_compile()

"""How kernels are spread over as many threads as torch has.

They are Python's threads, and not numba's. These survive a fork, and load no second OpenMP runtime beside torch's.
"""

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import torch

_T = TypeVar("_T")
_Item = TypeVar("_Item")

_LONG_JOB = "torch_mlm_compiler"  # The name of its thread.
_WAIT_SECONDS = 0.1  # On Windows, Ctrl-C does not end a wait that has no limit.


class _ThisThread(threading.local):
    kernel_threads: int | None = None  # Inside `serial_torch`, the count that torch had before.


_THIS_THREAD = _ThisThread()


def thread_count() -> int:
    return _THIS_THREAD.kernel_threads or torch.get_num_threads()


def _make_torch_serial() -> None:
    """Give torch one thread for the operations of the calling thread, and of no other.

    torch keeps a count for each thread, but setting it also sets the count with which new threads begin. So a thread
    that is made for the purpose sets that one back.
    """
    count = torch.get_num_threads()
    if count > 1:
        torch.set_num_threads(1)
        restorer = threading.Thread(target=torch.set_num_threads, args=(count,))
        restorer.start()
        restorer.join()


@contextmanager
def serial_torch() -> Iterator[None]:
    """torch works on one thread, while the kernels keep all of them.

    For many small operations torch's threads gain nothing, and on a busy machine each operation waits for the slowest.
    """
    count = torch.get_num_threads()
    if count == 1:
        yield
        return
    try:
        _THIS_THREAD.kernel_threads = count
        _make_torch_serial()
        yield
    finally:
        torch.set_num_threads(count)
        _THIS_THREAD.kernel_threads = None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_mlm", initializer=_make_torch_serial)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submit(work: Callable[..., _T], *arguments: object) -> Future[_T]:
    """The other thread works on the caller's job."""
    return _pool().submit(copy_context().run, work, *arguments)


def interruptibly(job: Callable[[], _T]) -> _T:
    """The job's result, from a thread of its own. Python handles Ctrl-C only between its own instructions, and one call
    into the compiler can take seconds. If the wait is interrupted, the job goes on."""
    executor = ThreadPoolExecutor(max_workers=1, thread_name_prefix=_LONG_JOB)
    future = executor.submit(job)
    try:
        while not future.done():
            wait([future], timeout=_WAIT_SECONDS)
    finally:
        executor.shutdown(wait=future.done())
    return future.result()


def is_compiling() -> bool:
    return any(thread.name.startswith(_LONG_JOB) for thread in threading.enumerate())


def _abandon(futures: Sequence[Future]) -> None:
    """After an error or Ctrl-C, let the other threads finish what they are writing, unless they await the compiler."""
    running = [future for future in futures if not future.cancel()]
    if not is_compiling():
        wait(running)


def in_threads(work: Callable[[int, int], _T], count: int, grain: int) -> list[_T]:
    """Call `work(first, last)` on one share of `range(count)` for each thread, cut at multiples of `grain`."""
    grains = math.ceil(count / grain)
    shares = max(1, min(thread_count(), grains))
    cuts = [min(count, grain * (grains * share // shares)) for share in range(shares + 1)]
    own, *rest = itertools.pairwise(cuts)
    others = [_submit(work, *share) for share in rest]
    try:
        return [work(*own), *(other.result() for other in others)]
    except BaseException:
        _abandon(others)
        raise


def in_turns(work: Callable[[int, int], _T], count: int, grain: int, threads: int | None = None) -> list[_T]:
    """Call `work(first, last)` on each run of `grain`, on whichever thread is free. The results are in order.

    A slow thread holds up no other, and Ctrl-C waits for one run at most.
    """
    starts = range(0, count, grain)
    waiting = deque(starts)
    results: dict[int, _T] = {}

    def take_turns() -> None:
        try:
            while True:
                try:
                    first = waiting.popleft()
                except IndexError:
                    return
                results[first] = work(first, min(first + grain, count))
        finally:
            waiting.clear()  # After an error in one thread, the others begin nothing new.

    others = [_submit(take_turns) for _ in range(min(threads or thread_count(), len(starts)) - 1)]
    try:
        with serial_torch() if others else nullcontext():
            take_turns()
        for other in others:
            if not other.cancel():
                other.result()
    except BaseException:
        _abandon(others)
        raise
    return [results[first] for first in starts]


def side_by_side(work: Callable[[_Item], object], items: Sequence[_Item], most: int) -> None:
    """`work` of each item, of which at most so many are under way. They divide the threads among their kernels."""
    threads = thread_count()
    together = max(min(most, threads, len(items)), 1)

    def with_own_threads(first: int, _: int) -> None:
        before = _THIS_THREAD.kernel_threads
        _THIS_THREAD.kernel_threads = threads // together
        try:
            work(items[first])
        finally:
            _THIS_THREAD.kernel_threads = before

    with serial_torch():
        in_turns(with_own_threads, len(items), 1, together)


def for_each(work: Callable[[_Item], _T], items: Sequence[_Item]) -> list[_T]:
    """`work` of each item, on whichever thread is free."""
    return in_turns(lambda first, _: work(items[first]), len(items), 1)

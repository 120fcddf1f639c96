"""How the benchmarks measure time and memory. Memory needs Linux."""

import ctypes
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*works, rounds=7, burst=1, summary=statistics.median):
    """A summary of each one's seconds. They take turns, so that a change in the machine's speed meets them all.

    The pause lets one library's threads stop spinning before another's start.
    """
    times = [[] for _ in works]
    for turn in range(rounds + 1):
        for work, found in zip(works, times, strict=True):
            time.sleep(0.15)
            found += [seconds(work) for _ in range(burst)][: burst * (turn > 0)]
    return [summary(found) for found in times]


def ms(duration):
    return f"{duration:.2f} s" if duration >= 1 else f"{1000 * duration:.3g} ms"


def _resident(key):
    return 1024 * int(re.search(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[1])


def growth(work):
    """By how many bytes the process's resident memory peaks above its present size during `work`."""
    ctypes.CDLL(None).malloc_trim(0)  # Or `work` could reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    work()
    return _resident("VmHWM") - before


def fresh_processes(function, *each):
    """The results of `function`, called at once in a new process for each tuple of arguments."""
    with ProcessPoolExecutor(len(each), multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(function, *arguments) for arguments in each]]

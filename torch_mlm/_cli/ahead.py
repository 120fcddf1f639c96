"""A second process that compiles a run's later kernels, while the command itself compiles the first.

numba compiles on one core, and holds the GIL, so no thread could do this. The two processes meet only in the cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .._kernels import background
from .._kernels.averages import nearest_average
from .._kernels.coupling import add_answer
from .._kernels.inverse import constrained_inverse
from .._kernels.truncated import Walls, truncate
from .._models import make_model
from .._solve.linear import fcls, linear_abundances
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The process starts when a kernel is first missing from the cache, and ends with the block at the latest."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        quiet = subprocess.DEVNULL
        started.append(subprocess.Popen([sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet))

    has_idle_core = torch.get_num_threads() > 1 and "RANK" not in os.environ
    background.on_first_compile = start if has_idle_core else None
    try:
        yield
    finally:
        background.on_first_compile = None
        for process in started:
            process.kill()  # numba renames each file into place, so the cache stays whole.
            process.wait()


def compile_later_kernels() -> None:
    """Call each once, in the order in which a run comes to them."""
    eye = torch.eye(2, dtype=torch.float64)
    matrix = eye.numpy()
    constrained_inverse(eye.unsqueeze(0), 1.0, 2)
    add_answer(matrix, matrix, matrix, matrix, np.zeros((2, 0, 2)), np.zeros((2, 2, 2)), matrix.copy())
    fcls(eye, eye)
    truncate(eye, eye.repeat(2, 1, 1), Walls(torch.arange(2), eye[0] * 0, eye.sum(0), eye[0] * 0))
    linear_abundances(eye, eye)
    nearest_average(matrix, np.zeros(2), np.zeros(2), 1.0, np.zeros(2), np.zeros(2))
    for illumination in (False, True):  # The verdict tries other models.
        solve_pixels(Problem(make_model("ppnm", illumination=illumination), eye, eye))


if __name__ == "__main__":
    compile_later_kernels()

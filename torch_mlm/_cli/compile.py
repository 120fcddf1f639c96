"""`torch-mlm compile`. A kernel is compiled when it is first used, so this uses each one, on a small scene."""

from typing import Any

import torch

from .. import MultilinearMixture, ProjectedBCD, make_scene
from .._common.errors import InputError
from .._models import LINEAR, MULTILINEAR
from .._solvers.backend import LARGE_JOB, chosen_back_end, one_job
from .._solvers.kernels.pixels import descend_each
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem
from .._solvers.truncated import truncate
from .._solvers.walls import Walls


def compile_command(options: dict[str, Any]) -> int:
    if chosen_back_end()[0] == "torch":
        raise InputError("TORCH_MLM_BACKEND is torch, which uses no kernels. Unset it to compile them.")
    if descend_each.folder is None:
        raise OSError("There is nowhere to keep the kernels. Set NUMBA_CACHE_DIR to a folder that can be written.")
    scene = make_scene(3, (10,), bands=20)
    X, E, A = map(torch.from_numpy, (scene.cube, scene.endmembers, scene.abundances))
    with one_job(LARGE_JOB):
        for model in (MULTILINEAR, LINEAR):
            solve_pixels(Problem(model, X, E))
        for dtype in (torch.float32, torch.float64):
            ProjectedBCD(MultilinearMixture(E.to(dtype), A), X).step()
        truncate(A, A.diag_embed(), Walls(torch.arange(3), *A.new_tensor([[0.0], [1.0], [0.0]]).repeat(1, 3)))
    print(f"The kernels are compiled, and kept in {descend_each.folder}.")
    return 0

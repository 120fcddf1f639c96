"""The one door to the pixel solver."""

import torch
from torch import Tensor

from .._kernels.compile import can_fuse
from . import fused, plain
from .problem import Convergence, Fit, Problem

MOST_STEPS = 200


def solve_pixels(
    problem: Problem,
    start: Tensor | None = None,
    *,
    bounds: Tensor | None = None,
    steps: int = MOST_STEPS,
    tol: float = 1e-10,
    curvature: bool = False,
    convergence: Convergence | None = None,
) -> Fit:
    """Descend from `start` until a step promises less than `tol` of the pixel's loss. `steps=0` only evaluates.

    `bounds` (2, k) replace the model's own. The fused back end answers in float64, and plain torch in the pixels' type.
    """
    on_host = can_fuse(problem.X)
    if on_host and problem.model.traits.fused:
        return fused.solve(problem, start, bounds, steps, tol, curvature, convergence)
    dtype = torch.float64 if on_host else torch.promote_types(problem.X.dtype, torch.float32)
    return plain.solve(problem.to(dtype), start, bounds, steps, tol, curvature, convergence)

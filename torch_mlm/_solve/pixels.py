"""The one door to the pixel solver."""

import torch
from torch import Tensor

from .._kernels.backend import can_fuse
from .._math.tensors import solver_mode
from . import fused, plain
from .problem import Convergence, Fit, Problem

MOST_STEPS = 200  # Most pixels need about six, and only nearly black ones come near this.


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
    """Fit each pixel's unknowns. The answer is in float64, but off the CPU kernels it is in the pixels' dtype.

    Args:
        start: (n, k). Without it, the solver makes its own.
        bounds: (2, k), in place of the model's.
        steps: the most that a pixel may take. With 0, the start is only evaluated.
        tol: a pixel stops when a step promises less than this share of its loss.
        curvature: whether the answer is to have H and g.
        convergence: a record, to which the course of this solve is added.
    """
    X = problem.X
    if can_fuse(X) and problem.model.traits.fused:
        return fused.solve(problem, start, bounds, steps, tol, curvature, convergence)
    dtype = torch.float64 if can_fuse(X) else torch.promote_types(X.dtype, torch.float32)
    with solver_mode(X.device):
        return plain.solve(problem.to(dtype), start, bounds, steps, tol, curvature, convergence)

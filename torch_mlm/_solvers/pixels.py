"""The one door to the pixel solver, and `fcls`, which is its linear case."""

from contextlib import nullcontext
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import as_tensor, at_least_single, host_default, is_host, solver_mode, tile_rows, widest
from .._models import LINEAR
from .backend import compiles, one_job, whole_size
from .descent import descend
from .expansion import fit_at, losses_at
from .problem import Convergence, Descents, Fit, Problem, Stopping, Trail, WatchedConvergence
from .programmes import solve_programmes
from .start import head_start

MOST_STEPS = 200  # Most pixels need about four, and only those that the model fits badly need dozens.
TOL = 1e-9  # A pixel then ends within a thousandth of its own uncertainty from its optimum.
_START_TOL = 1e-6
_STATE_PER_UNKNOWN = 4  # A descent holds a few dozen vectors of a pixel's unknowns, in the room of so many tiles.


def solve_pixels(
    problem: Problem,
    start: Tensor | None = None,
    *,
    bounds: Tensor | None = None,
    steps: int = MOST_STEPS,
    tol: float = TOL,
    curvature: bool = False,
    convergence: Convergence | None = None,
) -> Fit:
    """Fit each pixel's unknowns, on the pixels' device and in the widest type that it has.

    Args:
        start: (n, k). Without it, the solver makes its own.
        bounds: (2, k) on the CPU, in place of the problem's.
        steps: the most that a pixel may take. With 0, the start is only evaluated.
        tol: a pixel stops when a step promises less than this share of its loss.
        curvature: whether the answer is to have H and g.
        convergence: a record, to which the course of this solve is added.
    """
    X = problem.X
    bounds = problem.bounds() if bounds is None else bounds
    n, k = len(X), bounds.shape[1]
    with solver_mode(X.device), one_job(whole_size(problem.size)):
        z = X.new_empty(n, k, dtype=widest(X.device))
        with_curvature = n if curvature else 0
        fit = Fit(z, z.new_empty(n), z.new_empty(with_curvature, k, k), z.new_empty(with_curvature, k))
        if n == 0:
            return fit
        is_cold = start is None
        if start is None and not problem.model.traits.multilinear_case:
            start = _from_linear_optimum(problem)
        if start is not None:
            z.copy_(start).clamp_(*bounds.to(z.dtype).to(z.device))
        if start is not None and steps > 0:  # A sum that is off by float32's rounding would make every step look bad.
            z[:, : problem.m] /= z[:, : problem.m].sum(1, keepdim=True)

        trail = None
        if isinstance(convergence, WatchedConvergence):
            trail = convergence.trail = Trail(problem, z)
        solve = _solve_in_torch
        if problem.model.family is not None and compiles(X.device):
            from .kernels.solver import solve_in_kernels as solve  # type: ignore[assignment]
        # Inference mode makes each of the many small operations cheaper, but a user's model needs autograd.
        with torch.inference_mode() if problem.model.traits.post_nonlinear and is_host(X.device) else nullcontext():
            endings = solve(problem, bounds, Stopping(int(steps), float(tol)), fit, is_cold, trail)
            if curvature:
                _add_curvature(problem, fit)

        if convergence is not None:
            for end in endings:
                convergence.add(end.falls[: int(end.most_steps)].tolist(), 0.0, int(end.unsettled))
            convergence.loss += float(fit.loss.sum())
    return fit


def _from_linear_optimum(problem: Problem) -> Tensor:
    """A start for a model whose loss may have several minima, and which is linear at its unknowns' start."""
    A = solve_pixels(Problem(LINEAR, problem.X, problem.E, problem.weights, problem.allowed), tol=_START_TOL).z
    return torch.cat([A, A.new_tensor(problem.other_starts()).expand(len(A), -1)], 1)


def _solve_in_torch(
    problem: Problem, bounds: Tensor, stopping: Stopping, fit: Fit, cold: bool, trail: Trail | None
) -> list[Descents]:
    """Fill in the fit, from its z. A `cold` solve of a multilinear case makes its own start."""
    z = fit.z
    if cold and problem.model.traits.multilinear_case:
        for rows in tile_rows(len(z), max(problem.X.shape[1] // 2, z.shape[1]), z.device):
            z[rows] = head_start(problem.rows(rows), bounds, trail.witness(rows.start) if trail else None)

    endings = []
    if stopping.steps > 0:
        for rows in tile_rows(len(z), _STATE_PER_UNKNOWN * z.shape[1], z.device):
            witness = trail.witness(rows.start) if trail else None
            endings.append(descend(problem.rows(rows), z[rows], fit.loss[rows], bounds, stopping, witness))
    elif len(fit.H) == 0:
        fit.loss[:] = losses_at(problem, z)
    return endings


def _add_curvature(problem: Problem, fit: Fit) -> None:
    n, k = fit.z.shape
    for rows in tile_rows(n, max(problem.X.shape[1], k * k), fit.z.device):
        _, fit.loss[rows], fit.H[rows], fit.g[rows] = fit_at(problem.rows(rows).to(fit.z.dtype), fit.z[rows])


def linear_abundances(gram: Tensor, products: Tensor, start: Tensor | None = None) -> Tensor:
    """The abundances a that minimise ½ a G aᵀ − a · b, for G = E Eᵀ and each row b of `products` = X Eᵀ."""
    m = len(gram)
    start = torch.full_like(products, 1 / m) if start is None else start
    bounds = products.new_tensor([[0.0] * m, [torch.inf] * m])
    return solve_programmes(gram.unsqueeze(0), start @ gram - products, start, bounds, m)


@host_default()
def fcls(pixels: ArrayLike, endmembers: ArrayLike) -> Any:
    """Exact linear abundances that are non-negative and sum to one: (..., bands), (m, bands) -> (..., m).

    >>> fcls([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]]).round(6).tolist()
    [0.3, 0.7]
    """
    given = as_tensor(pixels).detach()
    E = as_tensor(endmembers).detach()
    if E.dim() != 2 or given.shape[-1:] != E.shape[1:]:
        raise InputError(
            f"Expected pixels (..., bands) and endmembers (m, bands), not {tuple(given.shape)} and {tuple(E.shape)}."
        )
    m, bands = E.shape
    X = at_least_single(given).reshape(-1, bands)
    is_finite = X.sum(1, keepdim=True).isfinite()
    A = solve_pixels(Problem(LINEAR, X, E)).z.where(is_finite, torch.nan)
    A = A.to(given.dtype).reshape(*given.shape[:-1], m)
    return A if isinstance(pixels, Tensor) else A.numpy()

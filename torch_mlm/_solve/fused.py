"""The fused back end: which of the CPU kernels a problem goes to."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.compile import as_array, in_turns
from .._kernels.growing import solve_growing
from .._kernels.head_start import head_start
from .._kernels.linear import solve_linear
from .._kernels.pixels import solve_dense
from .._kernels.simd import scratch
from .._kernels.straightened import straightened_start
from .problem import Convergence, Fit, Problem

_FEW = 24  # Up to so many spectra, every step weighs them all.
_MOST_IN_GRAM = 2000
_LONGEST_COURSE = 100_000


def arrays_of(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, E by groups and the weights' roots, as the kernels take them."""
    X, E, W = problem.X, problem.E.detach().cpu().double(), problem.weights
    roots = np.ones((1, X.shape[1])) if W is None else as_array(W.double().sqrt())
    return as_array(X), as_array(E.reshape(-1, *E.shape[-2:])), roots


def _padded(values: np.ndarray, spare: int = 0) -> np.ndarray:
    padded = scratch(len(values) + spare, values.shape[1] + spare, values)
    padded[: len(values), : values.shape[1]] = values
    return padded


def _with_gram(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _padded(spectra), _padded((torch.from_numpy(spectra) @ torch.from_numpy(spectra).T).numpy(), 1)


def solve(
    problem: Problem,
    start: Tensor | None,
    bounds: Tensor | None,
    steps: int,
    tol: float,
    curvature: bool,
    convergence: Convergence | None,
) -> Fit:
    (X, E, roots), traits, m = arrays_of(problem), problem.model.traits, problem.m
    limits = as_array(problem.model.bounds(m) if bounds is None else bounds)
    (n, bands), k, cold = X.shape, limits.shape[1], start is None
    Z = np.zeros((n, k)) if start is None else as_array(start.double()).clip(*limits)
    losses, H, G = np.empty(n), np.empty((n * curvature, k, k)), np.empty((n * curvature, k))
    limits = limits if traits.bounces else np.insert(limits, m, 0.0, 1)
    ordinary = len(E) == 1 and not limits[0, :m].any()
    shared = ordinary and len(roots) == 1 and problem.allowed is None
    # A grain is short enough for Ctrl-C, and in whole tiles of the head start.
    grain = (
        16 * min(max(60_000 // (bands * m), 1), 64, n // 64 + 1) if m <= _FEW else min(60_000 // m + 1, 64, n // 8 + 1)
    )
    grain = grain if m <= _MOST_IN_GRAM else 1
    none, ahead = np.zeros(0), cold and shared and traits.is_papers and traits.bounces and limits[1, m] > 0

    def dense(cold: bool, steps: int, falls: np.ndarray, i: int, j: int) -> tuple[int, int]:
        return solve_dense(X, E, roots, limits, Z, losses, H, G, cold, steps, tol, falls, i, j)

    work: Callable[[np.ndarray, int, int], tuple[int, int]]
    if (
        traits.is_papers
        and not traits.bounces
        and shared
        and steps
        and m <= _MOST_IN_GRAM
        and (tol > 1e-13 or m > _FEW)
    ):
        e, gram = _with_gram(E[0] * roots)

        def work(falls: np.ndarray, i: int, j: int) -> tuple[int, int]:
            solve_linear(X, e, gram, roots[0], Z, losses, i, j)
            _ = curvature and dense(False, 0, none, i, j)
            return 1, 0

    elif ordinary and (m > _FEW or problem.allowed is not None) and (cold or steps or not curvature):
        allowed = np.ones((1, m), bool) if problem.allowed is None else as_array(problem.allowed)
        present = min(m, max(bands + 2, 0 if cold else int((Z[:, :m] > 0).sum(1).max(initial=0))))
        library = E[0], _padded(E[0].astype("f4")), np.linalg.norm(E[0], axis=1) + 1e-15
        straight = _with_gram(E[0] * roots) if ahead and m <= _MOST_IN_GRAM else None

        def work(falls: np.ndarray, i: int, j: int) -> tuple[int, int]:
            if straight:
                straightened_start(X, *straight, roots[0], Z, i, j)
            rest = Z, losses, present, steps, tol, falls, i, j
            found = solve_growing(X, *library, roots, limits, allowed, *rest)
            _ = curvature and dense(False, 0, none, i, j)
            return found

    else:
        single = E[0].astype("f4")

        def work(falls: np.ndarray, i: int, j: int) -> tuple[int, int]:
            if ahead:
                head_start(X, single, roots[0], Z, i, j)
            return dense(cold and not ahead, steps, falls, i, j)

    def run(i: int, j: int) -> Any:
        falls = none if convergence is None else np.zeros(min(max(steps, 1), _LONGEST_COURSE))
        most, unsettled = work(falls, i, j)
        return falls[:most], float(losses[i:j].sum()), unsettled

    for part in in_turns(run, n, grain):
        if convergence is not None:
            convergence.add(*part)
    return Fit(*map(torch.from_numpy, (Z, losses, H, G)))

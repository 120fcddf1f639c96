"""The fused back end: which of the CPU kernels a problem goes to, and in what runs of pixels."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.backend import as_array
from .._kernels.dense import Solution, solve_dense
from .._kernels.growing import Library, solve_growing
from .._kernels.head_start import TILE, head_start
from .._kernels.inputs import Gram, as_scratch, pack_pixels
from .._kernels.linear import solve_linear
from .._kernels.pixels import Stopping
from .._kernels.polynomial import solve_polynomial
from .._kernels.quadratic import Bounds
from .._kernels.straightened import straightened_start
from .._kernels.threads import in_turns
from .problem import Convergence, Fit, Problem

_FEW = 24  # Up to so many spectra, every step weighs them all.
_MOST_IN_GRAM = 2000  # The Gram matrix of so many spectra takes 32 MB, in each thread.
_GRAM_ROUNDING = 1e-13  # A solve on the Gram matrix loses digits, and cannot meet a tolerance below this.
_MOST_RECORDED_STEPS = 100_000
_LEAST_NORM = 1e-15  # For a black spectrum.

# A thread takes a run of pixels at a time. A run is long enough to repay the call, and short enough for Ctrl-C.
_WORK_PER_RUN = 60_000  # Tiles times the values of E among few spectra, and pixels times spectra among many.
_LONGEST_RUN = 64  # In tiles among few spectra, and in pixels among many.
_RUNS_TO_SHARE = 4  # A small problem is still cut into about so many runs, or twice that among many spectra.


class Arrays(NamedTuple):
    """A problem as the kernels take it."""

    X: np.ndarray  # (n, bands)
    E: np.ndarray  # (groups, m, bands) in float64
    roots: np.ndarray  # (1 or n, bands), of the weights


class _Effort(NamedTuple):
    """What a run of pixels took."""

    most_steps: int
    unsettled: int  # pixels


# Given `falls`, `first` and `last`, it solves those pixels and adds each step's fall of the loss to `falls`.
_Solver = Callable[[np.ndarray, int, int], _Effort]


def arrays_of(problem: Problem) -> Arrays:
    E = problem.E.detach().cpu().double()
    weights = problem.weights
    roots = np.ones((1, problem.X.shape[1])) if weights is None else as_array(weights.double().sqrt())
    return Arrays(as_array(problem.X), as_array(E.reshape(-1, *E.shape[-2:])), roots)


class _Solve:
    """One call's arrays, and the four ways to solve them."""

    def __init__(
        self, problem: Problem, start: Tensor | None, bounds: Tensor | None, stopping: Stopping, curvature: bool
    ) -> None:
        X, self.E, roots = arrays_of(problem)
        self.pixels = pack_pixels(X, roots)
        self.allowed = problem.allowed
        self.traits = problem.model.traits
        self.m = problem.m
        self.bands = X.shape[1]
        self.cold = start is None
        self.stopping = stopping
        self.curvature = curvature

        limits = as_array(problem.model.bounds(self.m) if bounds is None else bounds)
        n = len(X)
        k = limits.shape[1]
        with_curvature = n if curvature else 0
        self.solution = Solution(
            Z=np.zeros((n, k)) if start is None else as_array(start.double()).clip(*limits),
            losses=np.empty(n),
            H=np.empty((with_curvature, k, k)),
            G=np.empty((with_curvature, k)),
        )
        if self.traits.fused and not self.traits.bounces:  # These kernels always have a p, which is then bound to zero.
            limits = np.insert(limits, self.m, 0.0, axis=1)
        self.bounds = Bounds(*limits)

    @property
    def _is_one_simplex(self) -> bool:
        """Whether all pixels have the same spectra, and abundances whose lower bound is zero."""
        return len(self.E) == 1 and not self.bounds.lower[: self.m].any()

    @property
    def _is_shared(self) -> bool:
        """Whether the pixels differ in nothing but their values, under the paper's model or the linear one."""
        same_terms = len(self.pixels.roots) == 1 and self.allowed is None
        return self.traits.is_papers and self._is_one_simplex and same_terms

    @property
    def _wants_quick_start(self) -> bool:
        return self.cold and self._is_shared and self.bounds.upper[self.m] > 0

    def choose(self) -> _Solver:
        if self.traits.polynomial:
            return self._polynomial
        steps, tol, _ = self.stopping
        is_linear = self._is_shared and not self.traits.bounces
        gram_will_do = self.m <= _MOST_IN_GRAM and (tol > _GRAM_ROUNDING or self.m > _FEW)
        if is_linear and gram_will_do and steps > 0:
            return partial(self._linear, self._gram())

        is_sparse = self._is_one_simplex and (self.m > _FEW or self.allowed is not None)
        only_curvature = self.curvature and steps == 0 and not self.cold
        if is_sparse and not only_curvature:
            gram = self._gram() if self._wants_quick_start and self.m <= _MOST_IN_GRAM else None
            return partial(self._growing, self._library(), gram)

        return partial(self._dense, self.E[0].astype(np.float32) if self._wants_quick_start else None)

    def run_length(self) -> int:
        """In pixels. Among few spectra it is in whole tiles of the head start."""
        n = len(self.solution.Z)
        if self.m > _MOST_IN_GRAM:
            return 1
        if self.m > _FEW:
            return min(_WORK_PER_RUN // self.m + 1, _LONGEST_RUN, n // (2 * _RUNS_TO_SHARE) + 1)
        affordable = max(_WORK_PER_RUN // (self.bands * self.m), 1)
        return TILE * min(affordable, _LONGEST_RUN, n // (TILE * _RUNS_TO_SHARE) + 1)

    def _gram(self) -> Gram:
        spectra = torch.from_numpy(self.E[0] * self.pixels.roots)  # numpy's product would start threads of its own.
        return Gram(as_scratch(spectra.numpy()), as_scratch((spectra @ spectra.T).numpy(), spare=1))

    def _library(self) -> Library:
        spectra = self.E[0]
        most_at_start = 0 if self.cold else int((self.solution.Z[:, : self.m] > 0).sum(1).max(initial=0))
        return Library(
            spectra=spectra,
            coarse=as_scratch(spectra.astype(np.float32)),
            norms=np.linalg.norm(spectra, axis=1) + _LEAST_NORM,
            allowed=np.ones((1, self.m), bool) if self.allowed is None else as_array(self.allowed),
            most_present=min(self.m, max(self.bands + 2, most_at_start)),
        )

    def _linear(self, gram: Gram, falls: np.ndarray, first: int, last: int) -> _Effort:
        solve_linear(self.pixels, gram, self.solution, first, last)
        self._add_curvature(first, last)
        return _Effort(most_steps=1, unsettled=0)

    def _polynomial(self, falls: np.ndarray, first: int, last: int) -> _Effort:
        falls = falls if len(falls) else np.zeros(1)
        effort = solve_polynomial(self.pixels, self.E[0], self.bounds, self.stopping, self.solution, falls, first, last)
        return _Effort(*effort)

    def _growing(self, library: Library, gram: Gram | None, falls: np.ndarray, first: int, last: int) -> _Effort:
        if gram is not None:
            straightened_start(self.pixels, gram, self.solution.Z, first, last)
        effort = solve_growing(self.pixels, library, self.bounds, self.stopping, self.solution, falls, first, last)
        self._add_curvature(first, last)
        return _Effort(*effort)

    def _dense(self, start_spectra: np.ndarray | None, falls: np.ndarray, first: int, last: int) -> _Effort:
        if start_spectra is not None:
            head_start(self.pixels, start_spectra, self.solution.Z, first, last)
        cold = self.cold and start_spectra is None
        effort = solve_dense(self.pixels, self.E, self.bounds, cold, self.stopping, self.solution, falls, first, last)
        return _Effort(*effort)

    def _add_curvature(self, first: int, last: int) -> None:
        """If it was asked for. Only the dense kernel computes it, here without taking a step."""
        if self.curvature:
            no_steps = self.stopping._replace(steps=0, judges_end=False)
            solve_dense(self.pixels, self.E, self.bounds, False, no_steps, self.solution, np.zeros(0), first, last)


def solve(
    problem: Problem,
    start: Tensor | None,
    bounds: Tensor | None,
    steps: int,
    tol: float,
    curvature: bool,
    convergence: Convergence | None,
) -> Fit:
    """As `solve_pixels`, for a model whose traits say that it is fused, or from a start, that it is polynomial."""
    stopping = Stopping(int(steps), float(tol), judges_end=convergence is not None)
    task = _Solve(problem, start, bounds, stopping, curvature)
    solver = task.choose()
    recorded_steps = 0 if convergence is None else min(max(steps, 1), _MOST_RECORDED_STEPS)

    def run(first: int, last: int) -> tuple[np.ndarray, float, int]:
        falls = np.zeros(recorded_steps)
        effort = solver(falls, first, last)
        return falls[: effort.most_steps], float(task.solution.losses[first:last].sum()), effort.unsettled

    runs = in_turns(run, len(problem.X), task.run_length())
    if convergence is not None:
        for falls, loss, unsettled in runs:
            convergence.add(falls, loss, unsettled)
    return Fit(*map(torch.from_numpy, task.solution))

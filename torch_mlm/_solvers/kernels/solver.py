"""How a problem reaches the compiled solver.

The threads take runs of pixels, and do little but call the kernels. With torch's many small operations they would
only queue for the GIL.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.tensors import at_least_single
from ..backend import as_array
from ..descent import LONGEST_RECORD
from ..problem import Descents, Fit, Price, Problem, Stopping, Trail
from ..start import COARSE_STEPS, first_guess, in_bins
from ..steps import NEWCOMERS, Chart
from ..threads import in_turns, serial_torch, thread_count
from .compile import aligned_zeros
from .lanes import BLOCK, make_lanes, step_roughly
from .library import Scratch, SharedSpectra, solve_on_gram
from .pixels import Formula, ProblemArrays, Rules, descend_each, make_memory
from .programmes import Programme, make_active_set

_WORK_PER_RUN = 30_000_000  # As a job is measured. A run repays its set-up, and is short enough for Ctrl-C.
_LONGEST_RUN = 4096  # pixels
_MOST_IN_GRAM = 2000  # The Gram matrix of so many spectra takes 32 MB, in each thread.
_GRAM_ROUNDING = 1e-13  # A solve on the Gram matrix loses digits, and cannot meet a tolerance below this.
_FINE_STEPS = 2  # Every pixel needs so many on all the bands,
_MOST_FINE_STEPS = 6  # and one that needs more than this needs a guard.


@serial_torch()
def solve_in_kernels(
    problem: Problem, bounds: Tensor, stopping: Stopping, fit: Fit, cold: bool, trail: Trail | None = None
) -> list[Descents]:
    """As `_solve_in_torch`. A kernel takes all of a pixel's steps at once, so the trail has only their start."""
    traits = problem.model.traits
    chart = Chart(problem, bounds, fit.z)
    arrays = _Arrays(problem, chart, stopping)
    shares_spectra = _shares_spectra(problem)
    on_gram = shares_spectra and stopping.steps > 0 and _suits_gram(problem, bounds)
    is_linear = on_gram and not traits.bounces and stopping.tol > _GRAM_ROUNDING
    # An unguarded step could leap to another of the polynomial model's minima.
    is_rough = cold and shares_spectra and problem.m > 1 and not (chart.holds_few or is_linear or arrays.formula.bend)

    coarse = in_bins(problem) if is_rough and traits.bounces else None
    if cold and traits.multilinear_case:
        guess = first_guess((coarse or problem).to(fit.z.dtype), bounds, _near_linear_optimum)
        fit.z.zero_()[:, : guess.shape[1]] = guess
    if trail:
        trail.witness(0)(0, torch.arange(len(fit.z)), fit.z)
    points = as_array(chart.point_of(fit.z).T)
    losses = fit.loss.numpy()
    settled = np.full(len(points), stopping.steps == 0 or is_linear)
    # An optimum needs no more spectra than it has bands to fit, and one for the sum. A start may have more.
    most_held = problem.X.shape[1] + 1
    if problem.m > most_held:
        most_held = max(most_held, int(np.count_nonzero(points[:, : problem.m], axis=1).max()))
    binned = coarse and _Arrays(coarse, chart, Stopping(COARSE_STEPS, 0.0))
    gram = _Gram(arrays, most_held) if is_linear or (on_gram and cold and chart.holds_few) else None

    def solve_run(run: slice) -> tuple[np.ndarray, int]:
        pixels = arrays.pixels(run)
        if binned:
            binned.step_roughly(binned.pixels(run), points[run], settled[run].copy(), COARSE_STEPS, COARSE_STEPS)
        if is_rough:
            arrays.step_roughly(pixels, points[run], settled[run], _FINE_STEPS, _MOST_FINE_STEPS)
        if gram:
            gram.solve(pixels.X, points[run], losses[run])
        falls = np.zeros(min(stopping.steps, LONGEST_RECORD) + 1)
        if is_linear:
            return falls, 1
        weighed = min(most_held + NEWCOMERS, problem.m) if chart.holds_few else problem.m
        memory = make_memory(points.shape[1], weighed + points.shape[1] - problem.m, pixels.X.shape[1])
        return falls, descend_each(
            arrays.formula, pixels, arrays.rules, points[run], settled[run], losses[run], falls, *memory
        )

    falls, steps = zip(*_in_runs(solve_run, problem), strict=True)
    fit.z.copy_(chart.unknowns_at(torch.from_numpy(points).T))
    fit.z[:, : problem.m] /= fit.z[:, : problem.m].sum(1, keepdim=True)  # Each step has rounded the sum a little.
    return [Descents(torch.from_numpy(sum(falls)), torch.tensor(max(steps)), torch.tensor((~settled).sum()))]


def _near_linear_optimum(problem: Problem) -> Tensor:
    n, bounds = len(problem.X), problem.bounds()
    A = problem.X.new_full((n, problem.m), 1 / problem.m)
    if not _shares_spectra(problem):
        solve_in_kernels(problem, bounds, Stopping(1, 0.0), Fit(A, A.new_empty(n), A[:0], A[:0]), cold=True)
        return A
    arrays = _Arrays(problem, Chart(problem, bounds, A), Stopping(1, 0.0))
    points, settled = A.numpy(), np.zeros(n, bool)
    _in_runs(lambda run: arrays.step_roughly(arrays.pixels(run), points[run], settled[run], 1, 1), problem)
    return A


def _shares_spectra(problem: Problem) -> bool:
    return problem.E.shape[:-2].numel() == 1 and problem.allowed is None


def _in_runs(work: Callable[[slice], Any], problem: Problem) -> list[Any]:
    n = len(problem.X)
    runs = max(math.ceil(problem.size / _WORK_PER_RUN), math.ceil(n / _LONGEST_RUN))
    return in_turns(lambda first, last: work(slice(first, last)), n, math.ceil(n / (runs + -runs % thread_count())))


def _padded(spectra: np.ndarray) -> np.ndarray:
    """In float64, and with further bands of zeros up to a whole block."""
    bands = spectra.shape[-1]
    if bands % BLOCK == 0:
        return np.require(spectra, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])
    padded = aligned_zeros((*spectra.shape[:-1], bands + -bands % BLOCK))
    padded[..., :bands] = spectra
    return padded


class _Arrays:
    """A problem as the kernels take it."""

    def __init__(self, problem: Problem, chart: Chart, stopping: Stopping) -> None:
        model, m = problem.model, problem.m
        family = model.family
        assert family is not None
        bands = problem.X.shape[1]
        k = m + len(problem.other_starts())
        ones = torch.ones(1, bands, dtype=torch.float64)
        shapes, scale = problem.directions or (ones[:0], ones)
        strength, centre = problem.whole_price() or Price(ones.new_zeros(1, k), ones.new_zeros(1, k))
        signs = np.zeros(k)
        signs[chart.logs] = [-1, 1][: chart.dimmers]

        self.rules = Rules(*stopping, chart.holds_few, as_array(chart.lower[:k, 0]), as_array(chart.upper[:k, 0]))
        self.formula = Formula(
            sun=_padded(as_array(ones[0] * family.sun)),
            returned=family.returned,
            bend=family.bend,
            has_own=bool(model.unlit.unknowns),
            is_lit=model.traits.illuminated,
            signs=signs,
            shapes=_padded(as_array(shapes)),
        )
        self._whole = ProblemArrays(
            X=as_array(at_least_single(problem.X)),
            E=as_array(problem.E.reshape(-1, m, bands).double()),
            roots=as_array(ones if problem.weights is None else problem.weights.double().sqrt()),
            scale=as_array(at_least_single(scale)),
            allowed=np.ones((1, m), bool) if problem.allowed is None else as_array(problem.allowed),
            strength=as_array(strength.double()),
            centre=as_array(centre.double()),
        )

    def pixels(self, run: slice) -> ProblemArrays:
        X, E, *_ = self._whole
        own = ProblemArrays(*(values if len(values) == 1 else values[run] for values in self._whole))
        if len(E) > 1:
            own = own._replace(E=E[np.arange(len(X))[run] // (len(X) // len(E))])
        return own._replace(X=_padded(own.X), E=_padded(own.E), roots=_padded(own.roots), scale=_padded(own.scale))

    def step_roughly(
        self, pixels: ProblemArrays, points: np.ndarray, settled: np.ndarray, least: int, most: int
    ) -> None:
        n, k = len(points), len(self.rules.lower)
        own = np.ascontiguousarray(points[:, :k])  # Binned bands leave the extra directions out.
        tile = make_lanes(k, pixels.X.shape[1])
        step_roughly(
            self.formula, pixels, self.rules._replace(steps=most), least, own, settled, np.zeros(n), np.arange(n), tile
        )
        points[:, :k] = own


def _suits_gram(problem: Problem, bounds: Tensor) -> bool:
    same_weights = problem.weights is None or len(problem.weights) == 1
    is_plain = problem.model.traits.is_papers and problem.price is None and problem.directions is None
    return same_weights and is_plain and problem.m <= _MOST_IN_GRAM and not bounds[0].any()


class _Gram:
    """The spectra's products with each other, where all pixels share them."""

    def __init__(self, arrays: _Arrays, most_held: int) -> None:
        pixels = arrays.pixels(slice(1))
        E, roots = pixels.E[0], pixels.roots[0]
        centred = torch.from_numpy((E - E.mean(0)) * roots).clone()  # numpy's product would start threads of its own.
        self._products = as_array(centred @ centred.T)
        self._rules = arrays.rules
        self._most_free = most_held + 2
        self._library = SharedSpectra(E, roots, centred.numpy(), float(arrays.rules.upper[len(E) :].sum()))

    def solve(self, X: np.ndarray, points: np.ndarray, losses: np.ndarray) -> None:
        m, bands = self._library.E.shape
        k = points.shape[1]
        H = self._products
        if k > m:  # Each thread writes its own pixel's row for the depth.
            H = aligned_zeros((k, k + -k % BLOCK))
            H[:m, :m] = self._products
        lower, upper = self._rules.lower.copy(), self._rules.upper.copy()
        programme = Programme(H, aligned_zeros((k,)), points[0], lower, upper, (np.arange(k) < m).astype(float))
        scratch = Scratch._make([*aligned_zeros((3, bands)), np.zeros(m + 1), np.zeros(m + 1, np.int64)])
        work = make_active_set(k, min(self._most_free, k))
        solve_on_gram(self._library, X, points, losses, scratch, programme, work)

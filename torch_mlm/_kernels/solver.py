"""How a problem reaches the compiled solver: in runs of pixels, on all of torch's threads."""

import math

import numpy as np
import torch
from torch import Tensor

from .._backend import as_array
from .._solve.descent import LONGEST_RECORD
from .._solve.expansion import fit_at
from .._solve.problem import Ending, Fit, Price, Problem, Stopping
from .._solve.start import COARSE_STEPS, first_guess, in_bins
from .._solve.steps import NEWCOMERS, Chart
from .._threads import in_turns
from .compile import aligned_zeros
from .lanes import BLOCK, LANES, Tile, step_roughly
from .library import Library, Spectra, solve_on_gram
from .pixels import Evaluation, Formula, Path, Pixels, Rules, descend_each
from .programmes import Programme, make_workspace

_WORK_PER_RUN = 6_000_000  # In pixels × bands × spectra. A run repays its set-up, and is short enough for Ctrl-C.
_LONGEST_RUN = 8192
_RUNS_TO_SHARE = 2
_MOST_IN_GRAM = 2000  # The Gram matrix of so many spectra takes 32 MB, in each thread.
_GRAM_ROUNDING = 1e-13  # A solve on the Gram matrix loses digits, and cannot meet a tolerance below this.
_MOST_FINE_STEPS = 6  # A pixel that needs more needs a guard.


def solve(problem: Problem, bounds: Tensor, stopping: Stopping, fit: Fit, cold: bool) -> list[Ending]:
    """As `_solve_in_torch`."""
    n = len(problem.X)
    traits = problem.model.traits
    chart = Chart(problem, bounds, fit.z)
    formula = _formula(problem, chart)
    rules = Rules(*stopping, chart.holds_few, as_array(chart.lower[:, 0]), as_array(chart.upper[:, 0]))
    gram = _Gram(problem, rules) if _Gram.suits(problem, bounds) and stopping.steps > 0 else None
    is_linear = gram is not None and not traits.bounces and stopping.tol > _GRAM_ROUNDING
    shares_spectra = problem.E.shape[:-2].numel() == 1 and problem.allowed is None

    @torch.inference_mode()
    def solve_run(first: int, last: int) -> Ending:
        rows = slice(first, last)
        part = problem.rows(rows).to(torch.float64)
        pixels = _pixels(part)
        losses = fit.loss[rows].numpy()
        falls = np.zeros(min(stopping.steps, LONGEST_RECORD) + 1)
        settled = np.full(last - first, stopping.steps == 0 or is_linear)
        is_rough = cold and shares_spectra and not chart.holds_few and not is_linear and part.m > 1 and not formula.bend
        if is_rough and traits.bounces:
            points = _coarse_start(part, bounds, chart, rules)
        else:
            points = as_array(
                chart.point_of(first_guess(part, bounds) if cold and traits.multilinear_case else fit.z[rows]).T
            )

        if is_rough:
            _step_roughly(formula, pixels, rules._replace(steps=_MOST_FINE_STEPS), 2, points, settled)
        elif gram is not None and (is_linear or cold):
            gram.solve(pixels.X, points, losses)
        steps = 0
        if not is_linear:
            memory = _memory(part, points, chart.holds_few)
            steps = descend_each(formula, pixels, rules, points, settled, losses, falls, *memory)

        z = fit.z[rows].copy_(chart.unknowns_at(torch.from_numpy(points).T))
        z[:, : part.m] /= z[:, : part.m].sum(1, keepdim=True)  # Each step has rounded the sum a little.
        if len(fit.H):
            _, _, fit.H[rows], fit.g[rows] = fit_at(part, fit.z[rows])
        return Ending(torch.from_numpy(falls), torch.tensor(steps), torch.tensor((~settled).sum()))

    runs = max(math.ceil(problem.size / _WORK_PER_RUN), math.ceil(n / _LONGEST_RUN))
    return in_turns(solve_run, n, math.ceil(n / (runs + -runs % _RUNS_TO_SHARE)))


class _Gram:
    """The spectra's products with each other, where all pixels share them."""

    @staticmethod
    def suits(problem: Problem, bounds: Tensor) -> bool:
        same_weights = problem.weights is None or len(problem.weights) == 1
        is_plain = problem.allowed is None and problem.price is None and problem.directions is None
        is_shared = same_weights and is_plain and problem.E.shape[:-2].numel() == 1
        return is_shared and problem.model.traits.is_papers and problem.m <= _MOST_IN_GRAM and not bounds[0].any()

    def __init__(self, problem: Problem, rules: Rules) -> None:
        m = problem.m
        pixels = _pixels(problem.rows(slice(1)).to(torch.float64))
        E, roots = pixels.E[0], pixels.roots[0]
        centred = torch.from_numpy((E - E.mean(0)) * roots).clone()
        self._products = as_array(centred @ centred.T)
        self._rules = rules
        self._library = Library(E, roots, centred.numpy(), float(rules.upper[m:].sum()))

    def solve(self, X: np.ndarray, points: np.ndarray, losses: np.ndarray) -> None:
        m, bands = self._library.E.shape
        k = points.shape[1]
        H = aligned_zeros((k, k + -k % BLOCK))
        H[:m, :m] = self._products
        summed = (np.arange(k) < m).astype(float)
        programme = Programme(
            H, aligned_zeros((k,)), points[0], self._rules.lower.copy(), self._rules.upper.copy(), summed
        )
        spectra = Spectra(*aligned_zeros((3, bands)), np.zeros(m + 1), np.zeros(m + 1, np.int64))
        work = make_workspace(k, min(_most_held(points[:, :m], bands) + 2, k))
        solve_on_gram(self._library, X, points, losses, spectra, programme, work)


def _coarse_start(problem: Problem, bounds: Tensor, chart: Chart, rules: Rules) -> np.ndarray:
    """Points (n, k), after the steps on averaged bands."""
    coarse = in_bins(problem)
    k = bounds.shape[1] - problem.direction_count
    points = as_array(chart.point_of(first_guess(coarse, bounds[:, :k])).T)
    coarse_rules = Rules(COARSE_STEPS, 0.0, False, rules.lower[:k], rules.upper[:k])
    _step_roughly(
        _formula(coarse, chart), _pixels(coarse), coarse_rules, COARSE_STEPS, points, np.zeros(len(points), bool)
    )
    return np.pad(points, ((0, 0), (0, problem.direction_count)))


def _step_roughly(
    formula: Formula, pixels: Pixels, rules: Rules, together: int, points: np.ndarray, settled: np.ndarray
) -> None:
    n, k = points.shape

    def lanes(*shape: int) -> np.ndarray:
        return aligned_zeros((*shape, LANES), np.float32)

    tile = Tile(
        *lanes(3, pixels.X.shape[1]),
        lanes(k + 1, BLOCK).reshape(k + 1, -1),
        lanes(k + 1, k + 1),
        lanes(k + 2, k + 1),
        *lanes(7, k + 1),
        *lanes(3, BLOCK).reshape(3, -1),
        *lanes(2),
    )
    tile.light.fill(1)
    step_roughly(formula, pixels, rules, together, points, settled, np.zeros(n), np.arange(n), tile)


def _most_held(abundances: np.ndarray, bands: int) -> int:
    """An optimum needs no more spectra than it has bands to fit, and one for the sum. A start may have more."""
    return max(bands + 1, int(np.count_nonzero(abundances, axis=1).max()))


def _padded(spectra: Tensor) -> np.ndarray:
    missing = -spectra.shape[-1] % BLOCK
    return as_array(torch.nn.functional.pad(spectra, (0, missing)) if missing else spectra)


def _formula(problem: Problem, chart: Chart) -> Formula:
    model = problem.model
    family = model.family
    assert family is not None
    bands = problem.X.shape[1]
    signs = np.zeros(len(chart.lower))
    signs[chart.logs] = [-1, 1][: chart.dimmers]
    shapes = torch.zeros(0, bands) if problem.directions is None else problem.directions.shapes
    return Formula(
        sun=_padded(torch.zeros(bands, dtype=torch.float64) + family.sun),
        returned=family.returned,
        bend=family.bend,
        has_own=bool(model.unlit.unknowns),
        is_lit=model.traits.illuminated,
        signs=signs,
        shapes=_padded(shapes.double()),
    )


def _pixels(problem: Problem) -> Pixels:
    X = problem.X
    ones = torch.ones_like(X[:1])
    nothing = X.new_zeros(1, problem.bounds().shape[1])
    strength, centre = problem.whole_price() or Price(nothing, nothing)
    return Pixels(
        X=_padded(X),
        E=_padded(problem.E.reshape(-1, *problem.E.shape[-2:])),
        roots=_padded(ones if problem.weights is None else problem.weights.sqrt()),
        scale=_padded(ones if problem.directions is None else problem.directions.scale),
        allowed=np.ones((1, problem.m), bool) if problem.allowed is None else as_array(problem.allowed),
        strength=as_array(strength),
        centre=as_array(centre),
    )


def _memory(problem: Problem, start: np.ndarray, holds_few: bool) -> tuple[tuple[np.ndarray, ...], ...]:
    m = problem.m
    k = room = start.shape[1]
    bands = problem.X.shape[1]
    if holds_few:
        room = min(_most_held(start[:, :m], bands) + NEWCOMERS, m) + k - m
    spectra = aligned_zeros((room + 9, bands + -bands % BLOCK))
    at = Evaluation(
        np.zeros(k),
        np.ones(k),
        np.zeros(k),
        np.zeros(k + 1, np.int64),
        np.zeros(k + 1),
        np.arange(k),
        *spectra[:7],
        spectra[7:],
    )
    programme = Programme(np.zeros((room + 2, room + 2)), *np.zeros((5, room)))
    return Path(*np.zeros((4, k))), at, programme, make_workspace(room, room)

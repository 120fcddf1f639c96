"""Stepwise selection: spectra are added to a choice, exchanged and dropped, by how well it fits a sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import QUIETEST, strongest_variance
from ..._models import Physics
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from ..._solvers.subsets import expected_gains

# A pixel surely needs a spectrum that lowers its squared error by so many times the noise's variance.
SURE_GAIN = 30.0
FEWEST_PIXELS = 100  # With fewer, neither materials nor the noise can be learned from the sample.
_VALUES_AT_ONCE = 1_000_000

_MOST_FOUND = 6  # rare materials
_OUTLIER_ONE_IN = 20  # The worst twentieth of the pixels is searched,
_MOST_OUTLIERS = 600  # and at most so many.
_CANDIDATES = 4  # Of the most promising spectra, so many are fitted.
_EXPLAINED_SHARE = 0.75  # A spectrum explains a pixel if it removes so much of its loss beyond the usual.
_RAREST_ONE_IN = 1000  # A material must explain a thousandth of the pixels,
_FEWEST_EXPLAINED = 3  # and at least so many.
_EXAMPLES = 20  # Pixels that are kept of each material.
_PIXELS_AT_ONCE = 2048

_TRIED_FOR_A_PLACE = 3  # Of the most promising spectra, so many are fitted before one is added.
_EXCHANGE_ROUNDS = 3
_LEAST_IMPROVEMENT = 1e-4  # Relative. A smaller fall of the loss is within the solver's tolerance.
_NEEDLESS_GAIN = 2.0  # In variances of the noise: Akaike's price for one more variable.
_FEWEST_WITNESSES = 3  # So many pixels that surely need a spectrum keep it, whatever the others gain.
_ERROR_DIRECTIONS = 8  # A few pixels' residuals are taken to be spread over so many directions.


class SampleFit(NamedTuple):
    model: Physics
    E: Tensor  # (m, bands)
    fitted: Tensor  # (n, bands)
    residuals: Tensor  # (n, bands)
    losses: Tensor  # (n,), each pixel's squared error

    @property
    def total_loss(self) -> float:
        return float(self.losses.sum())

    def expected_gains(self, library: Tensor) -> Tensor:
        """(n, library): about how far each spectrum, added to E, would lower each pixel's loss."""
        nonlinear = bool(self.model.unknowns)
        pixels = max(1, _VALUES_AT_ONCE // (len(library) * (len(self.E) + 2)))
        gains = [
            expected_gains(library, fitted, residuals, self.E.unsqueeze(0), nonlinear)
            for fitted, residuals in zip(self.fitted.split(pixels), self.residuals.split(pixels), strict=True)
        ]
        return torch.cat(gains)


def fit_sample(X: Tensor, E: Tensor, model: Physics) -> SampleFit:
    z = solve_pixels(Problem(model, X, E), steps=80, tol=1e-5).z
    fitted = model.spectra(E, z)
    residuals = X - fitted
    return SampleFit(model, E, fitted, residuals, residuals.square().sum(1))


class RareMaterials(NamedTuple):
    rows: list[int]  # of the library
    examples: Tensor  # (n, bands): some of the pixels that they explain


class _Explanation(NamedTuple):
    row: int
    explained: Tensor  # (outliers,) bool
    merit: float  # The shares of their excess loss that the explained pixels lose, summed.


def find_rare(X: Tensor, E: Tensor, library: Tensor, model: Physics, noise: float) -> RareMaterials:
    """The spectra that explain pixels of X which the learned spectra E do not. `noise` is a variance."""
    losses = torch.cat([fit_sample(part.double(), E, model).losses for part in X.split(_PIXELS_AT_ONCE)])
    usual_loss = float(losses.median())
    outliers = X[losses.topk(min(len(X) // _OUTLIER_ONE_IN, _MOST_OUTLIERS)).indices].double()
    fewest = max(_FEWEST_EXPLAINED, len(X) // _RAREST_ONE_IN)

    rows: list[int] = []
    examples = outliers[:0]
    while len(rows) < _MOST_FOUND:
        fit = fit_sample(outliers, torch.cat([E, library[rows]]), model)
        best = _best_explanation(outliers, fit, library, usual_loss, SURE_GAIN * noise)
        if best.explained.sum() < fewest or best.row in rows:
            break
        rows.append(best.row)
        examples = torch.cat([examples, outliers[best.explained][:_EXAMPLES]])
    return RareMaterials(rows, examples)


def _best_explanation(
    outliers: Tensor, fit: SampleFit, library: Tensor, usual_loss: float, least_gain: float
) -> _Explanation:
    excess = (fit.losses - usual_loss).clamp(min=least_gain)

    def explain_by(row: int) -> _Explanation:
        gains = fit.losses - fit_sample(outliers, torch.cat([fit.E, library[[row]]]), fit.model).losses
        explained = (gains > _EXPLAINED_SHARE * excess) & (gains > least_gain)
        return _Explanation(row, explained, float((gains / excess)[explained].sum()))

    # The fourth power prefers a spectrum that explains a few pixels wholly to one that helps many a little.
    shares = (fit.expected_gains(library) / excess.unsqueeze(1)).clamp(max=1)
    candidates = (shares**4).sum(0).topk(min(_CANDIDATES, len(library))).indices
    return max(map(explain_by, candidates.tolist()), key=lambda explanation: explanation.merit)


class _FittedRows(NamedTuple):
    rows: list[int]
    fit: SampleFit


class Revision:
    """A choice of the library's rows for the pixels X, which each method improves in place."""

    def __init__(self, X: Tensor, library: Tensor, model: Physics, rows: list[int]) -> None:
        self._X = X
        self._library = library
        self._model = model
        self._current = self._try(rows)

    @property
    def rows(self) -> list[int]:
        return sorted(self._current.rows)

    def fits_within(self, variance: float) -> bool:
        """Whether the residuals have at most this variance in every direction."""
        return strongest_variance(self._current.fit.residuals) <= variance

    def exchange(self) -> None:
        """Replace each spectrum in turn by the best other, where that fits better."""
        if len(self._current.rows) == 1:
            return
        for _ in range(_EXCHANGE_ROUNDS):
            before = self.rows
            for row in list(self._current.rows):
                trial = self._with_best_addition(self._without(row))
                if trial.fit.total_loss < (1 - _LEAST_IMPROVEMENT) * self._current.fit.total_loss:
                    self._current = trial
            if self.rows == before:
                break

    def grow(self, most: int, variance: float) -> None:
        """Add spectra, up to `most` in all, until none matters and the choice fits within the variance."""
        while len(self._current.rows) < min(most, len(self._library)):
            larger = self._with_best_addition(self._current)
            if not self._matters(self._current, larger) and self.fits_within(variance):
                break
            self._current = larger
            self.exchange()

    def prune(self) -> None:
        """Drop the spectra that do not matter, the least useful first."""
        while len(self._current.rows) > 1:
            smaller = [self._without(row) for row in self._current.rows]
            as_good = [choice for choice in smaller if not self._matters(choice, self._current)]
            if not as_good:
                break
            self._current = _closest(as_good)

    def _try(self, rows: list[int]) -> _FittedRows:
        return _FittedRows(rows, fit_sample(self._X, self._library[rows], self._model))

    def _without(self, row: int) -> _FittedRows:
        return self._try([other for other in self._current.rows if other != row])

    def _with_best_addition(self, choice: _FittedRows) -> _FittedRows:
        gains = choice.fit.expected_gains(self._library).sum(0)
        gains[choice.rows] = -1
        count = min(_TRIED_FOR_A_PLACE, len(self._library) - len(choice.rows))
        return _closest([self._try([*choice.rows, row]) for row in gains.topk(count).indices.tolist()])

    def _matters(self, smaller: _FittedRows, larger: _FittedRows) -> bool:
        """Whether one more spectrum gains more than a needless one would: over all pixels, or much in a few."""
        gains = smaller.fit.losses - larger.fit.losses
        noise = self._noise_variance(larger.fit)
        witnesses = int((gains > SURE_GAIN * noise).sum())
        return float(gains.mean()) > _NEEDLESS_GAIN * noise or witnesses >= min(_FEWEST_WITNESSES, len(gains))

    def _noise_variance(self, fit: SampleFit) -> float:
        if len(self._X) >= FEWEST_PIXELS:
            variance = strongest_variance(fit.residuals)
        else:
            variance = float(fit.losses.mean()) / _ERROR_DIRECTIONS
        return max(variance, QUIETEST * float(self._X.square().mean()))


def _closest(choices: list[_FittedRows]) -> _FittedRows:
    return min(choices, key=lambda choice: choice.fit.total_loss)

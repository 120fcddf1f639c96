"""Stepwise selection: spectra are added to a choice, exchanged and dropped, by how well it fits a sample."""

from typing import NamedTuple

from torch import Tensor

from .._math.noise import QUIETEST, strongest_variance
from .._models import Physics
from .sample_fit import FEWEST_PIXELS, SURE_GAIN, SampleFit, fit_sample

_CANDIDATES = 3  # Of the most promising spectra, so many are fitted before one is added.
_EXCHANGE_ROUNDS = 3
_LEAST_IMPROVEMENT = 1e-4  # Relative. A smaller fall of the loss is within the solver's tolerance.
_NEEDLESS_GAIN = 2.0  # In variances of the noise: Akaike's price for one more variable.
_FEWEST_WITNESSES = 3  # So many pixels that surely need a spectrum keep it, whatever the others gain.
_ERROR_DIRECTIONS = 8  # A few pixels' residuals are taken to be spread over so many directions.


class _Choice(NamedTuple):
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

    def _try(self, rows: list[int]) -> _Choice:
        return _Choice(rows, fit_sample(self._X, self._library[rows], self._model))

    def _without(self, row: int) -> _Choice:
        return self._try([other for other in self._current.rows if other != row])

    def _with_best_addition(self, choice: _Choice) -> _Choice:
        gains = choice.fit.expected_gains(self._library).sum(0)
        gains[choice.rows] = -1
        count = min(_CANDIDATES, len(self._library) - len(choice.rows))
        return _closest([self._try([*choice.rows, row]) for row in gains.topk(count).indices.tolist()])

    def _matters(self, smaller: _Choice, larger: _Choice) -> bool:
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


def _closest(choices: list[_Choice]) -> _Choice:
    return min(choices, key=lambda choice: choice.fit.total_loss)

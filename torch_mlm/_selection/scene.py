"""`select=`: the spectra of a library that a scene holds. See docs/libraries.md.

The scene's own materials are learned blind, and each takes its likest spectrum. The fit then revises that choice, but
only if it can bring the residual down to the noise: a library that merely resembles the scene would otherwise have its
errors patched with spectra that are not there.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._finders.count import count_endmembers
from .._finders.material_search import find_endmembers
from .._math.noise import QUIETEST, strongest_variance
from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .likeness import likeness
from .proposals import promises

_JUDGED = 600  # Pixels on which choices are compared.
_FEWEST = 100  # Pixels from which materials can be learned.
_MOST_LEARNED = 16
_MOST_ADDED = 6
_SURE = 30.0  # A pixel needs a spectrum that lowers its squared error by so many times the noise's variance.


class _Fit(NamedTuple):
    fitted: Tensor
    residuals: Tensor
    losses: Tensor


def _fit(X: Tensor, E: Tensor, model: Physics) -> _Fit:
    fitted = model.spectra(E, solve_pixels(Problem(model, X, E), steps=80, tol=1e-5).z)
    return _Fit(fitted, X - fitted, (X - fitted).square().sum(1))


def _promises(library: Tensor, E: Tensor, fit: _Fit, model: Physics) -> Tensor:
    size = max(1, 1_000_000 // (len(library) * (len(E) + 2)))
    parts = zip(fit.fitted.split(size), fit.residuals.split(size), strict=True)
    return torch.cat([promises(library, *part, E.unsqueeze(0), bool(model.unknowns)) for part in parts])


def _rare(X: Tensor, E: Tensor, library: Tensor, model: Physics, noise: float) -> tuple[list[int], Tensor]:
    """Spectra that explain pixels which the learned ones do not, and some of those pixels."""
    losses = torch.cat([_fit(part.double(), E, model).losses for part in X.split(2048)])
    usual, worst = float(losses.median()), losses.topk(min(len(X) // 20, _JUDGED)).indices
    odd, found, shown = X[worst].double(), list[int](), [X[:0].double()]
    for _ in range(_MOST_ADDED):
        known = torch.cat([E, library[found]])
        before = _fit(odd, known, model)
        excess = (before.losses - usual).clamp(min=_SURE * noise)
        shares = _promises(library, known, before, model) / excess.unsqueeze(1)
        tried = []
        for k in (shares.clamp(max=1) ** 4).sum(0).topk(min(4, len(library))).indices.tolist():
            gains = before.losses - _fit(odd, torch.cat([known, library[k : k + 1]]), model).losses
            explained = (gains > 0.75 * excess) & (gains > _SURE * noise)
            tried.append((float((gains / excess)[explained].sum()), k, explained))
        _, k, explained = max(tried, key=lambda trial: trial[0])
        if explained.sum() < max(3, len(X) // 1000) or k in found:
            break
        found, shown = [*found, k], [*shown, odd[explained][:20]]
    return found, torch.cat(shown)


class _Revision:
    """Adds, exchanges and drops spectra by the fit to the pixels X."""

    def __init__(self, X: Tensor, library: Tensor, model: Physics, chosen: list[int]) -> None:
        self.X, self.library, self.model, self.chosen = X, library, model, chosen
        self.fit = self._fit(chosen)

    def _fit(self, chosen: list[int]) -> _Fit:
        return _fit(self.X, self.library[chosen], self.model)

    def _with_best(self, chosen: list[int], fit: _Fit) -> tuple[list[int], _Fit]:
        gains = _promises(self.library, self.library[chosen], fit, self.model).sum(0)
        gains[chosen] = -1
        tried = [[*chosen, k] for k in gains.topk(min(3, len(gains) - len(chosen))).indices.tolist()]
        return min(((trial, self._fit(trial)) for trial in tried), key=lambda pair: float(pair[1].losses.sum()))

    def _matters(self, without: _Fit, fit: _Fit) -> bool:
        """Whether a spectrum lowers the error by more than a needless one would: over all pixels, or much in a few."""
        gains, floor = without.losses - fit.losses, QUIETEST * float(self.X.square().mean())
        noise = max(strongest_variance(fit.residuals) if len(gains) >= _FEWEST else float(fit.losses.mean()) / 8, floor)
        return bool(gains.mean() > 2 * noise or (gains > _SURE * noise).sum() >= min(3, len(gains)))

    def exchange(self) -> None:
        for _ in range(3 if len(self.chosen) > 1 else 0):
            before = set(self.chosen)
            for k in list(self.chosen):
                rest = [other for other in self.chosen if other != k]
                trial, fit = self._with_best(rest, self._fit(rest))
                if fit.losses.sum() < (1 - 1e-4) * self.fit.losses.sum():
                    self.chosen, self.fit = trial, fit
            if set(self.chosen) == before:
                break

    def grow(self, most: int, noise: float) -> None:
        """Until no spectrum matters, and what is left is no more than `noise`."""
        while len(self.chosen) < min(most, len(self.library)):
            trial, fit = self._with_best(self.chosen, self.fit)
            if not self._matters(self.fit, fit) and strongest_variance(self.fit.residuals) <= noise:
                break
            self.chosen, self.fit = trial, fit
            self.exchange()

    def prune(self) -> None:
        while len(self.chosen) > 1:
            trials = [[other for other in self.chosen if other != k] for k in self.chosen]
            fits = sorted(((self._fit(trial), trial) for trial in trials), key=lambda pair: float(pair[0].losses.sum()))
            if not (needless := [pair for pair in fits if not self._matters(pair[0], self.fit)]):
                break
            self.fit, self.chosen = needless[0]


def select(
    X: Tensor, library: Tensor, model: Physics, wanted: int | None, wavelengths: np.ndarray | None, seed: int
) -> tuple[list[int], str]:
    """Rows of the library, `wanted` of them or as many as the pixels X hold, and how they were found."""
    X, library, model, size = model.lift(X), model.lift(library), model.lifted, len(library)
    some = X[:: len(X) // _JUDGED + 1].double()
    if wanted == size or size == 1:
        return list(range(size)), "All the given spectra were kept."
    if len(X) < _FEWEST or X.shape[1] < 2 * (wanted or 5) or (wanted or 0) > _MOST_LEARNED:
        return _by_fit(some, library, model, wanted), f"They are those of the {size:,} given that fit best."
    m = wanted or min(count_endmembers(X, model, seed)[0], size, _MOST_LEARNED)
    E = find_endmembers(X, m, seed, model).double()
    own = _fit(some, E, model)
    noise = max(strongest_variance(_usual(own)), QUIETEST * float(some.square().mean()))
    scores = likeness(E.numpy(), library.numpy(), wavelengths)[0]
    matched = (linear_sum_assignment(scores, maximize=True)[1] if wanted else np.unique(scores.argmax(1))).tolist()
    rare, shown = ([], some[:0]) if wanted else _rare(X, E, library, model, noise)
    matched += [k for k in rare if k not in matched]
    revision = _Revision(
        torch.cat([some[own.losses <= 10 * own.losses.median() + _SURE * noise], shown]), library, model, matched
    )
    revision.exchange()
    if not wanted:
        revision.grow(len(matched) + _MOST_ADDED // 2, 2 * noise)
    if strongest_variance(revision.fit.residuals) > 2 * noise:
        return sorted(
            matched
        ), f"They are those of the {size:,} given that are likest the scene's own materials. No few fit it exactly."
    if not wanted:
        revision.prune()
    return sorted(revision.chosen), f"Of the {size:,} given, these fit the scene as well as its own materials do."


def _usual(fit: _Fit) -> Tensor:
    """The residuals, less those of the worst tenth of the pixels."""
    return fit.residuals[fit.losses <= fit.losses.quantile(0.9)]


def _by_fit(X: Tensor, library: Tensor, model: Physics, wanted: int | None) -> list[int]:
    use = solve_pixels(Problem(model, X, library), steps=30, tol=1e-4).z[:, : len(library)].sum(0)
    revision = _Revision(
        X,
        library,
        model,
        use.topk(wanted or min(int((use > 0).sum()), _MOST_LEARNED, X.shape[1] - 1) or 1).indices.tolist(),
    )
    if not wanted:
        revision.prune()
    if len(revision.chosen) <= _MOST_LEARNED:
        revision.exchange()
    if not wanted:
        revision.prune()
    return sorted(revision.chosen)

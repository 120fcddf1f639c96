"""The fit of a sample of pixels with a few spectra, by which `select=` compares its choices."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .proposals import expected_gains

# A pixel surely needs a spectrum that lowers its squared error by so many times the noise's variance.
SURE_GAIN = 30.0
FEWEST_PIXELS = 100  # With fewer, neither materials nor the noise can be learned from the sample.
_VALUES_AT_ONCE = 1_000_000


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

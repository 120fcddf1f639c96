"""How far pixels lie from their best mixtures, as a function that spectra can be improved by."""

import torch
from torch import Tensor

from .._common.band_noise import band_variances
from .._models import Physics
from .pixels import solve_pixels
from .problem import Problem, StopRule

# A band's error is measured against its reflectance, of which a mixing model misses about 5%, and against its noise.
_MODEL_ERROR = 0.05
_DARK = 0.02  # It is added to the reflectance, so that a black band does not outweigh the rest.
_EXACT = 1e-3  # A relative error below this comes from rounding and resampling, and lowering it earns nothing.

_FEWEST_BANDS_FOR_NOISE = 20  # With fewer, neighbouring bands say too little about each other.
_NOISE_REMOVED = 0.75  # This share of the noise's variance is taken off the misfit. The estimate can read high.

# The gradient by the spectra is exact only at each pixel's optimum.
_EXACT_FIT = StopRule(steps=20, tol=1e-7)
# Where the model is only roughly right, a closer fit does not improve the spectra.
_ROUGH_FIT = StopRule(steps=10, tol=1e-4)
_FURTHER_FIT = StopRule(steps=3, tol=1e-4)
_NEARBY = 0.1  # If no value of the spectra has moved further, the last solution is a better start than a fresh one.


class Misfit:
    """How far the pixels X (n, bands) lie from their best mixtures of some spectra, as a share of their brightness.

    It is the mean of the pixels' relative RMSEs, by default less the noise's part. The RMSEs are not squared, so that
    a few pixels of a material that the spectra lack do not decide the fit.
    """

    def __init__(self, X: Tensor, model: Physics, beyond_noise: bool = True, rough: bool = False) -> None:
        self._rough = rough
        self._X = X
        self._model = model
        noise = band_variances(X) if X.shape[1] >= _FEWEST_BANDS_FOR_NOISE else torch.zeros_like(X[0])
        self._weights = 1 / ((X.clamp(min=0) + _DARK).square() + noise / _MODEL_ERROR**2)
        self._noise = float((self._weights * noise).mean(1).sqrt().mean()) if beyond_noise else 0.0
        self._last: tuple[Tensor, Tensor] | None = None  # The spectra that were last tried, and the pixels' unknowns.

    def __call__(self, E: Tensor) -> Tensor:
        """Differentiable by E. At their optimum the pixels' unknowns add nothing to the gradient, so they are held."""
        residuals = self._model.spectra(E, self._solve(E.detach())) - self._X
        squares = (self._weights * residuals.square()).mean(1)
        error = (squares + _EXACT**2).sqrt().mean()
        # No spectra can fit more closely than the noise.
        return (error.clamp(min=self._noise).square() - _NOISE_REMOVED * self._noise**2).sqrt()

    @property
    def least(self) -> float:
        """The misfit of a perfect fit."""
        return max((1 - _NOISE_REMOVED) ** 0.5 * self._noise, _EXACT)

    def _solve(self, E: Tensor) -> Tensor:
        problem = Problem(self._model, self._X, E, self._weights)
        if not self._rough:
            return solve_pixels(problem, **_EXACT_FIT).z
        start = self._last[1] if self._last and (E - self._last[0]).abs().max() < _NEARBY else None
        self._last = E, solve_pixels(problem, start, **_ROUGH_FIT if start is None else _FURTHER_FIT).z
        return self._last[1]

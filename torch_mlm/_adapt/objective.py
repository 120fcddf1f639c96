"""What adapting lowers: the logarithm of the pixels' misfit, plus a price for each change to the spectra.

What a fit leaves beyond the noise is the model's own error, which is the same in many pixels. More pixels therefore
make nothing more certain, and the objective does not grow with their number: a change must lower the misfit by a share.
The constants were chosen on the scenes that docs/accuracy.md marks as tuned on.
"""

import torch
from torch import Tensor

from .._math.noise import band_variances
from .._models import Physics
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .albedos import Albedos

# To double a spectrum's brightness, the misfit must fall by 2%. So where the data cannot tell two changes apart, as
# with the scattering of a dark, flat powder, the smaller one is taken.
_PRICE_OF_BRIGHTENING = 0.045
# Most materials have no gain, and one that is free soaks up shade and variation. So the first few percent are dear, and
# the price then levels off: a leaf, which transmits as much as it reflects, pays a further 8% for its gain of 2.
_MOST_FOR_A_GAIN = 0.12
_HALF_PRICED_LOG_GAIN = 0.3
# The grains of one powder scatter much alike, and where they do not, a closer fit is often a worse answer.
_PRICE_OF_UNLIKE_DEPTHS = 0.006

# A band's error is measured against its reflectance, of which a mixing model misses about 5%, and against its noise.
_MODEL_ERROR = 0.05
_DARK = 0.02  # It is added to the reflectance, so that a black band does not outweigh the rest.
_EXACT = 1e-3  # A relative error below this comes from rounding and resampling, and lowering it earns nothing.

_FEWEST_BANDS_FOR_NOISE = 20  # With fewer, neighbouring bands say too little about each other.
_NOISE_REMOVED = 0.75  # This share of the noise's variance is taken off the misfit. The estimate can read high.

# The gradient by the spectra is exact only at each pixel's optimum.
_PIXEL_TOLERANCE = 1e-7
_PIXEL_STEPS = 20


class Misfit:
    """How far the pixels X (n, bands) lie from their best mixtures of some spectra, as a share of their brightness.

    It is the mean of the pixels' relative RMSEs, less what noise accounts for. The RMSEs are not squared, so that a few
    pixels of a material that the spectra lack do not decide the fit.
    """

    def __init__(self, X: Tensor, model: Physics) -> None:
        self._X = X
        self._model = model
        self._last: Tensor | None = None
        noise = band_variances(X) if X.shape[1] >= _FEWEST_BANDS_FOR_NOISE else torch.zeros_like(X[0])
        self._weights = 1 / ((X.clamp(min=0) + _DARK).square() + noise / _MODEL_ERROR**2)
        self._noise = float((self._weights * noise).mean(1).sqrt().mean())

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
        # The compiled solver is as quick from nothing. The other starts from where the pixels last were.
        start = None if self._model.traits.fused else self._last
        problem = Problem(self._model, self._X, E, self._weights)
        self._last = solve_pixels(problem, start, steps=_PIXEL_STEPS, tol=_PIXEL_TOLERANCE).z
        return self._last


def objective(albedos: Albedos, misfit: Misfit) -> Tensor:
    return misfit(albedos()).log() + price(albedos)


def price(albedos: Albedos) -> Tensor:
    """Of all the changes. It is higher with few bands, where any two numbers to a spectrum would improve the fit."""
    log_gain = albedos.gain.log()
    prices = (
        _PRICE_OF_BRIGHTENING * albedos.brightening().log().square()
        + _MOST_FOR_A_GAIN * log_gain / (log_gain + _HALF_PRICED_LOG_GAIN)
        + _PRICE_OF_UNLIKE_DEPTHS * (albedos.depth - albedos.depth.mean()).square()
    )
    parameters_per_band = 2 * len(prices) / albedos.given.shape[1]
    return (1 + parameters_per_band) ** 2 * prices.sum()

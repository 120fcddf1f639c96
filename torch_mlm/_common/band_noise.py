"""What the pixels alone say of their noise: its variance in each band, its strongest direction, and wild bands."""

import torch
from torch import Tensor

from .geometry import principal_axes
from .sample import some_rows

# No sensor is better than 100 dB, and the floor keeps noiseless scenes from dividing by zero.
QUIETEST = 1e-10

_TINY = 1e-300  # Keeps a scene of zeros from dividing by zero.
_RIDGE = 1e-14  # As a share of the trace: just enough to invert the Gram matrix of noiseless pixels.
_MEDIAN_SQUARE = 0.455  # The median of x² for a standard normal x.
_SECOND_DIFFERENCE_GAIN = 6  # The variance of a − 2b + c, for independent a, b and c of variance 1.
_POWER_ITERATIONS = 12  # A direction that takes longer to emerge is hardly stronger than the next.

# For wild bands.
_PIXELS = 2000  # Enough to regress on.
_RANKING_PIXELS = 100  # Enough to tell which bands are roughest.
_MOST_WILD = 0.2  # The share of the bands that is suspected.
_COMPONENTS = 20  # Of the trusted bands. They hold all that a scene's materials can do.
_WILD = 0.2  # Of a typical band's signal. The worst bands of well corrected scenes stay under 0.15.
_USUAL_OF_BRIGHT = 0.55  # The signal is at least this share of the bright pixels', however much of the scene is dark.
_ABOVE_TYPICAL = 5.0  # In a typical band's errors, so that a scene which is noisy throughout has no wild band.


def band_variances(pixels: Tensor, gram: Tensor | None = None) -> Tensor:
    """Each band's noise variance in float64, from pixels X (n, bands). `gram` is XᵀX, if the caller has it.

    It reads high with few bands, where the others predict a band badly.
    """
    X = pixels.double()
    n, bands = X.shape
    gram = X.T @ X if gram is None else gram
    floor = QUIETEST * gram.trace() / (n * bands) + _TINY
    if n >= 2 * bands:
        # Regressing a band on the others leaves a sum of squares of one over its diagonal entry of the inverse.
        variances = 1 / _inverse(gram).diagonal() / (n - bands + 1)
        return variances.clamp(min=floor)
    # There are too few pixels to regress on. Spectra are smooth, so their second differences are mostly noise.
    variance = X.diff(n=2).square().median() / (_SECOND_DIFFERENCE_GAIN * _MEDIAN_SQUARE) if bands > 2 else floor
    return variance.maximum(floor).expand(bands).clone()


def strongest_variance(residuals: Tensor) -> float:
    """The mean square of residuals (n, bands) in the direction where it is largest.

    Each half of the pixels is measured along the other's direction, so white noise reads as its own variance.
    """
    mean_square = float(residuals.square().mean())
    if len(residuals) < 4:
        return mean_square
    even = residuals[0::2]
    odd = residuals[1::2]
    of_odd = float((odd @ _strongest_direction(even)).square().mean())
    of_even = float((even @ _strongest_direction(odd)).square().mean())
    return max((of_odd + of_even) / 2, mean_square)


def _inverse(gram: Tensor) -> Tensor:
    ridge = _RIDGE * gram.trace() + _TINY
    return torch.linalg.inv(gram + ridge * torch.eye(len(gram), dtype=gram.dtype, device=gram.device))


def _strongest_direction(residuals: Tensor) -> Tensor:
    """The first principal axis, by power iteration from the largest residual."""
    direction = residuals[residuals.square().sum(1).argmax()]
    for _ in range(_POWER_ITERATIONS):
        direction = (residuals @ direction) @ residuals
        direction = direction / direction.norm().clamp(min=_TINY)
    return direction


def wild_bands(pixels: Tensor) -> Tensor:
    """Which bands of the pixels (n, bands) are wild, as a mask.

    Wild bands may err together, and would then predict one another. So the roughest bands are suspected together, and
    each is predicted from the rest alone. A material's narrow feature is rough too, but the rest predict it.
    """
    X = some_rows(pixels, _PIXELS).double()
    n, bands = X.shape
    wild = torch.zeros(bands, dtype=torch.bool)
    if bands < _COMPONENTS or n < 5 * _COMPONENTS:
        return wild
    roughness = _roughness(some_rows(X, _RANKING_PIXELS))
    suspects, trusted = roughness.argsort(descending=True).tensor_split([int(_MOST_WILD * bands)])
    levels = X[:, trusted].square().mean(0).sqrt(), _USUAL_OF_BRIGHT * X[:, trusted].quantile(0.98, 0)
    signal = max(level.median() for level in levels)
    if roughness.max() < _WILD * signal:
        return wild

    centred = X - X.mean(0)
    predictors = centred[:, trusted]
    components = torch.linalg.qr(predictors @ principal_axes(predictors.T @ predictors, _COMPONENTS)).Q
    errors = (centred - components @ (components.T @ centred)).std(0)
    wild[suspects] = errors[suspects] > max(_WILD * signal, _ABOVE_TYPICAL * errors.median())
    return wild


def _roughness(X: Tensor) -> Tensor:
    """How much each band varies round the median of its neighbours, of which under half can be wild."""
    reach = int(_MOST_WILD * X.shape[1] / 2)
    padded = torch.nn.functional.pad(X.float(), (reach, reach), mode="reflect")
    return (X - padded.unfold(1, 2 * reach + 1, 1).median(2).values).std(0)

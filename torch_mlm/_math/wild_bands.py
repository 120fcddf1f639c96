"""Wild bands: a few whose errors are about as large as the signal, as at the edges of water vapour's absorptions."""

import torch
from torch import Tensor

from .subspace import principal_axes

_PIXELS = 2000  # Enough to regress on.
_RANKING_PIXELS = 100  # Enough to tell which bands are roughest.
_MOST_WILD = 0.2  # The share of the bands that is suspected.
_COMPONENTS = 20  # Of the trusted bands. They hold all that a scene's materials can do.
_WILD = 0.2  # Of a typical band's signal. The worst bands of well corrected scenes stay under 0.15.
_USUAL_OF_BRIGHT = 0.55  # The signal is at least this share of the bright pixels', however much of the scene is dark.
_ABOVE_TYPICAL = 5.0  # In a typical band's errors, so that a scene which is noisy throughout has no wild band.


def wild_bands(pixels: Tensor) -> Tensor:
    """Which bands of the pixels (n, bands) are wild, as a mask.

    Wild bands may err together, and would then predict one another. So the roughest bands are suspected together, and
    each is predicted from the rest alone. A material's narrow feature is rough too, but the rest predict it.
    """
    X = pixels[:: len(pixels) // _PIXELS + 1].double()
    n, bands = X.shape
    wild = torch.zeros(bands, dtype=torch.bool)
    if bands < _COMPONENTS or n < 5 * _COMPONENTS:
        return wild
    roughness = _roughness(X[:: n // _RANKING_PIXELS + 1])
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

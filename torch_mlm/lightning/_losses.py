"""The autoencoder's losses by name. Each takes the estimate, the spectra and the bands' weights to a loss per pixel."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torch_mlm.nn import reconstruction_error, spectral_angle

_SOFT = 0.02  # Errors count by their squares below this and by their size above, so that noisy pixels do not lead.


def soft_root(squares: Tensor) -> Tensor:
    """Charbonnier's loss: the size of an error, rounded off near zero."""
    return (squares + _SOFT**2).sqrt() - _SOFT


def _robust(estimate: Tensor, spectra: Tensor, weights: Tensor | None) -> Tensor:
    return soft_root(reconstruction_error(estimate, spectra, weights, reduction="none"))


LOSSES: dict[str, Callable[[Tensor, Tensor, Tensor | None], Tensor]] = {
    "robust": _robust,
    "mse": partial(reconstruction_error, reduction="none"),
    "angle": partial(spectral_angle, reduction="none"),
}

"""What an autoencoder makes of a batch from any loader."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mlm._common.errors import InputError
from torch_mlm._solvers.optimizers.minibatch import split_batch


class Batch(NamedTuple):
    spectra: Tensor  # (..., bands), with zeros in place of NaN
    pixel_weights: Tensor  # (...), which are 0 for a black pixel and for one with a NaN that counts
    band_weights: Tensor | None  # with as many axes as the spectra, or None if all bands count alike

    @property
    def usable(self) -> Tensor:
        """The spectra (n, bands) that have any weight."""
        return self.spectra[self.pixel_weights > 0]


def unpack(batch: Any, band_weights: Tensor | None, dtype: torch.dtype) -> Batch:
    """A batch is spectra, alone or with weights of pixels, bands or both. Those of bands multiply `band_weights`."""
    X, given = split_batch(batch)
    if not isinstance(X, Tensor):
        raise TypeError(f"A batch must hold its spectra (..., bands) as a tensor, not as a {type(X).__name__}.")
    X = X.to(dtype)
    pixel_weights = X.new_ones(X.shape[:-1])
    if given is not None:
        given = given.to(dtype)
        if given.shape == X.shape[:-1]:
            pixel_weights = given
        elif given.shape in (X.shape, X.shape[-1:]):
            band_weights = given if band_weights is None else given * band_weights
        else:
            raise InputError(
                f"Spectra {tuple(X.shape)} take weights for each pixel or each band, not {tuple(given.shape)}."
            )

    is_sound = X.isfinite()
    if band_weights is not None:
        is_sound |= band_weights == 0
        while band_weights.dim() < X.dim():
            band_weights = band_weights.unsqueeze(0)
    X = X.nan_to_num(0, 0, 0)
    counts = is_sound.all(-1) & X.any(-1)
    return Batch(X, counts * pixel_weights, band_weights)

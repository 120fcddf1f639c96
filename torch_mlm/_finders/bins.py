"""Fewer bands to search in. A search over thousands would cost time and memory, and find nothing more."""

import math
from functools import cached_property

import torch
from torch import Tensor

_MOST_BANDS = 320  # Imaging spectrometers have fewer, and keep all of theirs.
_TILE = 512  # Pixels that are widened to float64 at a time.


class Bins:
    """Means of neighbouring bands. They are not `allowed` under a model that may count on every band."""

    def __init__(self, pixels: Tensor, allowed: bool) -> None:
        self._whole = pixels
        self._size = math.ceil(pixels.shape[1] / _MOST_BANDS) if allowed else 1
        self.pixels = self.narrow(pixels)

    def narrow(self, spectra: Tensor) -> Tensor:
        if self._size == 1:
            return spectra
        return torch.nn.functional.avg_pool1d(spectra.unsqueeze(1), self._size, ceil_mode=True).squeeze(1)

    def widen(self, spectra: Tensor) -> Tensor:
        """Each bin's value, and the detail within it as the pixels' own bins predict it."""
        if self._size == 1:
            return spectra
        return self._spread(spectra) + spectra @ self._detail

    def _spread(self, spectra: Tensor) -> Tensor:
        return spectra.repeat_interleave(self._size, 1)[:, : self._whole.shape[1]]

    @cached_property
    def _detail(self) -> Tensor:
        """(bins, bands): the regression of the detail on the bins."""
        binned = self.pixels.double()
        products = binned.new_zeros(binned.shape[1], self._whole.shape[1])
        for whole, few in zip(self._whole.split(_TILE), binned.split(_TILE), strict=True):
            products += few.T @ (whole - self._spread(few))
        return torch.linalg.pinv(binned.T @ binned, rtol=1e-10, hermitian=True) @ products

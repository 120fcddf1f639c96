"""Fewer bands to search in. A search over thousands would cost time and memory, and find nothing more."""

from functools import cached_property

import torch
from torch import Tensor

_MOST_BANDS = 320


class Bins:
    """Means of neighbouring bands. A model of a user's own may count on every band, and is not `allowed` any."""

    def __init__(self, pixels: Tensor, allowed: bool) -> None:
        self._whole, self._size = pixels, -(-pixels.shape[1] // _MOST_BANDS) if allowed else 1
        self.pixels = self.narrow(pixels)

    def narrow(self, spectra: Tensor) -> Tensor:
        if self._size == 1:
            return spectra
        return torch.nn.functional.avg_pool1d(spectra.unsqueeze(1), self._size, ceil_mode=True).squeeze(1)

    def widen(self, spectra: Tensor) -> Tensor:
        """Each bin's value, and the detail within it as the pixels' own bins predict it."""
        return spectra if self._size == 1 else self._spread(spectra) + spectra @ self._detail

    def _spread(self, spectra: Tensor) -> Tensor:
        return spectra.repeat_interleave(self._size, 1)[:, : self._whole.shape[1]]

    @cached_property
    def _detail(self) -> Tensor:
        gram, products = 0, 0
        for whole, few in zip(self._whole.split(512), self.pixels.split(512), strict=True):
            gram, products = (
                gram + few.double().T @ few.double(),
                products + few.double().T @ (whole - self._spread(few)).double(),
            )
        return torch.linalg.pinv(gram, rtol=1e-10, hermitian=True) @ products

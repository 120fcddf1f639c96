"""The flat in which linear mixtures lie."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.subspace import principal_axes


class Flat(NamedTuple):
    """The pixels' mean and their first m − 1 principal axes."""

    mean: Tensor  # (bands,)
    axes: Tensor  # (bands, m − 1)
    scatter: float  # the pixels' deviation across the flat, in the direction where it is largest

    @classmethod
    def through(cls, X: Tensor, m: int) -> "Flat":
        mean = X.mean(0)
        centred = X - mean
        axes = principal_axes(centred.T @ centred, m)
        return cls(mean, axes[:, : m - 1], float((centred @ axes[:, -1]).std(correction=0)))

    def coordinates(self, spectra: Tensor) -> Tensor:
        """(n, bands) -> (n, m), of which the first is always 1."""
        return torch.nn.functional.pad(spectra @ self.axes - self.mean @ self.axes, (1, 0), value=1.0)

    def spectra(self, coordinates: Tensor) -> Tensor:
        return self.mean + coordinates[:, 1:] @ self.axes.T

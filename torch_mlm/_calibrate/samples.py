"""Spectra whose fractions were measured: a laboratory's mixtures, or plots in the field."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

FEWEST_PLOTS = 10  # With fewer, a correction cannot be told from chance.
_FEWEST_SITES = 3  # With fewer, plots are left out one by one.
_FOLDS = 20


@dataclass(frozen=True)
class Samples:
    X: Tensor  # (n, used bands) in float64
    known: Tensor  # (n, materials), NaN where a fraction was not measured
    sites: Tensor  # (n,), numbered from 0
    positions: np.ndarray | None = None  # (n, 2), longitude and latitude

    @classmethod
    def of(cls, X: np.ndarray, known: np.ndarray, sites: Any = None, positions: np.ndarray | None = None) -> "Samples":
        """A plot that names no site is a site of its own, together with any that has the same spectrum."""
        by_spectrum = np.unique(X, axis=0, return_inverse=True)[1].ravel()
        labels = [site or f"\0{number}" for site, number in zip(sites or [""] * len(X), by_spectrum, strict=True)]
        numbers = np.unique(labels, return_inverse=True)[1]
        if numbers.max() + 1 < _FEWEST_SITES:
            numbers = by_spectrum
        return cls(torch.from_numpy(X).double(), torch.from_numpy(known), torch.from_numpy(numbers), positions)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def site_count(self) -> int:
        return len(self.sites.unique())

    @property
    def measured(self) -> Tensor:
        """The numbers of the materials that some sample gives."""
        return self.known.isfinite().any(0).nonzero()[:, 0]

    @property
    def are_many(self) -> bool:
        """Whether there are enough to learn a correction from."""
        return len(self) >= FEWEST_PLOTS and self.site_count >= _FEWEST_SITES and len(self.X.unique(dim=0)) > 1

    def folds(self) -> list[Tensor]:
        """Masks (n,) of the samples to leave out in turn. A site is never split."""
        numbers = self.sites.unique(return_inverse=True)[1] % _FOLDS
        return [numbers == fold for fold in numbers.unique()]

    def at_most(self, count: int) -> "Samples":
        rows = slice(None, None, -(-len(self) // count))
        return replace(self, X=self.X[rows], known=self.known[rows], sites=self.sites[rows], positions=None)

    def mean_square(self, fractions: Tensor) -> Tensor:
        """The error of estimates (n, materials), over all that was measured."""
        return (fractions - self.known).square().nanmean()

"""The pixels as points within the flat, each with the error that the noise gives it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.small import parts
from .._solve.noise import Noise
from .affine_fit import AffineFit

# A point counts if 1 − P is so many times the typical error of P. Below that, its own error is far from Gaussian.
_CLEAR = 20.0
_FEWEST_CLEAR = 0.6  # The share of the points that counts, however noisy they are.


class Cloud(NamedTuple):
    """Each pixel's affine coordinates, as a Gaussian."""

    mean: Tensor  # (n, m)
    covariance: Tensor  # (n, m, m)

    @classmethod
    def of(cls, affine: AffineFit, noise: Noise) -> "Cloud":
        m = len(affine.E)
        return cls(affine.abundances, affine.covariance(noise)[:, :m, :m])

    @classmethod
    def unbiased(cls, affine: AffineFit, noise: Noise) -> "Cloud":
        """The points that a simplex is to enclose.

        The data give each material's light, (1 − p) a. Dividing that by a noisy 1 − p throws points outwards, most of
        all beyond a dark endmember. So each point is moved back to first order, and the vaguest are left out.
        """
        if not affine.model.traits.bounces:
            return cls.of(affine, noise)
        m = len(affine.E)
        covariance = affine.covariance(noise)
        p = affine.fit.z[:, m]
        # Evenly spread abundances are denser among the lights, by about this power, where less light escapes.
        power = m
        mean = affine.abundances + power * covariance[:, :m, m] / (1 - p).unsqueeze(1)
        error = covariance[:, m, m].median().clamp(min=0).sqrt()
        highest = max(1 - _CLEAR * error, p.quantile(_FEWEST_CLEAR))
        return cls(mean, covariance[:, :m, :m]).rows(p <= highest)

    @property
    def deviations(self) -> Tensor:
        return self.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-24).sqrt()

    def moved(self, Q: Tensor) -> "Cloud":
        covariance = torch.empty_like(self.covariance, memory_format=torch.contiguous_format)
        for rows in parts(covariance):
            covariance[rows] = (self.covariance[rows] @ Q).mT @ Q
        return Cloud(self.mean @ Q, covariance)

    def rows(self, index: Tensor | slice) -> "Cloud":
        return Cloud(self.mean[index], self.covariance[index])

    def blurred(self, share: float) -> "Cloud":
        """With more noise: `share` of the spread that uniform abundances have."""
        m = self.mean.shape[1]
        uniform = (torch.eye(m).to(self.mean) - 1 / m) / (m * (m + 1))
        return Cloud(self.mean, self.covariance + share**2 * uniform)

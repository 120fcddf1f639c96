"""Grains in contact: Hapke's model for isotropic scatterers without an opposition effect, against a white reference.

    r = w / ((1 + 2 μ₀ γ) (1 + 2 μ γ)),   γ = √(1 − w)

The single-scattering albedos w blend linearly. μ₀ and μ are the cosines of incidence and emission.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .linear import LINEAR
from .physics import Physics, blend
from .post_nonlinear import PostNonlinear

USUAL_ANGLES = (30.0, 0.0)
ASSUMED_ANGLES = "Hapke's model assumes light at 30° seen from 0°. Give other angles with --hapke (hapke= in Python)."
_WHITEST = 1e-6  # The least γ in a derivative, which is infinite for a white grain.
_LEAST_ABSORBED = 1e-30  # Autograd gives NaN for the root of zero.


class Hapke(PostNonlinear):
    name = "hapke"
    angles: tuple[float, float]

    def __init__(self, angles: Sequence[float] = USUAL_ANGLES) -> None:
        self.angles = float(angles[0]), float(angles[1])

    @property
    def _twice_cosines(self) -> tuple[float, float]:
        """2 μ₀ and 2 μ."""
        incidence, emission = self.angles
        return 2 * math.cos(math.radians(incidence)), 2 * math.cos(math.radians(emission))

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        return self.lower(blend(self.lift(E), A))

    def lift(self, reflectance: Tensor) -> Tensor:
        """The albedo. γ is the positive root of a γ² + 2 b γ − (1 − r)."""
        c1, c2 = self._twice_cosines
        r = reflectance.clamp(0, 1)
        a = 1 + c1 * c2 * r
        b = (c1 + c2) / 2 * r
        gamma = (torch.sqrt(b.square() + a * (1 - r)) - b) / a
        return 1 - gamma.square()

    def lower(self, lifted: Tensor) -> Tensor:
        c1, c2 = self._twice_cosines
        gamma = (1 - lifted).clamp(min=_LEAST_ABSORBED).sqrt()
        return lifted / ((1 + c1 * gamma) * (1 + c2 * gamma))

    def curve(self, y: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        c1, c2 = self._twice_cosines
        gamma = (1 - y).clamp(min=0).sqrt()
        inverse = ((1 + c1 * gamma) * (1 + c2 * gamma)).reciprocal()
        x = y * inverse
        # How fast the denominator falls as y rises. Above 1, γ stays at zero.
        fall = ((c1 + c2) / 2 / gamma.clamp(min=_WHITEST) + c1 * c2).where(y <= 1, 0)
        return x, inverse * (1 + x * fall)

    @property
    def lifted(self) -> Physics:
        return LINEAR

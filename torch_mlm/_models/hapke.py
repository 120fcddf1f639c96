"""Grains in contact: Hapke's model for isotropic scatterers without an opposition effect, against a white reference.

    r = w / ((1 + 2 μ₀ γ) (1 + 2 μ γ)),   γ = √(1 − w)

The single-scattering albedos w blend linearly. μ₀ and μ are the cosines of incidence and emission.
"""

import math

import torch
from torch import Tensor

from .base import Bent, MixingModel, blend
from .linear import LINEAR

USUAL_ANGLES = (30.0, 0.0)
_WHITEST = 1e-6  # The least γ in a derivative, which is infinite for a white grain.


class Hapke(Bent):
    name = "hapke"

    def __init__(self, angles: tuple[float, float] = USUAL_ANGLES) -> None:
        self.angles = float(angles[0]), float(angles[1])
        self._c = 2 * math.cos(math.radians(angles[0])), 2 * math.cos(math.radians(angles[1]))

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        return self._lower(blend(self._lift(E), A))

    def _lift(self, reflectance: Tensor) -> Tensor:
        (c1, c2), r = self._c, reflectance.clamp(0, 1)
        square, half = 1 + c1 * c2 * r, (c1 + c2) / 2 * r
        return 1 - ((torch.sqrt(half.square() + square * (1 - r)) - half) / square).square()

    def _lower(self, lifted: Tensor) -> Tensor:
        (c1, c2), gamma = self._c, (1 - lifted).clamp(min=1e-30).sqrt()
        return lifted / ((1 + c1 * gamma) * (1 + c2 * gamma))

    def _bend(self, y: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        (c1, c2), gamma = self._c, (1 - y).clamp(min=0).sqrt()
        inverse = ((1 + c1 * gamma) * (1 + c2 * gamma)).reciprocal()
        x = y * inverse
        return x, inverse * (1 + x * (y <= 1) * ((c1 + c2) / 2 / gamma.clamp(min=_WHITEST) + c1 * c2))

    @property
    def _lifted(self) -> MixingModel:
        return LINEAR

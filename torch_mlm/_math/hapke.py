"""Hapke's model for isotropic scatterers without an opposition effect, relative to a white reference.

    r = w / ((1 + 2 μ₀ γ) (1 + 2 μ γ)),   γ = √(1 − w)

w is the single-scattering albedo, and μ₀ and μ the cosines of incidence and emission.
"""

import math

import torch
from torch import Tensor


def _cosines(geometry: tuple[float, float]) -> tuple[float, float]:
    return math.cos(math.radians(geometry[0])), math.cos(math.radians(geometry[1]))


def to_albedo(reflectance: Tensor, geometry: tuple[float, float] | None) -> Tensor:
    """The albedo for (incidence, emission) in degrees; without a geometry, the reflectance itself."""
    if geometry is None:
        return reflectance
    (mu0, mu), r = _cosines(geometry), reflectance.clamp(0, 1)
    square, half = 1 + 4 * mu0 * mu * r, (mu0 + mu) * r
    return 1 - ((torch.sqrt(half.square() + square * (1 - r)) - half) / square).square()


def to_reflectance(albedo: Tensor, geometry: tuple[float, float] | None) -> Tensor:
    """The inverse of `to_albedo`."""
    if geometry is None:
        return albedo
    (mu0, mu), gamma = _cosines(geometry), (1 - albedo).clamp(min=0).sqrt()
    return albedo / ((1 + 2 * mu0 * gamma) * (1 + 2 * mu * gamma))

"""The generalised bilinear model (Halimi and others, 2011): x = y + Σ_{i<j} γ_ij a_i a_j e_i ⊙ e_j."""

import torch
from torch import Tensor

from .base import Unknown
from .physics import Physics, Traits, blend


def _pairs(E: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's two materials, and the product of their spectra."""
    i, j = torch.triu_indices(E.shape[-2], E.shape[-2], 1, device=E.device)
    return i, j, E[..., i, :] * E[..., j, :]


class Bilinear(Physics):
    name = "gbm"
    traits = Traits(takes_bright_spectra=True)
    unknowns = {"gamma": Unknown(0.0, 1.0, 0.5, per="pair", title="γ")}

    def forward(self, E: Tensor, A: Tensor, gamma: Tensor) -> Tensor:
        i, j, products = _pairs(E)
        return blend(E, A) + blend(products, gamma * A[..., i] * A[..., j])

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        m = E.shape[-2]
        i, j, products = _pairs(E)
        A, gamma = z[:, :m], z[:, m:]
        partners = z.new_zeros(len(z), m, m)  # Row i holds γ_ij a_j for each other material j.
        partners[:, i, j] = gamma * A[:, j]
        partners[:, j, i] = gamma * A[:, i]
        by_abundances = E * (1 + partners @ E)
        by_gamma = (A[:, i] * A[:, j]).unsqueeze(2) * products
        return self.forward(E, A, gamma), torch.cat([by_abundances, by_gamma], 1)

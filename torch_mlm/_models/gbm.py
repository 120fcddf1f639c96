"""The generalised bilinear model (Halimi and others, 2011): x = y + Σ_{i<j} γ_ij a_i a_j e_i ⊙ e_j."""

import torch
from torch import Tensor

from .base import MixingModel, Unknown, blend


def _pairs(E: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's two materials, and the product of their spectra."""
    i, j = torch.triu_indices(E.shape[-2], E.shape[-2], 1, device=E.device)
    return i, j, E[..., i, :] * E[..., j, :]


class Bilinear(MixingModel):
    name = "gbm"
    unknowns = {"gamma": Unknown(0.0, 1.0, 0.5, per="pair", title="γ")}
    _broadcasts = True

    def forward(self, E: Tensor, A: Tensor, gamma: Tensor) -> Tensor:
        i, j, products = _pairs(E)
        return blend(E, A) + blend(products, gamma * A[..., i] * A[..., j])

    def _jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        m, (i, j, products) = E.shape[-2], _pairs(E)
        A, gamma = z[:, :m], z[:, m:]
        partners = z.new_zeros(len(z), m, m)
        partners[:, i, j], partners[:, j, i] = gamma * A[:, j], gamma * A[:, i]
        J = torch.cat([E * (1 + partners @ E), (A[:, i] * A[:, j]).unsqueeze(2) * products], 1)
        return self.forward(E, A, gamma), J

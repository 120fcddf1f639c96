"""SISAL: the smallest simplex that holds nearly all the pixels."""

import torch
from torch import Tensor

from .flat import Flat
from .vca import vertex_components

_HINGE = 1.0  # λ, the price of a negative abundance.
_PROXIMITY = 1e-4  # μ, which keeps a step near the point where log|det Q| was linearised.
_STIFFNESS = 1000.0  # τ of the augmented Lagrangian, times the pixels to an endmember. It sets only the speed.
_STEPS = 80
_SPLITTING_STEPS = 4  # Of the alternating directions, in each step.
_HALVINGS = 10  # Of a step that raises the objective.


def sisal(X: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Simplex identification via split augmented Lagrangian (Bioucas-Dias, 2009): (n, bands) -> (m, bands).

    With Y the pixels' coordinates in their flat, the abundances are Y Q. It minimises −log|det Q| + λ Σ max(−Y Q, 0),
    subject to the abundances' summing to one, as a sequence of convex problems in which the first term is linearised.
    """
    flat = Flat.through(X, m)
    scales = flat.coordinates(X).square().mean(0).sqrt().clamp(min=1e-12)
    Y = flat.coordinates(X) / scales
    Q = torch.linalg.pinv(_widened(flat.coordinates(vertex_components(X, m, generator)) / scales, Y))
    sums = torch.eye(m).to(Y)[0]  # Y's first column is 1, so the abundances sum to one if Q's rows sum to these.

    tau = _STIFFNESS * m / len(Y)
    inverse = torch.linalg.inv(_PROXIMITY * torch.eye(m).to(Y) + tau * Y.T @ Y)
    Z = Y @ Q  # The split variable, which stands for Y Q in the hinge.
    D = torch.zeros_like(Z)  # The scaled multipliers of Y Q = Z.
    for _ in range(_STEPS):
        linear_term = torch.linalg.pinv(Q).T + _PROXIMITY * Q
        for _ in range(_SPLITTING_STEPS):
            target = inverse @ (linear_term + tau * Y.T @ (Z + D))
            target -= (target.sum(1) - sums).unsqueeze(1) / m
            shifted = Y @ target - D
            Z = shifted + (-shifted).clamp(0, _HINGE / tau)
            D = Z - shifted
        Q = _towards(Q, target, Y)
    return flat.spectra(torch.linalg.pinv(Q) * scales)


def _objective(Q: Tensor, Y: Tensor) -> Tensor:
    return _HINGE * (-Y @ Q).clamp(min=0).sum() - torch.linalg.slogdet(Q).logabsdet


def _widened(vertices: Tensor, Y: Tensor) -> Tensor:
    """The vertices, moved away from their centre until their simplex holds every pixel."""
    lowest = (Y @ torch.linalg.pinv(vertices)).min().clamp(max=0)
    centre = vertices.mean(0)
    return centre + (1 - len(vertices) * lowest) * (vertices - centre)


def _towards(Q: Tensor, target: Tensor, Y: Tensor) -> Tensor:
    """As far from Q towards the target as lowers the objective."""
    now = _objective(Q, Y)
    for _ in range(_HALVINGS):
        if _objective(target, Y) <= now:
            return target
        target = (target + Q) / 2
    return Q

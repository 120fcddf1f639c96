"""The coordinates in which the plain back end takes its steps.

Under the multilinear model, the loss of a dark pixel is a curved valley in its own unknowns z, where straight steps
stay short. In other coordinates that model is nearly linear.
"""

import torch
from torch import Tensor

from .._kernels.pixels import REACH
from .._models.illuminated import BRIGHTEST

_MARGIN = 8  # In units of rounding: how far p must stay below 1 for the abundances to be recovered from w.


class Chart:
    """Coordinates w (n, k) for the unknowns z, which have m abundances and these bounds (2, k). Here w is z itself."""

    def __init__(self, m: int, bounds: Tensor) -> None:
        self.m = m
        self.bounds = bounds

    @property
    def summed(self) -> int:
        """How many leading coordinates keep their sum."""
        return self.m

    def limits(self) -> Tensor:
        """The bounds of w."""
        return self.bounds

    def nearest_covered(self, z: Tensor) -> Tensor:
        """z, or the nearest point that has coordinates."""
        return z

    def enter(self, z: Tensor) -> Tensor:
        """From z to w."""
        return z

    def leave(self, w: Tensor) -> Tensor:
        """From w to z."""
        return w

    def pull_back(self, H: Tensor, g: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """From the curvature and gradient by z to those by w."""
        return H, g

    def longest(self, w: Tensor, step: Tensor) -> Tensor:
        """The share (n,) of the step that may be taken."""
        return torch.ones_like(w[:, 0])


class LightShares(Chart):
    """For the multilinear model: w holds what becomes of the light, as shares that sum to one.

    For z = (a, p) it is ((1 − p) a, p), the light that escapes from each material and the light that bounces. With an
    illumination s, which is σ = s / BRIGHTEST of the most there can be, w = ((1 − p) σ a, p, (1 − p) (1 − σ)). The last
    share is the light that is missing. Without s, the slices that would hold it below are empty.
    """

    @property
    def summed(self) -> int:
        return self.bounds.shape[1]

    def limits(self) -> Tensor:
        """The sum limits every share from above. Only a variable that is held fixed keeps its upper bound."""
        lower, upper = self.bounds
        return torch.stack([lower, torch.where(lower < upper, torch.inf, upper)])

    def nearest_covered(self, z: Tensor) -> Tensor:
        z = z.clone()
        z[:, self.m].clamp_(max=1 - _MARGIN * torch.finfo(z.dtype).eps)
        return z

    def enter(self, z: Tensor) -> Tensor:
        a, p, s = self._split(z)
        sigma = s / BRIGHTEST
        escaping = (1 - p) * a
        if s.shape[1]:
            escaping = escaping * sigma
        return torch.cat([escaping, p, (1 - p) * (1 - sigma)], 1)

    def leave(self, w: Tensor) -> Tensor:
        escaping, p, missing = self._split(w)
        total = escaping.sum(1, keepdim=True)
        return torch.cat([escaping / total, p, BRIGHTEST * total / (total + missing)], 1)

    def pull_back(self, H: Tensor, g: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        m = self.m
        a, p, s = self._split(z)
        total = self.enter(z)[:, :m].sum(1)
        eye = torch.eye(m, dtype=z.dtype, device=z.device)
        J = torch.zeros_like(H)  # ∂z/∂w, with rows for a, p and s in turn.
        J[:, :m, :m] = (eye - a.unsqueeze(2)) / total.view(-1, 1, 1)
        J[:, m, m] = 1
        J[:, m + 1 :, :m] = (BRIGHTEST / (1 - p)).unsqueeze(2)
        J[:, m + 1 :, m] = s / (1 - p)
        return J.mT @ H @ J, (g.unsqueeze(1) @ J).squeeze(1)

    def longest(self, w: Tensor, step: Tensor) -> Tensor:
        """Some light must go on escaping, or w would no longer hold the abundances."""
        escaping = w[:, : self.m].sum(1)
        fall = -step[:, : self.m].sum(1)
        highest_p = self.bounds[1, self.m]
        least_escaping = torch.where(highest_p > 0, (1 - highest_p).clamp(min=_MARGIN * torch.finfo(w.dtype).eps), 0)
        room = torch.minimum(REACH * escaping, escaping - least_escaping).clamp(min=0)
        return torch.where(fall > room, room / fall, 1)

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        """The columns of z or w for the materials, for the bounce, and for the illumination."""
        return values.tensor_split([self.m, self.m + 1], dim=1)

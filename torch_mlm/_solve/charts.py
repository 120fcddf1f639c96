"""The coordinates in which the plain back end takes its steps. `_kernels/pixels.py` says why they are not always z."""

import torch
from torch import Tensor

from .._kernels.pixels import REACH
from .._models.illuminated import BRIGHTEST


class Chart:
    """z itself. The first `summed` coordinates keep their sum."""

    def __init__(self, m: int, bounds: Tensor) -> None:
        self.m, self.summed, self.bounds = m, m, bounds

    def limits(self) -> Tensor:
        return self.bounds

    def enter(self, z: Tensor) -> Tensor:
        return z

    def leave(self, w: Tensor) -> Tensor:
        return w

    def pull(self, H: Tensor, g: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """From derivatives by z to those by w."""
        return H, g

    def longest(self, w: Tensor, step: Tensor) -> Tensor:
        """The share of the step that may be taken."""
        return torch.ones_like(w[:, 0])


class Escaping(Chart):
    """For z = (a, p) or (a, p, s): the shares of the light that escape from each material, bounce, or are missing."""

    def __init__(self, m: int, bounds: Tensor) -> None:
        self.m, self.summed, self.bounds = m, bounds.shape[1], bounds

    def limits(self) -> Tensor:
        lower, upper = self.bounds
        return torch.stack([lower, torch.where(lower < upper, torch.inf, upper)])

    def enter(self, z: Tensor) -> Tensor:
        a, p, lit = z[:, : self.m], z[:, self.m : self.m + 1], z[:, self.m + 1 :] / BRIGHTEST
        return torch.cat([(1 - p) * a * (lit if lit.shape[1] else 1), p, (1 - p) * (1 - lit)], 1)

    def leave(self, w: Tensor) -> Tensor:
        m, escaping = self.m, w[:, : self.m].sum(1, keepdim=True)
        return torch.cat([w[:, :m] / escaping, w[:, m : m + 1], BRIGHTEST * escaping / (escaping + w[:, m + 1 :])], 1)

    def pull(self, H: Tensor, g: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        m, M, eye = self.m, torch.zeros_like(H), torch.eye(self.m, dtype=z.dtype, device=z.device)
        M[:, :m, :m] = (eye - z[:, :m, None]) / self.enter(z)[:, :m].sum(1).view(-1, 1, 1)
        M[:, m, m] = 1
        M[:, m + 1 :, :m] = (BRIGHTEST / (1 - z[:, m])).view(-1, 1, 1)
        M[:, m + 1 :, m] = z[:, m + 1 :] / (1 - z[:, m : m + 1])
        return M.mT @ H @ M, (g.unsqueeze(1) @ M).squeeze(1)

    def longest(self, w: Tensor, step: Tensor) -> Tensor:
        escaping, fall, highest = w[:, : self.m].sum(1), -step[:, : self.m].sum(1), self.bounds[1, self.m]
        darkest = (1 - highest).clamp(min=8 * torch.finfo(w.dtype).eps) * (highest > 0)
        room = torch.minimum(REACH * escaping, escaping - darkest).clamp(min=0)
        return torch.where(fall > room, room / fall, 1)

"""The module that every solver works on."""

from typing import Any

import torch
from torch import Tensor, nn

from ._math.model import blend, bounce
from ._math.projections import project_simplex, project_unit
from ._math.scores import as_tensor


class MultilinearMixture(nn.Module):
    """Endmembers E (m, bands), abundances A (..., m) and probabilities P (...), as parameters.

    The values are copied, in E's dtype and on its device. P is zero by default. Freeze a block with `requires_grad`.

    >>> model = MultilinearMixture(torch.tensor([[0.2, 0.4], [0.8, 0.6]]), torch.full((5, 2), 0.5))
    >>> model().shape
    torch.Size([5, 2])
    """

    def __init__(self, E: Any, A: Any, P: Any = None) -> None:
        super().__init__()
        E, A = as_tensor(E), as_tensor(A)
        P = A.new_zeros(A.shape[:-1]) if P is None else as_tensor(P)
        if E.dim() != 2 or A.shape != (*P.shape, len(E)):
            raise ValueError(
                f"Expected E (m, bands), A (..., m) and P (...), not {(*E.shape,)}, {(*A.shape,)} and {(*P.shape,)}."
            )
        self.E, self.A, self.P = (
            nn.Parameter(t.detach().to(E, copy=True, memory_format=torch.contiguous_format)) for t in (E, A, P)
        )

    def forward(self) -> Tensor:
        """The reconstructed pixels (..., bands)."""
        return bounce(blend(self.E, self.A), self.P)

    @property
    def endmembers(self) -> Tensor:
        return self.E

    @property
    def abundances(self) -> Tensor:
        return self.A

    @property
    def probability(self) -> Tensor:
        return self.P

    @torch.no_grad()
    def project_(self) -> None:
        """Move each block that is not frozen to the nearest point within its constraints."""
        for block, project in ((self.E, project_unit), (self.A, project_simplex), (self.P, project_unit)):
            if block.requires_grad:
                block.copy_(project(block))

    def extra_repr(self) -> str:
        return f"endmembers={len(self.E)}, bands={self.E.shape[1]}, pixels={tuple(self.P.shape)}"

"""What the pixel solver is asked, and what it answers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._math.tensors import widest
from .._models import Physics


class Problem(NamedTuple):
    """Each pixel's weighted squared error under a model."""

    model: Physics
    X: Tensor  # (n, bands)
    E: Tensor  # (m, bands), or (groups, m, bands) for equal runs of consecutive pixels
    weights: Tensor | None = None  # (1 or n, bands)
    allowed: Tensor | None = None  # (n, m) bool: the spectra that each pixel may hold

    @property
    def m(self) -> int:
        return self.E.shape[-2]

    @property
    def group_size(self) -> int:
        """How many consecutive pixels share their endmembers, if E is (groups, m, bands)."""
        return len(self.X) // len(self.E)

    def rows(self, index: Tensor | slice) -> "Problem":
        E, W = self.E, self.weights
        if E.dim() == 3:
            E = E[0] if len(E) == 1 else E[torch.arange(len(self.X), device=E.device)[index] // (len(self.X) // len(E))]
        allowed = None if self.allowed is None else self.allowed[index]
        return Problem(self.model, self.X[index], E, W if W is None or len(W) == 1 else W[index], allowed)

    def lifted(self) -> "Problem":
        """The problem that stands for this one where no weights say what the noise is. See `Physics.lifted`."""
        if (model := self.model).lifted is model or self.weights is not None:
            return self
        X, E = (model.lift(t.to(widest(t.device))).to(t.dtype) for t in (self.X, self.E))
        return Problem(model.lifted, X, E, None, self.allowed)

    def to(self, dtype: torch.dtype) -> "Problem":
        """All on the pixels' device."""
        X, E, W = (t if t is None else t.detach().to(dtype).to(self.X.device) for t in self[1:4])
        return self._replace(X=X, E=E, weights=W)  # type: ignore[arg-type]


class Fit(NamedTuple):
    """Each pixel's unknowns and loss. H and g are JᵀJ and Jᵀr, for the weighted residual r, if they were asked for."""

    z: Tensor
    loss: Tensor
    H: Tensor
    g: Tensor


@dataclass
class Convergence:
    """How the solves of some pixels went. Courses add up over tiles and ranks."""

    falls: list[float] = field(default_factory=list)  # by how much each step lowered the loss
    loss: float = 0.0  # at the end
    unsettled: int = 0  # pixels that were still improving

    def add(self, falls: Any, loss: float, unsettled: int) -> None:
        total = np.zeros(max(len(falls), len(self.falls)))
        total[: len(falls)] += falls
        total[: len(self.falls)] += self.falls
        self.falls, self.loss, self.unsettled = total.tolist(), self.loss + loss, self.unsettled + unsettled

    def losses(self) -> list[float]:
        """After each step, of which there is at least one."""
        return (self.loss + np.cumsum([0.0, *self.falls[:0:-1]])[::-1]).tolist()

"""What the pixel solver is asked, and what it answers.

There are n pixels and m spectra. Each pixel has k unknowns, which lie in one vector z: the m abundances, and then the
mixing model's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.backend import can_fuse
from .._kernels.threads import for_each
from .._math.tensors import tile_rows, widest
from .._models import Physics

CACHED_PIXELS = 256  # A formula's temporaries for so many stay in the CPU's cache.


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
        """The problem of these pixels alone."""
        E = self.E
        if E.dim() == 3 and len(E) == 1:
            E = E[0]
        elif E.dim() == 3:
            E = E[torch.arange(len(self.X), device=E.device)[index] // self.group_size]
        weights = self.weights
        if weights is not None and len(weights) != 1:
            weights = weights[index]
        allowed = None if self.allowed is None else self.allowed[index]
        return Problem(self.model, self.X[index], E, weights, allowed)

    def tiles(self, spectra_per_pixel: int) -> Iterator[tuple[slice, "Problem"]]:
        """Runs of pixels with their problems, for work whose temporaries hold so many spectra to each pixel."""
        n, bands = self.X.shape
        for rows in tile_rows(n, spectra_per_pixel * bands, self.X.device):
            yield rows, self.rows(rows)

    def weigh(self, values: Tensor) -> Tensor:
        """Values (n, bands) times the weights."""
        return values if self.weights is None else values * self.weights

    def lifted(self) -> "Problem":
        """The problem that stands for this one where no weights say what the noise is. See `Physics.lifted`."""
        model = self.model
        if model.lifted is model or self.weights is not None:
            return self

        def lift(spectra: Tensor) -> Tensor:
            return model.lift(spectra.to(widest(spectra.device))).to(spectra.dtype)

        X = torch.cat(for_each(lift, self.X.split(CACHED_PIXELS))) if can_fuse(self.X) else lift(self.X)
        return Problem(model.lifted, X, lift(self.E), None, self.allowed)

    def to(self, dtype: torch.dtype) -> "Problem":
        """All in this dtype, on the pixels' device, and without gradients."""

        def convert(values: Tensor) -> Tensor:
            return values.detach().to(dtype).to(self.X.device)

        weights = None if self.weights is None else convert(self.weights)
        return self._replace(X=convert(self.X), E=convert(self.E), weights=weights)


class Fit(NamedTuple):
    """Each pixel's unknowns and loss. H and g are empty unless the curvature was asked for."""

    z: Tensor  # (n, k)
    loss: Tensor  # (n,): rᵀr, for the weighted residual r
    H: Tensor  # (n, k, k): JᵀJ, for the Jacobian J of r
    g: Tensor  # (n, k): Jᵀr


@dataclass
class Convergence:
    """How the solves of some pixels went. It adds up over tiles and ranks."""

    falls: list[float] = field(default_factory=list)  # by how much each step lowered the loss
    loss: float = 0.0  # at the end
    unsettled: int = 0  # how many pixels were still improving

    def add(self, falls: Any, loss: float, unsettled: int) -> None:
        """Count further pixels in."""
        total = np.zeros(max(len(falls), len(self.falls)))
        total[: len(falls)] += falls
        total[: len(self.falls)] += self.falls
        self.falls = total.tolist()
        self.loss += loss
        self.unsettled += unsettled

    def losses(self) -> list[float]:
        """The loss after each step, of which there is at least one."""
        still_to_fall = np.cumsum([0.0, *reversed(self.falls[1:])])[::-1]
        return (self.loss + still_to_fall).tolist()

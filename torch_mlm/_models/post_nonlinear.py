"""Models that blend the spectra, and then apply one curve to each band of the blend y."""

import torch
from torch import Tensor

from .physics import Physics, Slopes, Traits, blend


class PostNonlinear(Physics):
    """A subclass writes out its `curve` with the derivatives, from which all the others follow."""

    traits = Traits(post_nonlinear=True)

    def _curve_at(self, lifted: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        m = lifted.shape[-2]
        columns = z[:, m:].unsqueeze(2).unbind(1)
        return self.curve(blend(lifted, z[:, :m]), *columns)

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        lifted = self.lift(E)
        x, by_y, *by_unknowns = self._curve_at(lifted, z)
        by_abundances = by_y.unsqueeze(1) * lifted
        return x, torch.cat([by_abundances, *(row.unsqueeze(1) for row in by_unknowns)], 1)

    def slopes(self, E: Tensor, z: Tensor) -> Slopes:
        x, by_y, *by_unknowns = self._curve_at(E, z)
        if not by_unknowns:
            return Slopes(x, by_y, x.new_empty(len(x), 0, x.shape[1]))
        return Slopes(x, by_y, torch.stack(by_unknowns, 1))

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        x, by_y, *_ = self._curve_at(E, z)
        return z[:, : len(E)].T @ ((x - X) * by_y)

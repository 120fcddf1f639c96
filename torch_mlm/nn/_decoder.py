"""The model as a network's last layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .._math.model import blend, bounce, check_shapes
from .._math.scores import as_tensor
from ._axes import align_endmembers, at_least_single, channels_last, no_autocast

# Gradients grow as 1 / (1 − p y), and float16 ends at 65,504.
_HALF_FLOOR = 1e-2


def _bounded(values: Tensor) -> Tensor:
    """Clamped to [0, 1], with the gradient of the identity, so that a value at a bound can leave it."""
    return values.detach().clamp(0, 1) + (values - values.detach())


class MultilinearDecoder(nn.Module):
    """Abundances (..., m) and probability (...) to spectra (..., bands), with learnable endmembers.

    Args:
        endmembers: the start, (..., m, bands). `decoder.endmembers` stays in [0, 1] under any optimizer.
        dim: the axis of the abundances, and of the bands in the output. The probability has no such axis.

    >>> decoder = MultilinearDecoder(torch.rand(3, 50), dim=1)
    >>> decoder(torch.full((2, 3, 8, 8), 1 / 3), torch.zeros(2, 8, 8)).shape
    torch.Size([2, 50, 8, 8])
    """

    def __init__(self, endmembers: Any, dim: int = -1) -> None:
        super().__init__()
        start = as_tensor(endmembers).detach()
        if start.dim() < 2:
            raise ValueError(f"Expected endmembers (..., m, bands), but got shape {tuple(start.shape)}.")
        if not start.is_meta and not ((start > -0.5) & (start < 1.5)).all():
            raise ValueError(
                f"Endmembers are reflectance, 0 to 1, but these run from {start.min():g} to {start.max():g}."
            )
        start = start if isinstance(endmembers, Tensor) else start.to(torch.get_default_dtype())
        self.weight, self.dim = nn.Parameter(start.clamp(0, 1)), dim

    @property
    def endmembers(self) -> Tensor:
        return _bounded(self.weight)

    def project_(self) -> None:
        """Drop what a step overshot, which later steps would have to undo first. No output changes."""
        self.weight.data.clamp_(0, 1)

    def forward(self, abundances: Tensor, probability: Tensor, endmembers: Tensor | None = None) -> Tensor:
        """`endmembers` stand in for the decoder's own, as when a network predicts them for each image."""
        # Inside torch.func's transforms nothing may change in place.
        own = type(self.weight) is nn.Parameter and not torch._C._are_functorch_transforms_active()
        if endmembers is None and self.training and own:
            self.project_()
        A = channels_last(abundances, self.dim, "abundances")
        E = align_endmembers(self.endmembers if endmembers is None else endmembers, abundances, self.dim)
        check_shapes(E, A, probability)
        dtype = torch.promote_types(torch.promote_types(E.dtype, A.dtype), probability.dtype)
        working = torch.promote_types(dtype, torch.float32)
        floor = _HALF_FLOOR if torch.float16 in (E.dtype, A.dtype, probability.dtype) else 0.0
        with no_autocast(A):
            # Abundances that were rounded can sum to over one, which would put y beyond the model's pole.
            once = _bounded(blend(E.to(working), A.to(working)))
            return bounce(once, at_least_single(probability), floor).to(dtype).movedim(-1, self.dim)

    def extra_repr(self) -> str:
        return f"endmembers={tuple(self.weight.shape)}, dim={self.dim}"

"""The multilinear mixing model and its derivatives."""

from typing import Any

import torch
from torch import Tensor


def blend(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """The linear mixture: (..., m, bands), (..., m) -> (..., bands)."""
    if endmembers.dim() == 2:
        return abundances @ endmembers
    return torch.einsum("...m,...md->...d", abundances, endmembers)


def bounce(once: Tensor, probability: Tensor, floor: float = 0.0) -> Tensor:
    """x = (1 − p) y / (1 − p y) for y (..., bands) and p (...). A denominator under `floor` counts as zero."""
    p = probability.unsqueeze(-1)
    # 1 − p y, written so that it does not cancel near p = y = 1.
    escaping = (1 - p) * once
    denominator = escaping + (1 - once)
    # At p = y = 1 nothing is absorbed and nothing escapes. A white surface stays white, its limit in p.
    regular = denominator.abs() > max(floor, torch.finfo(denominator.dtype).eps)
    return torch.where(regular, escaping / torch.where(regular, denominator, 1), once)


def check_shapes(endmembers: Tensor, abundances: Tensor, probability: Tensor) -> None:
    """Raise unless the three are (..., m, bands), (..., m) and (...), with leading axes that broadcast."""
    fits = endmembers.dim() >= 2 and abundances.dim() >= 1 and abundances.shape[-1] == endmembers.shape[-2]
    # A P with more axes than the pixels have is nearly always a stray (..., 1), which would broadcast silently.
    fits = fits and probability.dim() <= max(abundances.dim() - 1, endmembers.dim() - 2, 1)
    if not (fits and broadcastable(endmembers.shape[:-2], abundances.shape[:-1], probability.shape)):
        raise ValueError(
            "Expected endmembers (..., m, bands), abundances (..., m) and probability (...) with leading axes that "
            f"broadcast, but got {tuple(endmembers.shape)}, {tuple(abundances.shape)} and {tuple(probability.shape)}."
        )


def broadcastable(*shapes: tuple[int, ...]) -> bool:
    """Whether the shapes broadcast together."""
    for axis in range(1, max(len(shape) for shape in shapes) + 1):
        sizes = [shape[-axis] for shape in shapes if len(shape) >= axis and shape[-axis] != 1]
        if any(size != sizes[0] for size in sizes):
            return False
    return True


def mix(endmembers: Any, abundances: Any, probability: Any) -> Tensor:
    """Reflectance after any number of bounces: (..., m, bands), (..., m), (...) -> (..., bands).

    Leading axes broadcast. Arrays are converted, and the result is a tensor.

    >>> mix(torch.tensor([[0.2], [0.8]]), torch.tensor([0.5, 0.5]), torch.tensor(0.5))
    tensor([0.3333])
    """
    E, A, P = (torch.as_tensor(value) for value in (endmembers, abundances, probability))
    check_shapes(E, A, P)
    dtype = torch.promote_types(E.dtype, A.dtype)
    return bounce(blend(E.to(dtype), A.to(dtype)), P)


def derivatives(once: Tensor, probability: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x, ∂x/∂y and ∂x/∂p, each (..., bands)."""
    escape = 1 - probability.unsqueeze(-1)
    inverse = (escape * once + (1 - once)).clamp(min=1e-12).reciprocal()
    return escape * once * inverse, escape * inverse.square(), once * (once - 1) * inverse.square()


def brightness_shares(endmembers: Tensor, abundances: Tensor) -> Tensor:
    """Each material's share of a pixel's brightness: abundances weighted by the endmembers' norms."""
    weighted = abundances * endmembers.norm(dim=-1)
    total = weighted.sum(-1, keepdim=True)
    return torch.where(total > 0, weighted / total, abundances)

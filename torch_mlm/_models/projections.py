"""Euclidean projections onto the model's constraints."""

import torch
from torch import Tensor


def project_abundances(values: Tensor) -> Tensor:
    """The nearest point with non-negative entries that sum to one, along the last axis.

    >>> project_abundances(torch.tensor([1.0, 0.5, -2.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    # Measured from the largest entry, so that large values cannot swamp the 1.
    shifted = values - values.amax(-1, keepdim=True)
    # The answer is the values less one level, cut off at zero. If the k largest stay positive, that level is their
    # sum less 1, over k. The right k gives the highest level.
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    levels = (shifted.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
    return (shifted - levels.amax(-1, keepdim=True)).clamp(min=0)


def project_unit(values: Tensor) -> Tensor:
    """The nearest point with entries in [0, 1]."""
    return values.clamp(0, 1)


def along_simplex(gradient: Tensor, abundances: Tensor) -> Tensor:
    """A gradient by abundances (..., m), without the part that only presses on their sum.

    An optimizer such as Adam scales each coordinate alone. That part would then drown the rest, and the projection
    would undo the whole step.
    """
    return gradient - (gradient * abundances).sum(-1, keepdim=True)

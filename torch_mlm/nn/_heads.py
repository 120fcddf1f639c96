"""From a network's features to abundances and the mixing model's unknowns."""

import math

from torch import Tensor, nn

from .._models import Physics, Unknown
from ._axes import channels_last


class MixtureHead(nn.Module):
    """Any features (..., features) to abundances (..., m) on the simplex and a probability (...) in [0, 1].

    `dim` is the axis of the features, and of the abundances.

    >>> import torch
    >>> A, P = MixtureHead(16, 3, dim=1)(torch.randn(2, 16, 8, 8))
    >>> A.shape, P.shape
    (torch.Size([2, 3, 8, 8]), torch.Size([2, 8, 8]))
    """

    def __init__(self, features: int, n_endmembers: int, dim: int = -1) -> None:
        super().__init__()
        self.linear = nn.Linear(features, n_endmembers + 1)
        self.dim = dim

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        logits = _logits(self.linear, channels_last(features, self.dim, "features", self.linear.in_features))
        abundances = logits[..., :-1].softmax(-1)
        probability = logits[..., -1].sigmoid()
        return abundances.movedim(-1, self.dim), probability


class ModelHead(nn.Module):
    """As `MixtureHead` for any mixing model: features (..., features) to abundances and a dict of its unknowns."""

    def __init__(self, features: int, n_endmembers: int, physics: Physics) -> None:
        super().__init__()
        self.linear = nn.Linear(features, len(physics.variables(n_endmembers)))
        self.n_endmembers = n_endmembers
        self.unknowns = dict(physics.unknowns)
        self.columns = physics.columns(n_endmembers)

    def forward(self, features: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        logits = _logits(self.linear, features)
        unknowns = {}
        for name, unknown in self.unknowns.items():
            values = _within_bounds(logits[..., self.columns[name]], unknown)
            unknowns[name] = values.squeeze(-1) if unknown.per == "pixel" else values
        return logits[..., : self.n_endmembers].softmax(-1), unknowns


def _logits(linear: nn.Linear, features: Tensor) -> Tensor:
    """In the weights' precision even under autocast, because a softmax in half precision would not sum to one."""
    return linear(features).to(linear.weight.dtype)


def _within_bounds(logits: Tensor, unknown: Unknown) -> Tensor:
    """A smooth map from all numbers onto the unknown's range."""
    has_low = math.isfinite(unknown.low)
    has_high = math.isfinite(unknown.high)
    if has_low and has_high:
        return unknown.low + (unknown.high - unknown.low) * logits.sigmoid()
    if has_low:
        return unknown.low + nn.functional.softplus(logits)
    if has_high:
        return unknown.high - nn.functional.softplus(logits)
    return unknown.start + logits

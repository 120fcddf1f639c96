"""Differentiable losses and scores."""

import math

import torch
from torch import Tensor

from .._math.scores import angles
from .._math.tensors import at_least_single, broadcastable
from ._axes import align_weights, channels_last, no_autocast


def _prepare(estimate: Tensor, target: Tensor, weights: Tensor | None, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """All three with bands last and of one shape, with zeros where the weight is."""
    first, second = (at_least_single(channels_last(t, dim, "spectra")) for t in (estimate, target))
    if first.shape[-1] != second.shape[-1] or not broadcastable(first.shape, second.shape):
        raise ValueError(
            f"Spectra {tuple(estimate.shape)} and {tuple(target.shape)} do not match, with bands at dim={dim}."
        )
    first, second = torch.broadcast_tensors(first, second)
    if weights is None:
        return first, second, first.new_ones(()).expand_as(first)
    W = align_weights(weights, first, dim).to(first.dtype)
    return torch.where(W > 0, first, 0), torch.where(W > 0, second, 0), W.expand_as(first)


def _ratio(total: Tensor, weight: Tensor) -> Tensor:
    return total / torch.where(weight > 0, weight, 1)


def _reduce(values: Tensor, weights: Tensor, reduction: str) -> Tensor:
    if reduction not in ("mean", "none"):
        raise ValueError(f"reduction is {reduction!r}. Choose 'mean' or 'none'.")
    return values if reduction == "none" else _ratio((values * weights).sum(), weights.sum())


def spectral_angle(
    estimate: Tensor, target: Tensor, weights: Tensor | None = None, *, dim: int = -1, reduction: str = "mean"
) -> Tensor:
    """The angle between spectra in radians: its weighted mean, or each pixel's with `reduction="none"`.

    >>> spectral_angle(torch.tensor([1.0, 0.0]), torch.tensor([1.0, 1.0])).rad2deg()
    tensor(45.)
    """
    first, second, W = _prepare(estimate, target, weights, dim)
    root = torch.where(W > 0, W, 1).sqrt()
    return _reduce(angles(first * root, second * root), W.mean(-1), reduction)


def reconstruction_error(
    estimate: Tensor, target: Tensor, weights: Tensor | None = None, *, dim: int = -1, reduction: str = "mean"
) -> Tensor:
    """The weighted mean squared error: of all values, or of each pixel with `reduction="none"`.

    >>> reconstruction_error(torch.tensor([1.0, 0.0]), torch.tensor([0.5, torch.nan]), torch.tensor([1, 0]))
    tensor(0.2500)
    """
    first, second, W = _prepare(estimate, target, weights, dim)
    return _reduce(_ratio((W * (first - second).square()).sum(-1), W.sum(-1)), W.sum(-1), reduction)


def simplex_volume(endmembers: Tensor, weights: Tensor | None = None, *, log: bool = False) -> Tensor:
    """The volume between endmembers (..., m, bands) -> (...). `weights` (bands,) scale the squared lengths.

    With many endmembers the volume underflows, and its logarithm is the better loss.

    >>> simplex_volume(torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))
    tensor(0.5000)
    """
    if endmembers.dim() < 2 or (weights is not None and weights.shape != endmembers.shape[-1:]):
        given = f"{tuple(endmembers.shape)} and {None if weights is None else tuple(weights.shape)}"
        raise ValueError(f"Expected endmembers (..., m, bands) and perhaps weights (bands,), but got {given}.")
    E, (m, bands) = at_least_single(endmembers), endmembers.shape[-2:]
    E = E if weights is None else torch.where(weights > 0, E, 0) * torch.where(weights > 0, weights, 1).sqrt()
    edges = torch.nn.functional.pad(E[..., 1:, :] - E[..., :1, :], (0, max(m - 1 - bands, 0)))
    with no_autocast(
        E
    ):  # Singular values keep a finite gradient where the simplex is flat; a determinant's root does not.
        sides = torch.linalg.svdvals(edges)
    if log:
        return sides.clamp(min=1e-12).log().sum(-1) - math.lgamma(m)
    return sides.prod(-1) / float(math.factorial(m - 1))

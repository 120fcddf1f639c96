"""Differentiable losses and scores."""

import math

import torch
from torch import Tensor

from .._common.errors import InputError
from .._common.geometry import angles
from .._common.tensors import at_least_single, broadcastable, is_ambiguous, no_autocast
from ._axes import align_weights, channels_last

_SHORTEST_SIDE = 1e-12  # Keeps the logarithm of a flat simplex finite.


def spectral_angle(
    estimate: Tensor, target: Tensor, weights: Tensor | None = None, *, dim: int = -1, reduction: str = "mean"
) -> Tensor:
    """The angle between spectra in radians: its weighted mean, or each pixel's with `reduction="none"`.

    >>> spectral_angle(torch.tensor([1.0, 0.0]), torch.tensor([1.0, 1.0])).rad2deg()
    tensor(45.)
    """
    first, second, W = _aligned(estimate, target, weights, dim)
    root = _safe_root(W)
    return _reduce(angles(first * root, second * root), W.mean(-1), reduction)


def reconstruction_error(
    estimate: Tensor, target: Tensor, weights: Tensor | None = None, *, dim: int = -1, reduction: str = "mean"
) -> Tensor:
    """The weighted mean squared error: of all values, or of each pixel with `reduction="none"`.

    >>> reconstruction_error(torch.tensor([1.0, 0.0]), torch.tensor([0.5, torch.nan]), torch.tensor([1, 0]))
    tensor(0.2500)
    """
    first, second, W = _aligned(estimate, target, weights, dim)
    pixel_weights = W.sum(-1)
    errors = _safe_ratio((W * (first - second).square()).sum(-1), pixel_weights)
    return _reduce(errors, pixel_weights, reduction)


def simplex_volume(endmembers: Tensor, weights: Tensor | None = None, *, log: bool = False) -> Tensor:
    """The volume between endmembers (..., m, bands) -> (...). `weights` (bands,) scale the squared lengths.

    With many endmembers the volume underflows, and its logarithm is the better loss.

    >>> simplex_volume(torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))
    tensor(0.5000)
    """
    if endmembers.dim() < 2:
        raise InputError(f"Expected endmembers (..., m, bands), but got shape {tuple(endmembers.shape)}.")
    if weights is not None and weights.shape != endmembers.shape[-1:]:
        raise InputError(f"Expected weights ({endmembers.shape[-1]},), one to a band, not {tuple(weights.shape)}.")
    m, bands = endmembers.shape[-2:]
    E = at_least_single(endmembers)
    if weights is not None:
        E = torch.where(weights > 0, E, 0) * _safe_root(weights)
    edges = E[..., 1:, :] - E[..., :1, :]
    edges = torch.nn.functional.pad(edges, (0, max(m - 1 - bands, 0)))  # With too few bands, the simplex is flat.
    # Singular values keep a finite gradient where the simplex is flat, which the root of a determinant does not.
    with no_autocast(E.device):
        sides = torch.linalg.svdvals(edges)
    if log:
        return sides.clamp(min=_SHORTEST_SIDE).log().sum(-1) - math.lgamma(m)
    return sides.prod(-1) / float(math.factorial(m - 1))


def _aligned(estimate: Tensor, target: Tensor, weights: Tensor | None, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """All three with their bands last and in one shape. The spectra are zero wherever the weight is."""
    first = at_least_single(channels_last(estimate, dim, "spectra"))
    second = at_least_single(channels_last(target, dim, "spectra"))
    if first.shape[-1] != second.shape[-1] or not broadcastable(first.shape, second.shape):
        raise InputError(
            f"Spectra {tuple(estimate.shape)} and {tuple(target.shape)} do not match, with bands at dim={dim}."
        )
    if is_ambiguous(first.shape[:-1], second.shape[:-1]):
        raise InputError(
            f"It is unclear how spectra {tuple(estimate.shape)} and {tuple(target.shape)} line up. Give them as many "
            "axes each, of size 1 where they do not vary."
        )
    first, second = torch.broadcast_tensors(first, second)
    if weights is None:
        return first, second, first.new_ones(()).expand_as(first)
    W = align_weights(weights, first.shape, dim).to(first.dtype)
    return torch.where(W > 0, first, 0), torch.where(W > 0, second, 0), W.expand_as(first)


def _reduce(values: Tensor, weights: Tensor, reduction: str) -> Tensor:
    if reduction not in ("mean", "none"):
        raise InputError(f"reduction is {reduction!r}. Choose 'mean' or 'none'.")
    return values if reduction == "none" else _safe_ratio((values * weights).sum(), weights.sum())


def _safe_ratio(total: Tensor, weight: Tensor) -> Tensor:
    """A weighted mean, which is 0 where there is no weight."""
    return total / torch.where(weight > 0, weight, 1)


def _safe_root(weights: Tensor) -> Tensor:
    """The root of positive weights. Zeros become 1, because the root has no finite gradient at 0."""
    return torch.where(weights > 0, weights, 1).sqrt()

"""Weights under which a common cover counts for no more than a rare one, and samples that are drawn by them."""

import torch
from torch import Tensor

from ..._common.geometry import principal_axes

_REFERENCES = 1500  # The pixels that each one is compared with.
_TILE = 2048

_COVER_WIDTH = 0.5  # Of the cloud's radius. Pixels that lie closer are taken for one cover.
_LEAST_DENSITY = 0.02  # A smaller cover gains no more weight.
_ROUNDS = 3  # The radius must not follow the common covers either, so it is measured under the weights.
_FAR = 60.0  # In squared widths. Beyond it the exponential would underflow, which is slow.

_NEIGHBOURS = 20  # The furthest of so many references shows how much room a pixel has.
_MOST_DIMENSIONS = 3  # A scene's mixtures seldom fill more, however many materials it has.
_LONELIEST = 0.9  # The quantile of room above which a pixel gains no more weight, so that outliers gain none.

_SAME = 1.5  # Two pixels are the same within so many times the usual distance that noise puts between them.
_LARGEST_HEAP = 0.04  # The share of the pixels that may be the same,
_FEWEST_IN_HEAP = 50  # unless that is too few to average their noise away.

_SHARPNESS = 8  # The power of its abundances by which a pixel belongs to its chief material.
_RAREST = 0.005  # A cover with a smaller share of the scene counts for less than the others.


def components(X: Tensor, m: int) -> Tensor:
    """(n, m): the pixels as points in their leading principal components."""
    centred = X - X.mean(0)
    return (centred @ principal_axes(centred.T @ centred, m)).float()


def outside_heaps(X: Tensor, m: int, noise_variance: float) -> Tensor:
    """(n,): which of the shuffled pixels X to keep, so that only a few differ from one another by noise alone."""
    points = components(X, m)
    references = points[:_REFERENCES]
    radius = _SAME * (2 * m * noise_variance) ** 0.5
    alike = torch.cat([(torch.cdist(tile, references) < radius).sum(1) for tile in points.split(_TILE)])
    most = max(_LARGEST_HEAP * len(references), _FEWEST_IN_HEAP)
    return torch.arange(len(X)) * alike < len(X) * most


def by_region(points: Tensor) -> Tensor:
    """(n,): weights under which each broad region of the shuffled points counts alike, however crowded it is.

    They serve before any material is known.
    """
    weights = torch.ones(len(points))
    for _ in range(_ROUNDS):
        weights /= weights.sum()
        radius = (weights @ (points - weights @ points).square().sum(1)).sqrt()
        width = _COVER_WIDTH * float(radius) + 1e-12
        shares = weights[:_REFERENCES] / weights[:_REFERENCES].sum()
        for tile, own in zip(points.split(_TILE), weights.split(_TILE), strict=True):
            squares = torch.cdist(tile, points[:_REFERENCES]).div_(width).square_().clamp_(max=_FAR)
            own /= squares.mul_(-0.5).exp_() @ shares + _LEAST_DENSITY
    return weights.double()


def room(points: Tensor, weights: Tensor) -> Tensor:
    """(n,): the volume that each of the points (n, m) has to itself, among points that are drawn by these weights."""
    m = points.shape[1]
    references = drawn(weights, _REFERENCES)
    nearest = (torch.cdist(tile, points[references]).topk(_NEIGHBOURS, largest=False) for tile in points.split(_TILE))
    reach = torch.cat([found.values[:, -1] for found in nearest]).double()
    return reach.clamp(max=reach[references].quantile(_LONELIEST)) ** min(m - 1, _MOST_DIMENSIONS) + 1e-300


def by_cover(A: Tensor) -> Tensor:
    """(n,): under these weights, the pixels of each material count alike in all. A is (n, m)."""
    belonging = A**_SHARPNESS
    belonging /= belonging.sum(1, keepdim=True)
    return belonging @ (belonging.mean(0) + _RAREST).reciprocal()


def drawn(weights: Tensor, count: int) -> Tensor:
    """So many rows, each as often as its weight asks."""
    marks = (torch.arange(count) + 0.5) / count * weights.sum()
    return torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(weights) - 1)

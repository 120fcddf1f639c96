"""Weights under which a common cover counts for no more than a rare one, and samples that are drawn by them."""

import torch
from torch import Tensor

from .._math.subspace import principal_axes

_REFERENCES = 1500  # Pixels among which neighbours are sought.
_NEIGHBOURS = 0.01  # The share of them that makes a neighbourhood,
_FEWEST_NEIGHBOURS = 10  # unless that is too few to measure one by.
_MOST_DIMENSIONS = 3  # A scene's mixtures seldom fill more, however many materials it has.
_TEMPER = 0.6  # At 1, the sparse fringe of each cover would outweigh its typical pixels.
_LONELIEST = 0.9  # The quantile above which a pixel gains no more weight, so that outliers gain none.
_TILE = 2048

_SAME = 1.5  # Two pixels are the same within so many times the usual distance that noise puts between them.
_LARGEST_HEAP = 0.04  # The share of the pixels that may be the same,
_FEWEST_IN_HEAP = 50  # unless that is too few to average their noise away.

_SHARPNESS = 8  # The power of its abundances by which a pixel belongs to its chief material.
_RAREST = 0.005  # A cover with a smaller share of the scene counts for less than the others.


def outside_heaps(X: Tensor, m: int, noise_variance: float) -> Tensor:
    """(n,): which of the shuffled pixels X to keep, so that only a few differ from one another by noise alone."""
    points = _components(X, m)
    references = points[:_REFERENCES]
    radius = _SAME * (2 * m * noise_variance) ** 0.5
    alike = torch.cat([(torch.cdist(tile, references) < radius).sum(1) for tile in points.split(_TILE)])
    most = max(_LARGEST_HEAP * len(references), _FEWEST_IN_HEAP)
    return torch.arange(len(X)) * alike < len(X) * most


def by_rarity(X: Tensor, m: int) -> Tensor:
    """(n,): a weight that grows with the room that each of the shuffled pixels X has to itself.

    It serves before any material is known.
    """
    points = _components(X, m)
    references = points[:_REFERENCES]
    neighbours = min(max(round(_NEIGHBOURS * len(references)), _FEWEST_NEIGHBOURS) + 1, len(references))
    reach = torch.cat(
        [torch.cdist(tile, references).topk(neighbours, largest=False).values[:, -1] for tile in points.split(_TILE)]
    ).double()
    reach = reach.clamp(max=reach.quantile(_LONELIEST))
    return reach ** (_TEMPER * min(m - 1, _MOST_DIMENSIONS)) + 1e-300


def by_cover(A: Tensor) -> Tensor:
    """(n,): under these weights, the pixels of each material count alike in all. A is (n, m)."""
    belonging = A**_SHARPNESS
    belonging /= belonging.sum(1, keepdim=True)
    return belonging @ (belonging.mean(0) + _RAREST).reciprocal()


def drawn(weights: Tensor, count: int) -> Tensor:
    """So many rows, each as often as its weight asks."""
    marks = (torch.arange(count) + 0.5) / count * weights.sum()
    return torch.searchsorted(weights.cumsum(0), marks).clamp(max=len(weights) - 1)


def _components(X: Tensor, m: int) -> Tensor:
    centred = X - X.mean(0)
    return (centred @ principal_axes(centred.T @ centred, m)).float()

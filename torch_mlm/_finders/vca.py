"""Vertex component analysis: the pixels that lie furthest along random directions."""

import math
from typing import Any

import torch
from torch import Tensor

from .._math.subspace import pick_extremes, principal_axes
from .._math.tensors import as_tensor, host_default

_TILE = 1024  # Pixels that are widened to float64 at a time.


@host_default()
def vca(pixels: Any, n_endmembers: int, *, seed: int = 0, snr: float | None = None) -> Any:
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005): (..., bands) -> (m, bands).

    Above 15 + 10 log10(m) dB, estimated unless `snr` is given, pixels are scaled onto a plane, which cancels their
    brightness. Below that, where scaling would amplify noise, they are projected on m − 1 principal components.
    Pixels that hold NaN or only zeros are left out. An array gives an array, and a tensor a tensor.

    >>> vca([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]], 2).round(6).sum(0).tolist()
    [1.0, 1.0]
    """
    given = as_tensor(pixels).detach()
    X = given.reshape(-1, given.shape[-1]).cpu()
    usable = X.sum(1).isfinite() & (X.norm(dim=1) > 0)
    if not usable.all():
        X = X[usable]
    n, bands = X.shape
    if not 1 <= n_endmembers <= min(n, bands):
        raise ValueError(
            f"VCA cannot find {n_endmembers} endmembers in {n} pixels of {bands} bands. Ask for 1 to {min(n, bands)}."
        )
    E = vertex_components(X, n_endmembers, torch.Generator().manual_seed(seed), snr)
    E = E.to(given.dtype).to(given.device)
    return E if isinstance(pixels, Tensor) else E.numpy()


def vertex_components(X: Tensor, m: int, generator: torch.Generator, snr: float | None = None) -> Tensor:
    """The algorithm itself: (n, bands) -> (m, bands) in float64."""
    tiles = X.split(_TILE)
    gram = X.new_zeros(X.shape[1], X.shape[1], dtype=torch.float64)
    mean = gram.new_zeros(X.shape[1])
    for tile in map(Tensor.double, tiles):
        gram += tile.T @ tile / len(X)
        mean += tile.sum(0) / len(X)
    covariance = gram - mean.outer(mean)
    if snr is None:
        snr = _estimate_snr(covariance, mean, m)

    if snr > 15 + 10 * math.log10(m):
        origin = torch.zeros_like(mean)
        axes = principal_axes(gram, m)
        coordinates = torch.cat([tile.double() @ axes for tile in tiles])
        points = (coordinates / (coordinates @ coordinates.mean(0)).unsqueeze(1)).nan_to_num(0, 0, 0)
    else:
        origin = mean
        axes = principal_axes(covariance, m - 1)
        coordinates = torch.cat([(tile - mean) @ axes for tile in tiles])
        points = torch.cat([coordinates, coordinates.norm(dim=1).max().expand(len(X), 1)], 1)

    last_axis = torch.eye(m).to(points)[-1:]
    picked = pick_extremes(points, 1, generator, last_axis if m > 1 else None)
    picked += pick_extremes(points, m - 1, generator, points[picked])
    return coordinates[picked] @ axes.T + origin


def _estimate_snr(covariance: Tensor, mean: Tensor, m: int) -> float:
    """In dB, from the power that m principal components leave."""
    power = float(covariance.trace() + mean @ mean)
    kept = float(torch.linalg.eigvalsh(covariance)[-m:].sum() + mean @ mean)
    signal = kept - m / len(mean) * power
    return 10 * math.log10(max(signal, 1e-30) / max(power - kept, 1e-30))

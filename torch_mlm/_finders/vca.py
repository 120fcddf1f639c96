"""Vertex component analysis, the usual start."""

import math
from typing import Any

import torch
from torch import Tensor

from .._math.subspace import pick_extremes, principal_axes
from .._math.tensors import as_tensor, host_default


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
    X, m = given.reshape(-1, given.shape[-1]).cpu(), n_endmembers
    usable = X.sum(1).isfinite() & (X.norm(dim=1) > 0)
    X = X if usable.all() else X[usable]
    n, bands = X.shape
    if not 1 <= m <= min(n, bands):
        raise ValueError(
            f"VCA cannot find {m} endmembers in {n} pixels of {bands} bands. Ask for 1 to {min(n, bands)}."
        )
    gram, mean = X.new_zeros(bands, bands, dtype=torch.float64), X.new_zeros(bands, dtype=torch.float64)
    for tile in X.split(1024):
        gram, mean = gram + tile.double().T @ tile.double() / n, mean + tile.double().sum(0) / n
    covariance = gram - mean.outer(mean)
    if snr is None:
        power = float(gram.trace())
        signal = float(torch.linalg.eigvalsh(covariance)[-m:].sum() + mean @ mean)
        snr = 10 * math.log10(max(signal - m / bands * power, 1e-30) / max(power - signal, 1e-30))
    quiet = snr > 15 + 10 * math.log10(m)
    axes, origin = (principal_axes(gram, m), 0 * mean) if quiet else (principal_axes(covariance, m - 1), mean)
    coordinates = torch.cat([(tile - origin) @ axes for tile in X.split(1024)])
    if quiet:
        points = (coordinates / (coordinates @ coordinates.mean(0)).unsqueeze(1)).nan_to_num(0, 0, 0)
    else:
        points = torch.cat([coordinates, coordinates.norm(dim=1).max().expand(n, 1)], 1)
    last = torch.eye(m).to(points)[-1:]
    generator = torch.Generator().manual_seed(seed)
    picked = pick_extremes(points, 1, generator, last if m > 1 else None)
    picked += pick_extremes(points, m - 1, generator, points[picked])
    E = (coordinates[picked] @ axes.T + origin).to(given.dtype).to(given.device)
    return E if isinstance(pixels, Tensor) else E.numpy()

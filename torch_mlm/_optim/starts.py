"""Starts: vertex component analysis, and fully constrained least squares."""

import math
from typing import Any

import torch
from torch import Tensor

from .._kernels.quadratic import solve_programmes
from .._math.scores import as_tensor


def principal_axes(gram: Tensor, count: int) -> Tensor:
    """The leading eigenvectors as columns, with signs that do not depend on the LAPACK build."""
    axes = torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :count]
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def pick_extremes(points: Tensor, count: int, generator: torch.Generator, found: Tensor | None = None) -> list[int]:
    """Rows that lie furthest along random directions, each orthogonal to `found` and to the rows picked before."""
    found = points[:0] if found is None else found
    picked: list[int] = []
    for _ in range(count):
        direction = torch.randn(points.shape[1], generator=generator, dtype=torch.float64).to(points)
        spanned = torch.cat([found, points[picked]])
        direction = direction - torch.linalg.pinv(spanned) @ (spanned @ direction)
        reach = (points @ direction).abs()
        reach[picked] = -1
        picked.append(int(reach.argmax()))
    return picked


def vca(pixels: Any, n_endmembers: int, *, seed: int = 0, snr: float | None = None) -> Any:
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005): (..., bands) -> (m, bands).

    Above 15 + 10 log10(m) dB, estimated unless `snr` is given, pixels are scaled onto a plane, which cancels their
    brightness. Below that, where scaling would amplify noise, they are projected on m − 1 principal components.
    Pixels that hold NaN or only zeros are left out. An array gives an array, and a tensor a tensor.

    >>> vca([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]], 2).round(6).sum(0).tolist()
    [1.0, 1.0]
    """
    given = as_tensor(pixels).detach()
    X, m = given.reshape(-1, given.shape[-1]), n_endmembers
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
    E = (coordinates[picked] @ axes.T + origin).to(given.dtype)
    return E if isinstance(pixels, Tensor) else E.numpy()


def simplex_least_squares(gram: Tensor, products: Tensor, start: Tensor | None = None) -> Tensor:
    """argmin ½ a G aᵀ − a · b on the simplex, for G (m, m) and each row b of `products`, in float64."""
    m = len(gram)
    start = torch.full_like(products, 1 / m) if start is None else start
    bounds = products.new_tensor([[0.0] * m, [torch.inf] * m])
    return solve_programmes(gram.unsqueeze(0), start @ gram - products, start, bounds, m)


def fcls(pixels: Any, endmembers: Any) -> Any:
    """Exact linear abundances that are non-negative and sum to one: (..., bands), (m, bands) -> (..., m).

    >>> fcls([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]]).round(6).tolist()
    [0.3, 0.7]
    """
    X = as_tensor(pixels).detach()
    E = as_tensor(endmembers).detach().to(X.device, torch.float64)
    if E.dim() != 2 or X.shape[-1:] != E.shape[1:]:
        raise ValueError(
            f"Expected pixels (..., bands) and endmembers (m, bands), not {(*X.shape,)} and {(*E.shape,)}."
        )
    products = torch.cat([tile.double() @ E.T for tile in X.reshape(-1, E.shape[1]).split(1024)])
    A = simplex_least_squares(E @ E.T, products.nan_to_num(0, 0, 0))
    A[~products.sum(1).isfinite()] = torch.nan
    A = A.to(X.dtype).reshape(*X.shape[:-1], len(E))
    return A if isinstance(pixels, Tensor) else A.numpy()

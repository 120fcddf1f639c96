"""Other people's algorithms as finders, for comparison. They see the pixels as they are, with nothing screened out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError
from ..._common.geometry import match, pick_extremes, principal_axes
from ..._common.tensors import as_tensor, host_default
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from .base import Flat, FoundSpectra, SearchTask

_TILE = 1024  # Pixels that are widened to float64 at a time.

# SISAL's.
_HINGE = 1.0  # λ, the price of a negative abundance.
_PROXIMITY = 1e-4  # μ, which keeps a step near the point where log|det Q| was linearised.
_STIFFNESS = 1000.0  # τ of the augmented Lagrangian, times the pixels to an endmember. It sets only the speed.
_STEPS = 80
_SPLITTING_STEPS = 4  # Of the alternating directions, in each step.
_HALVINGS = 10  # Of a step that raises the objective.


@host_default()
def vca(pixels: ArrayLike, n_endmembers: int, *, seed: int = 0, snr: float | None = None) -> Any:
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
        raise InputError(
            f"VCA cannot find {n_endmembers} endmembers in {n} pixels of {bands} bands. Ask for 1 to {min(n, bands)}."
        )
    E = _vertex_components(X, n_endmembers, torch.Generator().manual_seed(seed), snr)
    E = E.to(given.dtype).to(given.device)
    return E if isinstance(pixels, Tensor) else E.numpy()


def _vertex_components(X: Tensor, m: int, generator: torch.Generator, snr: float | None = None) -> Tensor:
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


def _nfindr(X: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Winter's N-FINDR (1999), in m − 1 principal components: (n, bands) -> (m, bands).

    From m random pixels, each vertex in turn is replaced by the pixel that makes the simplex largest, until none does.
    """
    points = Flat.through(X, m).coordinates(X)
    vertices = torch.randperm(len(X), generator=generator)[:m]
    volume = 0.0
    while True:
        before = volume
        for k in range(m):
            # The volume is a determinant, and so proportional to a vertex's height above the opposite face.
            face = points[vertices[torch.arange(m) != k]]
            normal = torch.linalg.svd(face).Vh[-1]
            vertices[k] = (points @ normal).abs().argmax()
        volume = float(torch.linalg.det(points[vertices]).abs())
        if not volume > before:
            return X[vertices]


def _sisal(X: Tensor, m: int, generator: torch.Generator) -> Tensor:
    """Simplex identification via split augmented Lagrangian (Bioucas-Dias, 2009): (n, bands) -> (m, bands).

    With Y the pixels' coordinates in their flat, the abundances are Y Q. It minimises −log|det Q| + λ Σ max(−Y Q, 0),
    subject to the abundances' summing to one, as a sequence of convex problems in which the first term is linearised.
    """
    flat = Flat.through(X, m)
    scales = flat.coordinates(X).square().mean(0).sqrt().clamp(min=1e-12)
    Y = flat.coordinates(X) / scales
    Q = torch.linalg.pinv(_widened(flat.coordinates(_vertex_components(X, m, generator)) / scales, Y))
    sums = torch.eye(m).to(Y)[0]  # Y's first column is 1, so the abundances sum to one if Q's rows sum to these.

    tau = _STIFFNESS * m / len(Y)
    inverse = torch.linalg.inv(_PROXIMITY * torch.eye(m).to(Y) + tau * Y.T @ Y)
    Z = Y @ Q  # The split variable, which stands for Y Q in the hinge.
    D = torch.zeros_like(Z)  # The scaled multipliers of Y Q = Z.
    for _ in range(_STEPS):
        linear_term = torch.linalg.pinv(Q).T + _PROXIMITY * Q
        for _ in range(_SPLITTING_STEPS):
            target = inverse @ (linear_term + tau * Y.T @ (Z + D))
            target -= (target.sum(1) - sums).unsqueeze(1) / m
            shifted = Y @ target - D
            Z = shifted + (-shifted).clamp(0, _HINGE / tau)
            D = Z - shifted
        Q = _towards(Q, target, Y)
    return flat.spectra(torch.linalg.pinv(Q) * scales)


def _objective(Q: Tensor, Y: Tensor) -> Tensor:
    return _HINGE * (-Y @ Q).clamp(min=0).sum() - torch.linalg.slogdet(Q).logabsdet


def _widened(vertices: Tensor, Y: Tensor) -> Tensor:
    """The vertices, moved away from their centre until their simplex holds every pixel."""
    lowest = (Y @ torch.linalg.pinv(vertices)).min().clamp(max=0)
    centre = vertices.mean(0)
    return centre + (1 - len(vertices) * lowest) * (vertices - centre)


def _towards(Q: Tensor, target: Tensor, Y: Tensor) -> Tensor:
    """As far from Q towards the target as lowers the objective."""
    now = _objective(Q, Y)
    for _ in range(_HALVINGS):
        if _objective(target, Y) <= now:
            return target
        target = (target + Q) / 2
    return Q


@dataclass(frozen=True)
class _Published:
    name: str
    plainly: str
    algorithm: Callable[[Tensor, int, torch.Generator], Tensor]

    def find(self, pixels: Tensor, task: SearchTask) -> FoundSpectra:
        if len(task.given):
            raise InputError(
                f"The finder {self.name} finds every endmember by itself, and takes no known spectra or start. "
                "Leave those out, or use the finder auto."
            )
        X = pixels.double()
        E = self.algorithm(X, task.m, task.generator).clamp(0, 1)
        loss = float(solve_pixels(Problem(task.model, X, E), tol=task.tol).loss.mean())
        return FoundSpectra(
            E, self.name, loss, reason=f"The spectra are {self.plainly} (the finder {self.name}), as asked."
        )

    def again(self, X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
        E = self.algorithm(X, task.m, task.generator)
        return E[match(E, finding.E)[0]]


PUBLISHED = {
    "vca": _Published("vca", "the pixels that lie furthest along random directions", _vertex_components),
    "nfindr": _Published("nfindr", "the pixels that span the largest simplex", _nfindr),
    "sisal": _Published("sisal", "the corners of the smallest simplex that holds nearly all pixels", _sisal),
}

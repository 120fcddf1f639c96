"""The affine hull of the endmembers, by Levenberg–Marquardt with each pixel's unknowns eliminated.

Abundances sum to one but are free in sign, so the fit says in which flat the endmembers lie, not where in it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.pixels import Fit, Problem, make_bounds, solve_pixels
from .._kernels.quadratic import reduced_inverse
from .._math.model import derivatives

# P may dip below zero, so that noise at P = 0 does not push the endmembers brighter.
_LOWEST_P = -1.0
_HIGHEST_P = 0.999


class Hull(NamedTuple):
    """Pixels X, spectra E that span the hull, and each pixel's fit, all in float64."""

    X: Tensor
    E: Tensor
    fit: Fit
    linear: bool

    @property
    def variance(self) -> float:
        """The residual's variance per degree of freedom."""
        (n, bands), unknowns = self.X.shape, len(self.E) - self.linear
        return float(self.fit.loss.sum()) / (max(n - len(self.E), 1) * max(bands - unknowns, 1))

    def covariance(self) -> Tensor:
        """Of each pixel's (a, p), per unit of noise variance."""
        m, p = len(self.E), self.fit.z[:, -1]
        free = torch.ones_like(self.fit.z, dtype=torch.bool)
        free[:, m] = (p > _LOWEST_P) & (p < _HIGHEST_P) & (not self.linear)
        return reduced_inverse(self.fit.H, free, m)

    def rows(self, index: Tensor) -> "Hull":
        return Hull(self.X[index], self.E, Fit(*(t[index] for t in self.fit)), self.linear)

    def residuals(self) -> Tensor:
        return self.X - derivatives(self.fit.z[:, :-1] @ self.E, self.fit.z[:, -1])[0]


def project(X: Tensor, E: Tensor, linear: bool, start: Tensor | None = None) -> Hull:
    """Fit each pixel within the hull of E."""
    bounds = make_bounds(len(E), linear=True).to(X.device)
    bounds[0, :-1] = -torch.inf
    if not linear:
        bounds[0, -1], bounds[1, -1] = _LOWEST_P, _HIGHEST_P
    start = None if start is None else start.clamp(*bounds)
    return Hull(X, E, solve_pixels(Problem(X, E), bounds, start, steps=12, tol=1e-7, curvature=True), linear)


def refine(hull: Hull, held: int, steps: int, tol: float, damping: float = 1e-4) -> Iterator[Hull]:
    """Yield the hull after each step, until one gains less than `tol` of the loss. The first `held` spectra stay."""
    for _ in range(steps):
        loss, solve = float(hull.fit.loss.sum()), _linearise(hull, held)
        for _ in range(6):
            move, follow = solve(damping)
            trial = project(hull.X, hull.E + move, hull.linear, hull.fit.z + follow)
            if float(trial.fit.loss.sum()) < loss:
                break
            damping = max(10 * damping, 1e-5)
        else:
            return
        hull, damping = trial, max(damping / 10, 1e-9)
        yield hull
        if float(hull.fit.loss.sum()) > (1 - tol) * loss:
            return


def _linearise(hull: Hull, held: int) -> Callable[[float], tuple[Tensor, Tensor]]:
    """A function from the damping to the step of E, and the step of each pixel that follows it."""
    X, E, A = hull.X, hull.E, hull.fit.z[:, :-1]
    m, n, covariance = len(E), len(X), hull.covariance()
    W, V, gradient = torch.empty_like(X), torch.empty_like(X), torch.zeros_like(E)
    for rows in (slice(i, i + 512) for i in range(0, n, 512)):  # In pieces that stay in cache.
        model, by_once, by_p = derivatives(A[rows] @ E, hull.fit.z[rows, -1])
        W[rows], V[rows] = by_once * by_once, by_once * by_p
        gradient += A[rows].T @ (by_once * (model - X[rows]))
    blocks = (W.T @ (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)).view(-1, m, m)[:, held:, held:]
    ridge = 1e-12 * blocks.diagonal(dim1=1, dim2=2).mean() * torch.eye(m - held).to(X)
    inverses, A = torch.linalg.inv_ex(blocks + ridge).inverse, A[:, held:]

    def follow(move: Tensor) -> Tensor:
        through_a = ((W @ (move.unsqueeze(1) * E).flatten(0, 1).T).view(n, -1, m) * A.unsqueeze(2)).sum(1)
        through_p = ((V @ move.T) * A).sum(1, keepdim=True)
        return -(covariance * torch.cat([through_a, through_p], 1).unsqueeze(1)).sum(2)

    def solve(damping: float) -> tuple[Tensor, Tensor]:
        def schur(move: Tensor) -> Tensor:
            z = follow(move)
            back = (((A.unsqueeze(2) * z[:, None, :m]).flatten(1).T @ W).view(m - held, m, -1) * E).sum(1)
            return (1 + damping) * _per_band(blocks, move) + back + (A * z[:, m:]).T @ V

        move = _conjugate_gradients(schur, lambda r: _per_band(inverses, r), -gradient[held:])
        return torch.cat([torch.zeros_like(E[:held]), move]), follow(move)

    return solve


def _per_band(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.T.unsqueeze(1)).sum(2).T


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], residual: Tensor
) -> Tensor:
    solution, direction = torch.zeros_like(residual), precondition(residual)
    size = first = float((residual * direction).sum())
    for _ in range(40):
        image = apply(direction)
        curvature = float((direction * image).sum())
        if not curvature > 0:
            break
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        preconditioned = precondition(residual)
        size, before = float((residual * preconditioned).sum()), size
        if size < 1e-6 * first:
            break
        direction = preconditioned + size / before * direction
    return solution

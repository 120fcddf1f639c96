"""The affine hull of the endmembers, by Levenberg–Marquardt with each pixel's unknowns eliminated.

Abundances sum to one but are free in sign, so the fit says in which flat the endmembers lie, not where in it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.small import parts
from .._math.subspace import principal_axes
from .._models import MixingModel
from .._models.base import Bent
from .._solve.pixels import solve_pixels
from .._solve.problem import Fit, Problem
from .._solve.programmes import reduced_inverse

# P may dip below zero, so that noise at P = 0 does not push the endmembers brighter.
_LOWEST_P = -1.0
_HIGHEST_P = 0.999
_STEERING = 200  # Pixels per endmember behind the curvature.


class Hull(NamedTuple):
    """Pixels X, spectra E that span the hull, and each pixel's fit, all in float64."""

    X: Tensor
    E: Tensor
    fit: Fit
    model: MixingModel

    @property
    def variance(self) -> float:
        """The residual's variance per degree of freedom."""
        (n, bands), unknowns = self.X.shape, self.fit.z.shape[1] - 1
        return float(self.fit.loss.sum()) / (max(n - len(self.E), 1) * max(bands - unknowns, 1))

    def covariance(self) -> Tensor:
        """Of each pixel's z, per unit of noise variance."""
        m, (lower, upper) = len(self.E), _bounds(self.model, len(self.E))
        free = (self.fit.z > lower) & (self.fit.z < upper)
        covariance = torch.empty_like(self.fit.H)
        for rows in parts(covariance):
            covariance[rows] = reduced_inverse(self.fit.H[rows], free[rows], m)
        return covariance

    @property
    def robust_loss(self) -> float:
        """The mean loss, with no pixel counting for more than ten typical ones."""
        return float(self.fit.loss.clamp(max=10 * self.fit.loss.median()).mean())

    def rows(self, index: Tensor | slice) -> "Hull":
        return Hull(self.X[index], self.E, Fit(*(t[index] for t in self.fit)), self.model)

    def residuals(self) -> Tensor:
        return self.X - self.model._mix(self.E, self.fit.z)


def _bounds(model: MixingModel, m: int) -> Tensor:
    bounds = model._bounds(m)
    bounds[0, :m] = -torch.inf
    if model._bounces:
        bounds[0, m], bounds[1, m] = _LOWEST_P, _HIGHEST_P
    return bounds


def project(X: Tensor, E: Tensor, model: MixingModel, start: Tensor | None = None) -> Hull:
    """Fit each pixel within the hull of E."""
    problem, bounds = Problem(model, X, E), _bounds(model, len(E))

    def descend(part: Problem, z: Tensor) -> Fit:
        return solve_pixels(part, z, bounds=bounds, steps=15, tol=1e-6, curvature=True)

    fit = descend(problem, solve_pixels(problem, steps=1).z if start is None else start)
    # A dark pixel can jump the model's pole at p y = 1 and stay behind it. Inside the constraints there is no pole.
    if model._bounces:
        suspect = (~(fit.loss < 1.5 * fit.loss.nanmedian()) & (fit.z[:, len(E)] > 0.5)).nonzero().flatten()
        part = problem.rows(suspect)
        again = descend(part, solve_pixels(part._replace(E=E.clamp(0, 1)), steps=20, tol=1e-3).z)
        better = ~(fit.loss[suspect] <= again.loss)
        for whole, piece in zip(fit, again, strict=True):
            whole[suspect[better]] = piece[better]
    return Hull(X, E, fit, model)


def grow(hull: Hull) -> Hull:
    """One more endmember, off the hull in the direction that the residuals favour."""
    residuals, m = hull.residuals(), len(hull.E)
    direction = principal_axes(residuals.T @ residuals, 1).squeeze(1)
    reach, (a, rest) = residuals @ direction, hull.fit.z.tensor_split([m], 1)
    added = a.mean(0) @ hull.E + direction * reach[reach.abs().argmax()]
    z = torch.cat([a, torch.zeros_like(a[:, :1]), rest], 1)
    fits = z.shape[1] == len(hull.model._each(m + 1))
    return project(hull.X, torch.cat([hull.E, added.unsqueeze(0)]), hull.model, z if fits else None)


def refine(hull: Hull, held: int, steps: int, tol: float, damping: float = 1e-2) -> Iterator[Hull]:
    """Yield the hull after each step, until one gains less than `tol` of the loss. The first `held` spectra stay."""
    for _ in range(steps):
        loss, solve = float(hull.fit.loss.sum()), _linearise(hull, held)
        for _ in range(5):
            move, promised = solve(damping)
            if not promised > 0.3 * tol * loss:
                return
            trial = project(hull.X, hull.E + move, hull.model, hull.fit.z)
            if float(trial.fit.loss.sum()) < loss:
                break
            damping = max(10 * damping, 1e-4)
        else:
            return
        hull, damping = trial, max(damping / 10, 1e-8)
        yield hull
        if float(hull.fit.loss.sum()) > (1 - tol) * loss and damping < 1e-4:
            return


def _linearise(hull: Hull, held: int) -> Callable[[float], tuple[Tensor, float]]:
    """A function from the damping to the step of E and the fall of the loss that it promises.

    The gradient is every pixel's. The curvature only steers, so a sample of the pixels will do.
    """
    X, E, z = hull.X, hull.E, hull.fit.z
    m, model, tiles = len(E), hull.model, zip(X.split(256), z.split(256), strict=True)  # These stay in cache.
    gradient = torch.stack([model._pull(E, unknowns, x) for x, unknowns in tiles]).sum(0)
    sample = hull.rows(slice(None, None, max(1, len(X) // (_STEERING * m))))
    A, n, (_, by_level, by_unknowns) = sample.fit.z[:, :m], len(sample.X), model._slopes(E, sample.fit.z)
    if not isinstance(model._unlit, Bent):  # It steers as a bent model would, which needs that model's curvature.
        J = torch.cat([by_level.unsqueeze(1) * E, by_unknowns], 1)
        sample = sample._replace(fit=sample.fit._replace(H=J @ J.mT))
    covariance, gradient = sample.covariance(), gradient[held:] * (n / len(X))
    W, V = by_level * by_level, (by_level.unsqueeze(1) * by_unknowns).flatten(0, 1)
    blocks = (W.T @ (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)).view(-1, m, m)[:, held:, held:]
    ridge = 1e-12 * blocks.diagonal(dim1=1, dim2=2).mean() * torch.eye(m - held).to(X)
    inverses, A = torch.linalg.inv_ex(blocks + ridge).inverse, A[:, held:]
    within = torch.linalg.qr((E[1:] - E[0]).T).Q

    def across(move: Tensor) -> Tensor:
        """Moves within the hull change nothing, and would make the system singular."""
        return move - move @ within @ within.T

    def solve(damping: float) -> tuple[Tensor, float]:
        def schur(move: Tensor) -> Tensor:
            through_a = ((W @ (move.unsqueeze(1) * E).flatten(0, 1).T).view(n, -1, m) * A.unsqueeze(2)).sum(1)
            through_rest = ((V @ move.T).view(n, -1, m - held) * A.unsqueeze(1)).sum(2)
            follow = -(covariance * torch.cat([through_a, through_rest], 1).unsqueeze(1)).sum(2)
            back = (((A.unsqueeze(2) * follow[:, None, :m]).flatten(1).T @ W).view(m - held, m, -1) * E).sum(1)
            rest = follow[:, m:, None] * A.unsqueeze(1)
            return across((1 + damping) * _per_band(blocks, move) + back + rest.flatten(0, 1).T @ V)

        move = _conjugate_gradients(schur, lambda r: across(_per_band(inverses, r)), -across(gradient))
        return torch.cat([torch.zeros_like(E[:held]), move]), -float((move * gradient).sum()) * len(X) / n

    return solve


def _per_band(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.T.unsqueeze(1)).sum(2).T


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], residual: Tensor
) -> Tensor:
    solution, direction = torch.zeros_like(residual), precondition(residual)
    size = first = float((residual * direction).sum())
    for _ in range(30):
        image = apply(direction)
        curvature = float((direction * image).sum())
        if not curvature > 0:
            break
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        preconditioned = precondition(residual)
        size, before = float((residual * preconditioned).sum()), size
        if size < 1e-5 * first:
            break
        direction = preconditioned + size / before * direction
    return solution

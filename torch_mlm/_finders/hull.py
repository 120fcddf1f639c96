"""The affine hull of the endmembers, by Levenberg–Marquardt with each pixel's unknowns eliminated.

Abundances sum to one but are free in sign, so the fit says in which flat the endmembers lie, not where in it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.compile import as_array
from .._kernels.coupling import add_answer
from .._kernels.inverse import constrained_inverse
from .._math.noise import strongest_variance
from .._math.small import parts
from .._math.subspace import principal_axes
from .._models import Physics
from .._solve.noise import Noise, measure_noise
from .._solve.pixels import solve_pixels
from .._solve.problem import Fit, Problem

# P may dip below zero, so that noise at P = 0 does not push the endmembers brighter.
_LOWEST_P = -1.0
_HIGHEST_P = 0.999
_STEERING = 200  # Pixels per endmember behind the curvature.


class Hull(NamedTuple):
    """Pixels X, spectra E that span the hull, and each pixel's fit, all in float64."""

    X: Tensor
    E: Tensor
    fit: Fit
    model: Physics
    weights: Tensor | None = None  # (1, bands)

    @property
    def problem(self) -> Problem:
        return Problem(self.model, self.X, self.E, self.weights)

    @property
    def variance(self) -> float:
        """The residual's variance per degree of freedom."""
        (n, bands), unknowns = self.X.shape, self.fit.z.shape[1] - 1
        return float(self.fit.loss.sum()) / (max(n - len(self.E), 1) * max(bands - unknowns, 1))

    @property
    def strongest(self) -> float:
        """The residual's variance in the direction where it is largest."""
        return strongest_variance(self.rows(slice(None, None, len(self.X) // 2000 + 1)).residuals())

    @property
    def typical_loss(self) -> float:
        """The geometric mean, with no pixel counting for more than one that stands out."""
        losses = self.fit.loss.nan_to_num(1e6).clamp(max=self.highest_usual_loss)
        return float((losses + self.floor * self.X.shape[1]).log().mean().exp())

    @property
    def highest_usual_loss(self) -> float:
        """Six deviations above the median, on the scale on which the losses are nearly normal."""
        roots = (self.fit.loss.nan_to_num(1e6) + self.floor * self.X.shape[1]) ** (1 / 3)
        return float(roots.median() + 9 * (roots - roots.median()).abs().median() + 0.1 * roots.median()) ** 3

    @property
    def floor(self) -> float:
        """The least noise variance that is assumed."""
        return 1e-8 * float(self.X[:100].square().mean())

    @property
    def free(self) -> Tensor:
        lower, upper = _bounds(self.model, len(self.E))
        return (self.fit.z > lower) & (self.fit.z < upper)

    def noise(self) -> Noise:
        some = self.rows(slice(4000))
        noise = measure_noise(some.problem, some.fit, some.free)
        return noise._replace(growth=noise.growth.maximum(noise.growth.new_tensor([self.floor, 0.0])))

    def covariance(self, noise: Noise | None = None) -> Tensor:
        """Of each pixel's z, under this noise or else per unit of variance."""
        covariance, free = torch.empty_like(self.fit.H), self.free
        for rows in parts(covariance):
            part = self.rows(rows)
            H = part.fit.H if noise is None else noise.as_likelihood(part.problem, part.fit).H
            ridge = 1e-10 * H.diagonal(dim1=1, dim2=2)[:, : len(self.E)].mean(1, keepdim=True) + 1e-100
            covariance[rows] = constrained_inverse(H, torch.where(free[rows], ridge, 1e100), len(self.E))
        return covariance

    def rows(self, index: Tensor | slice) -> "Hull":
        return self._replace(X=self.X[index], fit=Fit(*(t[index] for t in self.fit)))

    def without_outliers(self, highest: float | None = None) -> "Hull":
        """Those with a higher loss than this, or by default any that stand out."""
        fitting = self.fit.loss <= (self.highest_usual_loss if highest is None else highest)
        return self if fitting.all() else self.rows(fitting)

    def residuals(self) -> Tensor:
        return self.model.fitted(self.E, self.fit.z).neg_().add_(self.X)

    def spans_noise(self) -> bool:
        """Whether the pixels spread along some direction by no more than white noise can (Marchenko–Pastur)."""
        (n, bands), m = self.X.shape, len(self.E)
        if m < 2 or n < 10 * m:
            return False
        spread = torch.atleast_2d(self.fit.z[:, 1:m].T.cov())
        noise = self.covariance().mean(0)[1:m, 1:m] * max(self.variance, self.floor)
        return bool(torch.linalg.cholesky_ex(spread - 1.3 * (1 + (bands / n) ** 0.5) ** 2 * noise).info > 0)


def is_cone(model: Physics) -> bool:
    """Whether a spectrum's scale changes nothing, as in the scaled model."""
    return model.traits.fused and model.traits.illuminated and not model.traits.bounces


def _bounds(model: Physics, m: int) -> Tensor:
    bounds = model.bounds(m)
    bounds[0, :m] = -torch.inf
    if model.traits.bounces:
        bounds[0, m], bounds[1, m] = _LOWEST_P, _HIGHEST_P
    return bounds


def project(X: Tensor, E: Tensor, model: Physics, start: Tensor | None = None, weights: Tensor | None = None) -> Hull:
    """Fit each pixel within the hull of E."""
    problem, bounds = Problem(model, X, E, weights), _bounds(model, len(E))

    def descend(part: Problem, z: Tensor) -> Fit:
        return solve_pixels(part, z, bounds=bounds, steps=15, tol=1e-6, curvature=True)

    fit = descend(problem, solve_pixels(problem, steps=1).z if start is None else start)
    # A dark pixel can jump the model's pole at p y = 1 and stay behind it. Inside the constraints there is no pole.
    poor = ~(fit.loss < 1.5 * fit.loss.nanmedian())
    if model.traits.bounces and len(suspect := (poor & (fit.z[:, len(E)] > 0.5)).nonzero().flatten()):
        part = problem.rows(suspect)
        again = descend(part, solve_pixels(part._replace(E=E.clamp(0, 1)), steps=20, tol=1e-3).z)
        better = ~(fit.loss[suspect] <= again.loss)
        for whole, piece in zip(fit, again, strict=True):
            whole[suspect[better]] = piece[better]
    return Hull(X, E, fit, model, weights)


def grow(hull: Hull) -> Hull:
    """One more endmember, off the hull in the direction that the residuals favour."""
    residuals, m = hull.residuals(), len(hull.E)
    direction = principal_axes(residuals.T @ residuals, 1).squeeze(1)
    reach, (a, rest) = residuals @ direction, hull.fit.z.tensor_split([m], 1)
    added = a.mean(0) @ hull.E + direction * reach[reach.abs().argmax()]
    z = torch.cat([a, torch.zeros_like(a[:, :1]), rest], 1)
    fits = z.shape[1] == len(hull.model.variables(m + 1))
    return project(hull.X, torch.cat([hull.E, added.unsqueeze(0)]), hull.model, z if fits else None)


def refine(hull: Hull, held: int, steps: int, tol: float, damping: float = 1e-2) -> Iterator[Hull]:
    """Yield the hull after each step, until one gains less than `tol` of the loss. The first `held` spectra stay."""
    wanted = tol
    for _ in range(steps):
        loss, solve = float(hull.fit.loss.sum()), _linearise(hull, held)
        # Where the residuals have shape, their strongest direction is the unit in which a gain counts.
        tol = wanted * min(max((some := hull.rows(slice(200))).strongest / max(some.variance, 1e-300), 1.0), 30.0)
        for _ in range(5):
            move, promised = solve(damping)
            if not promised > 0.3 * tol * loss:
                return
            trial = project(hull.X, hull.E + move, hull.model, hull.fit.z, hull.weights)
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
    gradient = torch.stack([model.endmember_gradient(E, unknowns, x) for x, unknowns in tiles]).sum(0)
    sample = hull.rows(slice(None, None, max(1, len(X) // (_STEERING * m))))
    A, n, (_, by_level, by_unknowns) = sample.fit.z[:, :m], len(sample.X), model.slopes(E, sample.fit.z)
    if hull.weights is not None:
        gradient, by_level, by_unknowns = (
            gradient * hull.weights,
            by_level * hull.weights.sqrt(),
            by_unknowns * hull.weights.sqrt(),
        )
    if not model.traits.post_nonlinear:  # It steers as a bent model would, which needs that model's curvature.
        J = torch.cat([by_level.unsqueeze(1) * E, by_unknowns], 1)
        sample = sample._replace(fit=sample.fit._replace(H=J @ J.mT))
    covariance, gradient = sample.covariance(), gradient[held:] * (n / len(X))
    W, V = by_level * by_level, by_level.unsqueeze(1) * by_unknowns
    blocks = (W.T @ (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)).view(-1, m, m)[:, held:, held:]
    ridge = 1e-12 * blocks.diagonal(dim1=1, dim2=2).mean() * torch.eye(m - held).to(X)
    inverses, A = torch.linalg.inv_ex(blocks + ridge).inverse, A[:, held:]
    within = torch.linalg.qr((E if is_cone(model) else E[1:] - E[0]).T).Q

    arrays = [as_array(t) for t in (E, A, W, V, covariance)]

    def across(move: Tensor) -> Tensor:
        """Moves within the hull change nothing, and would make the system singular."""
        return move - move @ within @ within.T

    def solve(damping: float) -> tuple[Tensor, float]:
        def schur(move: Tensor) -> Tensor:
            out = ((1 + damping) * _per_band(blocks, move)).contiguous()
            add_answer(as_array(move), *arrays, out.numpy())
            return across(out)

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

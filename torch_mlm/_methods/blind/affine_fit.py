"""A fit of the pixels by affine combinations of m spectra: abundances sum to one, but may be negative.

Such a fit finds the flat in which the endmembers lie, their affine hull, but not where in that flat they are. Its
spectra move by Levenberg–Marquardt, with each pixel's unknowns eliminated.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import strongest_variance
from ..._common.geometry import principal_axes
from ..._common.tensors import parts
from ..._models import Physics
from ..._solvers.drivers import Damping
from ..._solvers.noise import Noise, measure_noise
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Fit, Problem
from ..._solvers.programmes import constrained_inverse

_LOWEST_P = -1.0  # P may dip below zero, so that noise at P = 0 does not push the endmembers brighter.
_HIGHEST_P = 0.999  # At 1, a pixel says nothing of its abundances.
_NOISE_PIXELS = 4000  # Enough to measure the noise, and the residuals' strongest direction.
_LEAST_NOISE = 1e-8  # Of the pixels' mean square. It keeps a noiseless scene from dividing by zero.
_USUAL_SPREAD = 9.0  # In median absolute deviations, which for a Gaussian are six standard deviations.
_USUAL_MARGIN = 1.1  # Room for losses that hardly spread at all.
_STEPS = 15  # Of a pixel's solve. It starts near its end, and the next fit goes on from there.
_TOL = 1e-6
ABOVE_NOISE = 1.3  # By this factor, a variance stands out from what chance gives.

_CURVATURE_PIXELS = 200  # To an endmember. The curvature only steers, so a sample of the pixels will do.
_TILE = 256  # Pixels that stay in cache.
_TRIALS = 5  # Of one step.
_FAR_DAMPING = 1e-2  # Marquardt's own, for a start that may be poor.
_NEAR_DAMPING = 1e-6  # For a fit that starts near its end.
_LEAST_DAMPING = 1e-8
_LIGHT_DAMPING = 1e-4  # Below it, a small gain means convergence, and not a short step.
_LEAST_PROMISE = 0.3  # Of the tolerance. A step that promises less is not tried.


class AffineFit(NamedTuple):
    """Pixels X, spectra E that span the flat, and each pixel's fit, all in float64."""

    X: Tensor
    E: Tensor
    fit: Fit
    model: Physics
    weights: Tensor | None = None  # (1, bands)

    @property
    def problem(self) -> Problem:
        return Problem(self.model, self.X, self.E, self.weights)

    @property
    def abundances(self) -> Tensor:
        return self.fit.z[:, : len(self.E)]

    @property
    def total_loss(self) -> float:
        return float(self.fit.loss.sum())

    @property
    def mean_loss(self) -> float:
        return float(self.fit.loss.mean())

    @property
    def variance(self) -> float:
        """The residuals' variance per degree of freedom."""
        pixels, bands = self.X.shape
        unknowns = self.fit.z.shape[1] - 1
        return self.total_loss / (max(pixels - len(self.E), 1) * max(bands - unknowns, 1))

    @property
    def strongest(self) -> float:
        """The residuals' variance in the direction where it is largest."""
        stride = 2 * len(self.X) // _NOISE_PIXELS + 1
        return strongest_variance(self.rows(slice(None, None, stride)).residuals())

    @property
    def least_variance(self) -> float:
        """The least noise variance that is assumed."""
        return _LEAST_NOISE * float(self.X[:100].square().mean())

    @property
    def least_loss(self) -> float:
        return self.least_variance * self.X.shape[1]

    @property
    def highest_usual_loss(self) -> float:
        """A pixel with a higher loss stands out. The cube root of a sum of squares is nearly Gaussian."""
        roots = (self.fit.loss.nan_to_num(torch.inf) + self.least_loss) ** (1 / 3)
        spread = (roots - roots.median()).abs().nanmedian()
        return float(_USUAL_MARGIN * roots.median() + _USUAL_SPREAD * spread) ** 3

    @property
    def typical_loss(self) -> float:
        """The geometric mean of the losses, in which none counts for more than the highest usual one."""
        losses = self.fit.loss.nan_to_num(torch.inf).clamp(max=self.highest_usual_loss)
        return float((losses + self.least_loss).log().mean().exp())

    def rows(self, index: Tensor | slice) -> "AffineFit":
        return self._replace(X=self.X[index], fit=Fit(*(values[index] for values in self.fit)))

    def without_outliers(self, highest: float | None = None) -> "AffineFit":
        """Leave out the pixels with a loss above `highest`, or by default those that stand out."""
        fitting = self.fit.loss <= (self.highest_usual_loss if highest is None else highest)
        return self if fitting.all() else self.rows(fitting)

    def residuals(self) -> Tensor:
        return self.model.fitted(self.E, self.fit.z).neg_().add_(self.X)

    def noise(self) -> Noise:
        some = self.rows(slice(_NOISE_PIXELS))
        noise = measure_noise(some.problem, some.fit, some._off_bounds())
        least = noise.growth.new_tensor([self.least_variance, 0.0])
        return noise._replace(growth=noise.growth.maximum(least))

    def covariance(self, noise: Noise | None = None) -> Tensor:
        """Of each pixel's unknowns, under this noise, or else per unit of variance."""
        m = len(self.E)
        covariance = torch.empty_like(self.fit.H)
        off_bounds = self._off_bounds()
        for rows in parts(covariance):
            part = self.rows(rows)
            H = part.fit.H if noise is None else noise.as_likelihood(part.problem, part.fit).H
            ridge = 1e-10 * H.diagonal(dim1=1, dim2=2)[:, :m].mean(1, keepdim=True)
            covariance[rows] = constrained_inverse(H, m, ridge, off_bounds[rows])
        return covariance

    def spans_noise(self) -> bool:
        """Whether the pixels spread along some direction of the flat by no more than white noise can."""
        m = len(self.E)
        if m < 2 or len(self.X) < 10 * m:
            return False
        spread = torch.atleast_2d(self.abundances[:, 1:].T.cov())
        noise = self.covariance().mean(0)[1:m, 1:m] * max(self.variance, self.least_variance)
        excess = spread - ABOVE_NOISE * noise_edge(self.X) * noise
        return bool(torch.linalg.cholesky_ex(excess).info > 0)

    def _off_bounds(self) -> Tensor:
        lower, upper = _bounds(self.model, len(self.E))
        return (self.fit.z > lower) & (self.fit.z < upper)


def noise_edge(X: Tensor) -> float:
    """The largest principal variance of unit white noise in a sample of X's shape (Marchenko–Pastur)."""
    pixels, bands = X.shape
    return (1 + (bands / pixels) ** 0.5) ** 2


def is_cone(model: Physics) -> bool:
    """Whether a spectrum's scale changes nothing, as in the scaled model."""
    return model.traits.multilinear_case and model.traits.illuminated and not model.traits.bounces


def as_start(spectra: Tensor) -> Tensor:
    """The spectra, kept off 0 and 1, where a model's slope may vanish."""
    return spectra.clamp(0.001, 0.99)


def _bounds(model: Physics, m: int) -> Tensor:
    bounds = model.bounds(m)
    bounds[0, :m] = -torch.inf
    if model.traits.bounces:
        bounds[0, m] = _LOWEST_P
        bounds[1, m] = _HIGHEST_P
    return bounds


def fit_in_flat(
    X: Tensor, E: Tensor, model: Physics, start: Tensor | None = None, weights: Tensor | None = None
) -> AffineFit:
    """Fit each pixel within the flat of E."""
    problem = Problem(model, X, E, weights)
    start = solve_pixels(problem, steps=1).z if start is None else start
    fit = solve_pixels(problem, start, bounds=_bounds(model, len(E)), steps=_STEPS, tol=_TOL, curvature=True)
    return AffineFit(X, E, fit, model, weights)


def grow(affine: AffineFit) -> AffineFit:
    """Add one spectrum, off the flat in the direction that the residuals favour."""
    m = len(affine.E)
    residuals = affine.residuals()
    direction = principal_axes(residuals.T @ residuals, 1).squeeze(1)
    offsets = residuals @ direction
    A, others = affine.fit.z.tensor_split([m], 1)
    added = A.mean(0) @ affine.E + direction * offsets[offsets.abs().argmax()]
    z = torch.cat([A, torch.zeros_like(A[:, :1]), others], 1)
    same_unknowns = z.shape[1] == len(affine.model.variables(m + 1))
    return fit_in_flat(affine.X, torch.cat([affine.E, added.unsqueeze(0)]), affine.model, z if same_unknowns else None)


def marquardt_steps(affine: AffineFit, held: int, steps: int, tol: float, is_near: bool = False) -> Iterator[AffineFit]:
    """Yield the fit after each step, until one gains less than `tol` of the loss. The first `held` spectra stay."""
    damping = Damping(
        _NEAR_DAMPING if is_near else _FAR_DAMPING, rise=10, fall=10, trials=_TRIALS, least=_LEAST_DAMPING
    )
    for _ in range(steps):
        loss = affine.total_loss
        least_gain = tol * loss
        system = _ReducedSystem(affine, held)
        for level in damping.levels(_LIGHT_DAMPING):
            move, promised = system.solve(level)
            if not promised > _LEAST_PROMISE * least_gain:
                return
            trial = fit_in_flat(affine.X, affine.E + move, affine.model, affine.fit.z, affine.weights)
            if trial.total_loss < loss:
                break
        else:
            return
        affine = trial
        damping.ease()
        yield affine
        if loss - affine.total_loss < least_gain and damping.level < _LIGHT_DAMPING:
            return


def refined(affine: AffineFit, held: int, steps: int, tol: float, is_near: bool = False) -> AffineFit:
    """The fit at which `marquardt_steps` ends."""
    for step in marquardt_steps(affine, held, steps, tol, is_near):
        affine = step
    return affine


class _ReducedSystem:
    """The Gauss–Newton equations for a move of E, as each pixel's unknowns follow it: a Schur complement."""

    def __init__(self, affine: AffineFit, held: int) -> None:
        E, model = affine.E, affine.model
        m = len(E)
        sample = affine.rows(slice(None, None, max(1, len(affine.X) // (_CURVATURE_PIXELS * m))))
        tiles = zip(affine.X.split(_TILE), affine.fit.z.split(_TILE), strict=True)
        gradient = torch.stack([model.endmember_gradient(E, z, X) for X, z in tiles]).sum(0)
        _, by_level, by_unknowns = model.slopes(E, sample.fit.z)
        if affine.weights is not None:
            gradient = gradient * affine.weights
            by_level = by_level * affine.weights.sqrt()
            by_unknowns = by_unknowns * affine.weights.sqrt()
        if not model.traits.post_nonlinear:  # It steers as a post-nonlinear model would, with that model's curvature.
            J = torch.cat([by_level.unsqueeze(1) * E, by_unknowns], 1)
            sample = sample._replace(fit=sample.fit._replace(H=J @ J.mT))

        A = sample.abundances[:, held:]
        squared_slopes = by_level * by_level
        cross_slopes = by_level.unsqueeze(1) * by_unknowns
        pairs = (A.unsqueeze(2) * A.unsqueeze(1)).flatten(1)
        self.held = held
        self.sampled = len(sample.X) / len(affine.X)
        self.gradient = gradient[held:] * self.sampled
        self.blocks = (squared_slopes.T @ pairs).view(E.shape[1], m - held, m - held)  # One to a band.
        ridge = 1e-12 * self.blocks.diagonal(dim1=1, dim2=2).mean() * torch.eye(m - held).to(E)
        self.inverses = torch.linalg.inv_ex(self.blocks + ridge).inverse
        self.within = torch.linalg.qr((E if is_cone(model) else E[1:] - E[0]).T).Q
        self.E, self.A = E, A.contiguous()
        self.squared_slopes, self.cross_slopes = squared_slopes, cross_slopes.unbind(1)
        self.covariance = sample.covariance().permute(1, 2, 0).contiguous()

    def solve(self, damping: float) -> tuple[Tensor, float]:
        """The move of E, and the fall of the loss that it promises."""

        def apply(move: Tensor) -> Tensor:
            return self._across((1 + damping) * _per_band(self.blocks, move) + self._answer(move))

        def precondition(residual: Tensor) -> Tensor:
            return self._across(_per_band(self.inverses, residual))

        move = _conjugate_gradients(apply, precondition, -self._across(self.gradient))
        promised = -float((move * self.gradient).sum()) / self.sampled
        return torch.nn.functional.pad(move, (0, 0, self.held, 0)), promised

    def _answer(self, move: Tensor) -> Tensor:
        """The pixels' unknowns take back what they can of a move of E. This is what that does to the gradient by E."""
        change = self.A @ move  # of each pixel's blend
        by_own = [(slopes * change).sum(1).unsqueeze(0) for slopes in self.cross_slopes]
        gradient = torch.cat([self.E @ change.mul_(self.squared_slopes).T, *by_own])
        abundances, own = (self.covariance * -gradient).sum(1).tensor_split([len(self.E)])
        by_blend = torch.mm(abundances.T, self.E, out=change).mul_(self.squared_slopes)
        for slopes, step in zip(self.cross_slopes, own, strict=True):
            by_blend.addcmul_(slopes, step.unsqueeze(1))
        return self.A.T @ by_blend

    def _across(self, move: Tensor) -> Tensor:
        """Moves within the flat change nothing, and would make the system singular."""
        return move - move @ self.within @ self.within.T


def _per_band(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.T.unsqueeze(1)).sum(2).T


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    steps: int = 30,
    tol: float = 1e-5,
) -> Tensor:
    solution = torch.zeros_like(residual)
    direction = precondition(residual)
    size = float((residual * direction).sum())
    small_enough = tol * size
    for _ in range(steps):
        image = apply(direction)
        curvature = float((direction * image).sum())
        if not curvature > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned = precondition(residual)
        previous_size = size
        size = float((residual * preconditioned).sum())
        if size < small_enough:
            break
        direction = preconditioned + size / previous_size * direction
    return solution

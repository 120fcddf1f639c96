"""A fit of the pixels by affine combinations of m spectra: abundances sum to one, but may be negative.

Such a fit finds the flat in which the endmembers lie, their affine hull, but not where in that flat they are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import strongest_variance
from ..._common.geometry import principal_axes
from ..._common.tensors import parts
from ..._models import Physics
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
_STEPS = 15  # Of a pixel's solve. It starts near its end, and the next projection goes on from there.
_TOL = 1e-6
ABOVE_NOISE = 1.3  # By this factor, a variance stands out from what chance gives.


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


def project(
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
    return project(affine.X, torch.cat([affine.E, added.unsqueeze(0)]), affine.model, z if same_unknowns else None)

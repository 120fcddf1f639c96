"""Each pixel's loss and its derivatives at given unknowns z (n, k), for any model."""

import numpy as np
import torch
from torch import Tensor

from .._kernels.backend import as_array
from .._kernels.differences import normal_equations
from .fused import arrays_of
from .problem import Fit, Problem

_ROOT_OF_PRECISION = 1e-8  # Of float64. At a few times this, a difference errs alike by rounding and by curvature.
_TEMPORARIES = 4  # About so many arrays of the Jacobian's size are alive at once.


def losses_at(problem: Problem, z: Tensor) -> Tensor:
    """The losses (n,) alone."""
    tiles = []
    for rows, part in problem.tiles(spectra_per_pixel=2 * _TEMPORARIES):
        residual = part.model.spectra(part.E, z[rows]) - part.X
        tiles.append(part.weigh(residual.square()).sum(1))
    return torch.cat(tiles)


def evaluate(problem: Problem, z: Tensor, centred: bool = False) -> Fit:
    """With exact derivatives.

    `centred` drops from them what all the abundances share. No step that keeps their sum feels that part, and in
    float32 it would take most of the digits.
    """
    m = problem.m
    losses, curvatures, gradients = [], [], []
    for rows, part in problem.tiles(spectra_per_pixel=_TEMPORARIES * z.shape[1]):
        x, J = part.model.jacobian(part.E, z[rows])
        if centred:
            shared = z[rows, None, :m] @ J[:, :m]
            J = torch.cat([J[:, :m] - shared, J[:, m:]], 1)
        residual = x - part.X
        weighted_residual = part.weigh(residual)
        weighted_J = J if part.weights is None else J * part.weights.unsqueeze(1)
        losses.append((weighted_residual * residual).sum(1))
        curvatures.append(weighted_J @ J.mT)
        gradients.append((J @ weighted_residual.unsqueeze(2)).squeeze(2))
    return Fit(z, torch.cat(losses), torch.cat(curvatures), torch.cat(gradients))


def evaluate_by_differences(problem: Problem, z: Tensor, bounds: Tensor) -> Fit:
    """As `evaluate` in a fifth of the time, for float64 on the CPU.

    The derivatives are good to 10⁻⁷, and so the loss at the optimum is good to the square of that.
    """
    n, k = z.shape
    lower, upper = bounds
    away_from_bound = torch.where(upper - z < z - lower, -1, 1)
    scale = _ROOT_OF_PRECISION * (1 + z.abs())
    nudges = 3 * scale * away_from_bound
    # Each pixel's k + 1 points are z with each variable nudged in turn, and then z itself.
    points = z.unsqueeze(1) + torch.nn.functional.pad(torch.diag_embed(nudges), (0, 0, 0, 1))
    products = np.empty((n, k + 1, k + 1))  # Of the Jacobian's k rows and the residual, with each other.
    for rows, part in problem.tiles(spectra_per_pixel=_TEMPORARIES * (k + 1)):
        if part.E.dim() == 2:
            spectra = part.model.spectra(part.E, points[rows].flatten(0, 1))
        else:
            spectra = part.model.spectra(part.E.unsqueeze(1), points[rows])
        if spectra.dtype != torch.float64:  # A user's model that rounds leaves too few digits for differences.
            return evaluate(problem, z)
        X, _, roots = arrays_of(part)
        by_pixel = as_array(spectra).reshape(len(X), k + 1, -1)
        normal_equations(by_pixel, nudges[rows].numpy(), X, roots, products[rows], 0, len(X))
    gram = torch.from_numpy(products)
    return Fit(z, loss=gram[:, k, k], H=gram[:, :k, :k], g=gram[:, k, :k])

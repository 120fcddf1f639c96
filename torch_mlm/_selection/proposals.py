"""Which further spectrum would help a pixel most, estimated for a whole library without solving anything."""

import torch
from torch import Tensor

_RIDGE = 1e-6  # Relative. It lets directions that repeat each other be factorised.
_TINY = 1e-12


def expected_gains(library: Tensor, fitted: Tensor, residuals: Tensor, present: Tensor, nonlinear: bool) -> Tensor:
    """(n, library): how far each spectrum would lower each pixel's squared error, to first order.

    Adding a spectrum e moves a pixel's fit x along e − x. Only the part of that move counts which the pixel could not
    make already: by its `present` spectra (n or 1, k, bands), or in brightness and curvature if the model is nonlinear.
    """
    directions = present - fitted.unsqueeze(1)
    if nonlinear:
        directions = torch.cat([directions, torch.stack([fitted, fitted.square()], 1)], 1)
    basis = _orthonormal(directions)
    residuals = residuals - (basis.mT @ (basis @ residuals.unsqueeze(2))).squeeze(2)

    # The products with e − x are expanded, so that no array has the shape (n, library, bands).
    along_residual = residuals @ library.T - (residuals * fitted).sum(1, keepdim=True)
    squared_move = library.square().sum(1) - 2 * fitted @ library.T + fitted.square().sum(1, keepdim=True)
    squared_old_part = (basis @ library.T - basis @ fitted.unsqueeze(2)).square().sum(1)
    squared_new_part = (squared_move - squared_old_part).clamp(min=100 * _TINY)

    abundance = (along_residual / squared_new_part).clamp(0, 1)
    return abundance * (2 * along_residual - abundance * squared_new_part)


def _orthonormal(directions: Tensor) -> Tensor:
    """An orthonormal basis of each pixel's directions (n, k, bands), of the same shape."""
    gram = directions @ directions.mT
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2).amax(1) + _TINY
    identity = torch.eye(gram.shape[1]).to(gram)
    lower = torch.linalg.cholesky_ex(gram + ridge.view(-1, 1, 1) * identity).L
    return torch.linalg.solve_triangular(lower, directions, upper=False)

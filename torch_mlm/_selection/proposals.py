"""Which further spectrum would help a pixel most."""

import torch
from torch import Tensor


def promises(library: Tensor, fitted: Tensor, residuals: Tensor, present: Tensor, bends: bool) -> Tensor:
    """(n, library): how far each spectrum would lower each pixel's squared error, to first order.

    The pixel's `present` spectra (n or 1, k, bands) adjust freely, and so do its brightness and curvature if the model
    `bends`.
    """
    free = present - fitted.unsqueeze(1)
    free = torch.cat([free, torch.stack([fitted, fitted.square()], 1)], 1) if bends else free
    gram = free @ free.mT
    ridge = 1e-6 * gram.diagonal(dim1=1, dim2=2).amax(1) + 1e-12
    lower = torch.linalg.cholesky_ex(gram + ridge.view(-1, 1, 1) * torch.eye(gram.shape[1]).to(gram)).L
    basis = torch.linalg.solve_triangular(lower, free, upper=False)
    residuals = residuals - (basis.mT @ (basis @ residuals.unsqueeze(2))).squeeze(2)
    along = residuals @ library.T - (residuals * fitted).sum(1, keepdim=True)
    whole = library.square().sum(1) - 2 * fitted @ library.T + fitted.square().sum(1, keepdim=True)
    spanned = (basis @ library.T - basis @ fitted.unsqueeze(2)).square().sum(1)
    # No pixel takes more than all of a spectrum.
    length = (whole - spanned).clamp(min=1e-10)
    share = (along / length).clamp(0, 1)
    return share * (2 * along - share * length)

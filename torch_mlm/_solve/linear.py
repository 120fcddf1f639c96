"""Fully constrained least squares: the linear model's exact abundances."""

from typing import Any

import torch
from torch import Tensor

from .._math.tensors import as_tensor, at_least_single, host_default
from .._models import LINEAR
from .pixels import solve_pixels
from .problem import Problem
from .programmes import solve_programmes


def linear_abundances(gram: Tensor, products: Tensor, start: Tensor | None = None) -> Tensor:
    """The abundances a that minimise ½ a G aᵀ − a · b, for G = E Eᵀ and each row b of `products` = X Eᵀ."""
    m = len(gram)
    start = torch.full_like(products, 1 / m) if start is None else start
    bounds = products.new_tensor([[0.0] * m, [torch.inf] * m])
    return solve_programmes(gram.unsqueeze(0), start @ gram - products, start, bounds, m)


@host_default()
def fcls(pixels: Any, endmembers: Any) -> Any:
    """Exact linear abundances that are non-negative and sum to one: (..., bands), (m, bands) -> (..., m).

    >>> fcls([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]]).round(6).tolist()
    [0.3, 0.7]
    """
    given = as_tensor(pixels).detach()
    E = as_tensor(endmembers).detach()
    if E.dim() != 2 or given.shape[-1:] != E.shape[1:]:
        raise ValueError(
            f"Expected pixels (..., bands) and endmembers (m, bands), not {tuple(given.shape)} and {tuple(E.shape)}."
        )
    m, bands = E.shape
    X = at_least_single(given).reshape(-1, bands)
    is_finite = X.sum(1, keepdim=True).isfinite()
    A = solve_pixels(Problem(LINEAR, X, E)).z.where(is_finite, torch.nan)
    A = A.to(given.dtype).reshape(*given.shape[:-1], m)
    return A if isinstance(pixels, Tensor) else A.numpy()

"""The exact per-pixel solve, as a differentiable layer."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .._kernels.implicit import pull_back
from .._kernels.pixels import Problem, make_bounds, solve_pixels
from .._math.model import broadcastable
from ._axes import align_endmembers, align_weights, at_least_single, channels_last

# A pixel that lets less than this escape is black: its abundances are arbitrary, and pass no gradient.
_BLACK = 1e-6


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, E: Tensor, weights: Tensor | None, bounds: Tensor, steps: int, tol: float
    ) -> Tensor:
        if X.is_meta or len(X) == 0:
            z = bounds.new_empty(len(X), bounds.shape[1])
        else:
            z = solve_pixels(Problem(X, E, weights), bounds, steps=steps, tol=tol).z
        ctx.save_for_backward(X, E, weights, bounds, z)
        return z

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        X, E, weights, bounds, z = ctx.saved_tensors
        if len(X) == 0:
            return torch.zeros_like(X), torch.zeros_like(E), None, None, None, None
        free = (z > bounds[0]) & (z < bounds[1]) & (z[:, -1:] < 1 - _BLACK)
        if weights is not None:
            free &= weights.any(1, keepdim=True)
        found = pull_back(Problem(X, E, weights), z, free, incoming, ctx.needs_input_grad[2])
        by_weights = found.weights.sum_to_size(weights.shape) if ctx.needs_input_grad[2] else None
        return found.X, found.E.to(E.dtype), by_weights, None, None, None


class UnmixingLayer(nn.Module):
    """Pixels (..., bands) and endmembers (..., m, bands) to the best abundances (..., m) and probability (...).

    Gradients come from the optimality conditions, so they cost no memory per iteration. They are first order only.

    Args:
        linear: hold P at 0.
        dim: the axis of the bands, and of the abundances.
        max_steps, tol: of each pixel's solve. By default it goes on to the precision of the input.

    >>> E = torch.tensor([[0.1, 0.5, 0.9], [0.8, 0.4, 0.3]], requires_grad=True)
    >>> A, P = UnmixingLayer()(0.5 * E.detach().mean(0), E)
    >>> P.backward()
    >>> A.shape, E.grad.shape
    (torch.Size([2]), torch.Size([2, 3]))
    """

    def __init__(self, linear: bool = False, dim: int = -1, max_steps: int = 200, tol: float | None = None) -> None:
        super().__init__()
        self.linear, self.dim, self.max_steps, self.tol = linear, dim, max_steps, tol

    @torch.compiler.disable
    def forward(self, pixels: Tensor, endmembers: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`weights` multiply the squared residuals of pixels, bands or both. A value of weight 0 may be NaN.

        A pixel with no weight gets even abundances and P = 0, and any other with NaN gets NaN. Neither has a gradient.
        """
        X, E = channels_last(pixels, self.dim, "pixels"), align_endmembers(endmembers, pixels, self.dim)
        if E.dim() < 2 or E.shape[-1] != X.shape[-1] or not broadcastable(E.shape[:-2], X.shape[:-1]):
            raise ValueError(
                f"Expected pixels with bands at dim={self.dim} and endmembers (..., m, bands) whose other axes "
                f"broadcast, but got {tuple(pixels.shape)} and {tuple(endmembers.shape)}."
            )
        shape, (m, bands) = torch.broadcast_shapes(E.shape[:-2], X.shape[:-1]), E.shape[-2:]
        dtype = torch.promote_types(X.dtype, E.dtype)
        W = None if weights is None else self._weights(align_weights(weights, X, self.dim), shape, bands)
        X = at_least_single(X).expand(*shape, bands).reshape(-1, bands)
        X, W, faulty = _without_nan(X, W)
        # Runs of consecutive pixels share their endmembers, which are repeated no further than need be.
        E = E.reshape(*[1] * (len(shape) + 2 - E.dim()), *E.shape)
        varying = max((axis + 1 for axis, size in enumerate(E.shape[:-2]) if size != 1), default=0)
        E = E.expand(*shape[:varying], *E.shape[varying:]).reshape(-1, m, bands)
        tol = (1e-22 if dtype == torch.float64 else 1e-10) if self.tol is None else self.tol
        z = _Optimum.apply(X, E, W, make_bounds(m, linear=self.linear).to(X.device), self.max_steps, tol)
        z = (z if faulty is None else z.masked_fill(faulty, torch.nan)).to(dtype).reshape(*shape, m + 1)
        return z[..., :m].movedim(-1, self.dim), z[..., m]

    @staticmethod
    def _weights(weights: Tensor, shape: torch.Size, bands: int) -> Tensor:
        if not weights.is_meta and not (weights >= 0).all():
            raise ValueError(f"Weights must be 0 or more, but the least is {weights.min():g}.")
        shared = weights.numel() == weights.shape[-1]
        return at_least_single(weights).expand(*(weights.shape[:-1] if shared else shape), bands).reshape(-1, bands)

    def extra_repr(self) -> str:
        return f"linear={self.linear}, dim={self.dim}"


def _without_nan(X: Tensor, W: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Finite pixels, their weights, and which pixels had a NaN that counts."""
    if X.is_meta or X.detach().sum().isfinite():
        return X, W, None
    W = torch.ones_like(X[:1]) if W is None else W
    faulty = (~X.isfinite() & (W > 0)).any(1, keepdim=True)
    return torch.where(X.isfinite(), X, 0), W * ~faulty, faulty

"""The exact per-pixel solve, as a differentiable layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .._math.tensors import at_least_single, broadcastable
from .._models import LINEAR, MULTILINEAR, MixingModel, Physics, make_model
from ._axes import align_endmembers, align_weights, channels_last
from ._operator import optimum
from ._registry import key_of

_LINEAR = key_of(LINEAR)


class UnmixingLayer(nn.Module):
    """Pixels (..., bands) and endmembers (..., m, bands) to the best abundances (..., m) and probability (...).

    Gradients come from the optimality conditions, so they cost no memory per iteration. They are first order only.

    Args:
        linear: hold P at 0.
        dim: the axis of the bands, and of the abundances.
        max_steps, tol: of each pixel's solve. By default it goes on to the precision of the input.
        model, hapke, illumination: the physics, as for `unmix`. Unless that is the plain multilinear or linear model,
            the second output is a dict of its unknowns, which `MultilinearDecoder` takes as it is.

    >>> E = torch.tensor([[0.1, 0.5, 0.9], [0.8, 0.4, 0.3]], requires_grad=True)
    >>> A, P = UnmixingLayer()(0.5 * E.detach().mean(0), E)
    >>> P.backward()
    >>> A.shape, E.grad.shape
    (torch.Size([2]), torch.Size([2, 3]))
    """

    mixing: Physics

    def __init__(
        self,
        linear: bool = False,
        dim: int = -1,
        max_steps: int = 200,
        tol: float | None = None,
        *,
        model: str | MixingModel = "multilinear",
        hapke: tuple[float, float] | None = None,
        illumination: bool = False,
    ) -> None:
        super().__init__()
        self.mixing = make_model(model, linear=linear, hapke=hapke, illumination=illumination)
        self.linear, self.dim, self.max_steps, self.tol = self.mixing is LINEAR, dim, max_steps, tol
        self.mixing = MULTILINEAR if self.linear else self.mixing
        self._name_model()

    def _name_model(self) -> None:
        self._solved = self.mixing.lifted
        self._key = key_of(self._solved)
        self._plain = key_of(self.mixing) == key_of(MULTILINEAR)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._name_model()

    def forward(self, pixels: Tensor, endmembers: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Any]:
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
        X = X.double() if dtype == torch.float64 else X
        # Runs of consecutive pixels share their endmembers, which are repeated no further than need be.
        E = E.reshape(*[1] * (len(shape) + 2 - E.dim()), *E.shape)
        varying = max([0] + [axis + 1 for axis, size in enumerate(E.shape[:-2]) if size != 1])
        E = E.expand(*shape[:varying], *E.shape[varying:]).reshape(-1, m, bands)
        tol = (1e-22 if dtype == torch.float64 else 1e-10) if self.tol is None else self.tol
        X, E = self.mixing.lift(X), self.mixing.lift(at_least_single(E))
        z = optimum(X, E, W, _LINEAR if self.linear else self._key, self.max_steps, tol).to(dtype)
        z = z.reshape(*shape, z.shape[1])
        A = z[..., :m].movedim(-1, self.dim)
        if self._plain:
            return A, 0 * z[..., 0] if self.linear else z[..., m]
        own = self.mixing.split(z, m)
        return A, {name: part.movedim(-1, self.dim) if part.dim() == z.dim() else part for name, part in own.items()}

    @staticmethod
    def _weights(weights: Tensor, shape: torch.Size, bands: int) -> Tensor:
        shared = weights.numel() == weights.shape[-1]
        return at_least_single(weights).expand(*(weights.shape[:-1] if shared else shape), bands).reshape(-1, bands)

    def extra_repr(self) -> str:
        return f"linear={self.linear}, dim={self.dim}" + ("" if self._plain else f", model={self.mixing.name}")

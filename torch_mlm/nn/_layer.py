"""The exact per-pixel solve, as a differentiable layer."""

from typing import Any

import torch
from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import at_least_single, broadcastable
from .._models import LINEAR, MULTILINEAR, MixingModel, Physics, make_model
from .._models.holder import ModelHolder
from .._solvers.gradients import parameter_vector
from .._solvers.operator import key_of, optimum
from ._axes import Unknowns, align_endmembers, align_weights, channels_last

# The tolerance is of the loss, which is flat at the optimum. These leave about five and eleven digits in the answer.
_SINGLE_TOL = 1e-10
_DOUBLE_TOL = 1e-22


class UnmixingLayer(ModelHolder):
    """Pixels (..., bands) and endmembers (..., m, bands) to the best abundances (..., m) and probability (...).

    Gradients come from the optimality conditions, so they cost no memory per iteration. They are first order only.
    They reach the pixels, the endmembers, the weights, and any parameters of a mixing model of your own.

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
        self.dim = dim
        self.max_steps = max_steps
        self.tol = tol
        self._hold(make_model(model, linear=linear, hapke=hapke, illumination=illumination))

    def _hold(self, physics: Physics) -> None:
        super()._hold(physics)
        self._key = key_of(physics.lifted)
        self._is_linear = key_of(physics) == key_of(LINEAR)
        self._is_multilinear = key_of(physics) == key_of(MULTILINEAR)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A linear layer that an older release pickled holds the multilinear model, and a flag."""
        was_linear = state.pop("linear", False)
        super().__setstate__(state)
        if was_linear:
            self._hold(LINEAR)

    @property
    def linear(self) -> bool:
        return self._is_linear

    def forward(self, pixels: Tensor, endmembers: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Any]:
        """`weights` multiply the squared residuals of pixels, bands or both. A value of weight 0 may be NaN.

        A pixel with no weight gets even abundances and P = 0, and any other with NaN gets NaN. Neither has a gradient.
        """
        X = channels_last(pixels, self.dim, "pixels")
        E = align_endmembers(endmembers, pixels, self.dim)
        if E.dim() < 2 or E.shape[-1] != X.shape[-1] or not broadcastable(E.shape[:-2], X.shape[:-1]):
            raise InputError(
                f"Expected pixels with bands at dim={self.dim} and endmembers (..., m, bands) whose other axes "
                f"broadcast, but got {tuple(pixels.shape)} and {tuple(endmembers.shape)}."
            )
        W = None if weights is None else align_weights(weights, X, self.dim)
        z = self._solve(X, E, W)
        m = E.shape[-2]
        return z[..., :m].movedim(-1, self.dim), self._unknowns(z, m)

    def _solve(self, X: Tensor, E: Tensor, W: Tensor | None) -> Tensor:
        """The optimum z (..., k), for inputs that have their bands last."""
        image = torch.broadcast_shapes(E.shape[:-2], X.shape[:-1])
        dtype = torch.promote_types(X.dtype, E.dtype)
        is_double = dtype == torch.float64
        default_tol = _DOUBLE_TOL if is_double else _SINGLE_TOL
        z = optimum(
            self.physics.lift(_as_rows(X.double() if is_double else at_least_single(X), image)),
            self.physics.lift(_as_groups(at_least_single(E), image)),
            None if W is None else _weight_rows(at_least_single(W), image, X.shape[-1]),
            self._key,
            self.max_steps,
            default_tol if self.tol is None else self.tol,
            parameter_vector(self.physics),
        )
        return z.to(dtype).reshape(*image, z.shape[1])

    def _unknowns(self, z: Tensor, m: int) -> Unknowns:
        """The layer's second output."""
        if self._is_linear:
            return 0 * z[..., 0]  # These zeros keep the NaN of a faulty pixel, and a place in the graph.
        if self._is_multilinear:
            return z[..., m]
        unknowns = self.physics.split(z, m)
        for name, unknown in self.physics.unknowns.items():
            if unknown.per != "pixel":
                unknowns[name] = unknowns[name].movedim(-1, self.dim)
        return unknowns

    def extra_repr(self) -> str:
        return f"linear={self.linear}, dim={self.dim}"


def _as_rows(values: Tensor, image: torch.Size) -> Tensor:
    """(n, bands), with a row to each pixel of the image."""
    bands = values.shape[-1]
    return values.expand(*image, bands).reshape(-1, bands)


def _weight_rows(weights: Tensor, image: torch.Size, bands: int) -> Tensor:
    """One row (1, bands) if all pixels share their weights, and otherwise a row to each."""
    if weights.numel() == weights.shape[-1]:
        return weights.reshape(1, -1).expand(1, bands)
    return _as_rows(weights.expand(*weights.shape[:-1], bands), image)


def _as_groups(E: Tensor, image: torch.Size) -> Tensor:
    """(groups, m, bands) for equal runs of consecutive pixels. The endmembers are repeated no further than need be."""
    while E.dim() < len(image) + 2:
        E = E.unsqueeze(0)
    varying = len(image)  # How many leading axes it takes to include all along which E varies.
    while varying and E.shape[varying - 1] == 1:
        varying -= 1
    return E.expand(*image[:varying], *E.shape[varying:]).reshape(-1, *E.shape[-2:])

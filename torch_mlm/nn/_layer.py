"""The exact per-pixel solve, as a differentiable layer."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.errors import InputError
from .._common.tensors import at_least_single, broadcastable
from .._models import LINEAR, MULTILINEAR, MixingModel, Physics, make_model
from .._models.describe import describe
from .._models.holder import ModelHolder
from .._solvers.operator import key_of, solve_differentiably
from .._solvers.problem import Price, Problem, Stopping
from ._axes import Unknowns, align_endmembers, align_weights, channels_last

# The tolerance is of the loss, which is flat at the optimum. These leave about five and eleven digits in the answer.
_SINGLE_TOL = 1e-10
_DOUBLE_TOL = 1e-22


class UnmixingLayer(ModelHolder):
    """Pixels (..., bands) and endmembers (..., m, bands) to the best abundances (..., m) and probability (...).

    Derivatives come from the optimality conditions, so they cost no memory per iteration. They reach every input, and
    any parameters of a mixing model of your own, in either mode and to any order.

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

    _lifted: Physics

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
        object.__setattr__(self, "_lifted", physics.lifted)  # It is no further submodule.
        self._key = key_of(self._lifted)
        self._is_linear = describe(physics) == describe(LINEAR)
        self._is_multilinear = describe(physics) == describe(MULTILINEAR)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A linear layer that an older release pickled holds the multilinear model, and a flag."""
        was_linear = state.pop("linear", False)
        super().__setstate__(state)
        if was_linear:
            self._hold(LINEAR)

    @property
    def linear(self) -> bool:
        return self._is_linear

    def forward(
        self,
        pixels: Tensor,
        endmembers: Tensor,
        weights: Tensor | None = None,
        *,
        prior: Tensor | None = None,
        strength: Tensor | float | None = None,
    ) -> tuple[Tensor, Any]:
        """Each pixel minimises Σ weights (x − mix(E, a, p))² + strength |a − prior|², with the sum over its bands.

        Args:
            weights: of pixels, bands or both. A value of weight 0 may be NaN.
            prior: abundances to stay near, laid out as the output is. They need not be on the simplex.
            strength: a number, one to each pixel, or one to each abundance. Where it is 0, the prior may be NaN.

        A pixel with no weight gets P = 0, and the abundances nearest to its prior, or else even ones. A pixel for which
        any other input is NaN gets NaN, and passes no gradient.
        """
        X = channels_last(pixels, self.dim, "pixels")
        E = align_endmembers(endmembers, pixels, self.dim)
        if E.dim() < 2 or E.shape[-1] != X.shape[-1] or not broadcastable(E.shape[:-2], X.shape[:-1]):
            raise InputError(
                f"Expected pixels with bands at dim={self.dim} and endmembers (..., m, bands) whose other axes "
                f"broadcast, but got {tuple(pixels.shape)} and {tuple(endmembers.shape)}."
            )
        m, bands = E.shape[-2:]
        image = torch.broadcast_shapes(E.shape[:-2], X.shape[:-1])
        dtype = torch.promote_types(X.dtype, E.dtype)
        is_double = dtype == torch.float64
        X = X.double() if is_double else at_least_single(X)
        if weights is not None:
            weights = _as_rows(align_weights(at_least_single(weights), X.shape, self.dim), (*image, bands))
        problem = Problem(
            self._lifted,
            self.physics.lift(_as_rows(X, (*image, bands))),
            self.physics.lift(_as_groups(at_least_single(E), image)),
            weights,
            price=self._price(prior, strength, (*image, m), X),
        )
        default_tol = _DOUBLE_TOL if is_double else _SINGLE_TOL
        stopping = Stopping(self.max_steps, default_tol if self.tol is None else self.tol)
        z = solve_differentiably(problem, self._key, stopping)
        z = z.to(dtype).reshape(*image, z.shape[1])
        return z[..., :m].movedim(-1, self.dim), self._unknowns(z, m)

    def _price(
        self, prior: Tensor | None, strength: Tensor | float | None, shape: tuple[int, ...], like: Tensor
    ) -> Price | None:
        """For abundances of this shape, with the materials last. The model's own unknowns go free."""
        if prior is None and strength is None:
            return None
        if prior is None or strength is None:
            raise InputError("prior and strength go together: the abundances to stay near, and how much that counts.")
        m = shape[-1]
        if prior.dim() == 1 and len(prior) == m:
            centre = prior
        elif prior.dim() == len(shape) and prior.shape[self.dim] == m:
            centre = align_weights(prior, shape, self.dim, "the prior's values")
        else:
            raise InputError(
                f"Expected a prior ({m},), or with {len(shape)} axes and {m} entries at dim={self.dim}, but got shape "
                f"{tuple(prior.shape)}."
            )
        strengths = strength if isinstance(strength, Tensor) else like.new_full((), strength)
        strengths = align_weights(strengths, shape, self.dim, "strengths")
        own = len(self.physics.own_variables(m))
        return Price(*(pad(_as_rows(values.to(like), shape), (0, own)) for values in (strengths, centre)))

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


def _as_rows(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(n, channels), with a row to each pixel of an image of this shape."""
    return values.expand(shape).reshape(-1, shape[-1])


def _as_groups(E: Tensor, image: torch.Size) -> Tensor:
    """(groups, m, bands) for equal runs of consecutive pixels. The endmembers are repeated no further than need be."""
    while E.dim() < len(image) + 2:
        E = E.unsqueeze(0)
    varying = len(image)  # How many leading axes it takes to include all along which E varies.
    while varying and E.shape[varying - 1] == 1:
        varying -= 1
    return E.expand(*image[:varying], *E.shape[varying:]).reshape(-1, *E.shape[-2:])

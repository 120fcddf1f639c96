"""Light that bounces again with probability p (Heylen and Scheunders, 2016): x = (1 − p) y / (1 − p y)."""

import itertools

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._common.errors import InputError
from .._common.tensors import broadcastable, is_ambiguous
from .base import Unknown
from .linear import LINEAR
from .physics import Family, Physics, Traits, blend
from .post_nonlinear import PostNonlinear

_HIGHEST = 1 - 1e-9  # At p = 1 every mixture is black.
_MOST_NEGATIVE = -100.0  # It brightens a blend of 0.1 to over 0.9, so no pixel needs more.
_LEAST_DENOMINATOR = 1e-12  # 1 − p y vanishes for a white blend at p = 1.


def bounce(once: Tensor, probability: Tensor, floor: float = 0.0) -> Tensor:
    """x for y (..., bands) and p (...). A denominator under `floor` counts as zero."""
    p = probability.unsqueeze(-1)
    # 1 − p y, written so that it does not cancel near p = y = 1.
    escaping = (1 - p) * once
    denominator = escaping + (1 - once)
    # At p = y = 1 nothing is absorbed and nothing escapes. A white surface stays white, its limit in p.
    singular = denominator.abs() <= max(floor, torch.finfo(denominator.dtype).eps)
    return torch.where(singular, once, escaping / torch.where(singular, 1, denominator))


def second_derivatives(y: Tensor, p: Tensor, by_y: Tensor, by_p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of x, by y twice, by y and p, and by p twice, from the first derivatives that `curve` gives."""
    inverse = _denominator(y, p).reciprocal_()
    return (
        (by_y * inverse).mul_(2 * p),
        (y * by_y).mul_(2).sub_(inverse).mul_(inverse),
        (by_p * inverse).mul_(y).mul_(2),
    )


def _denominator(once: Tensor, p: Tensor) -> Tensor:
    """1 − p y, in a new tensor."""
    return (once * -p).add_(1).clamp_(min=_LEAST_DENOMINATOR)


class Multilinear(PostNonlinear):
    name = "multilinear"
    traits = Traits(post_nonlinear=True, multilinear_case=True, bounces=True)

    def __init__(self, negative: bool = False) -> None:
        low = _MOST_NEGATIVE if negative else 0.0
        self.unknowns = {"probability": Unknown(low, _HIGHEST, 0.0, typical=(0.0, 1.0), title="P, another bounce")}

    @property
    def family(self) -> Family | None:
        return Family(sun=1.0, returned=1.0)

    def forward(self, E: Tensor, A: Tensor, probability: Tensor) -> Tensor:
        return bounce(blend(E, A), probability)

    def curve(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        (p,) = unknowns
        unabsorbed = y - 1
        x = (1 - p) * y
        inverse = (x - unabsorbed).clamp_(min=_LEAST_DENOMINATOR).reciprocal_()
        x *= inverse
        square = inverse.square_()
        by_p = unabsorbed.mul_(y).mul_(square)
        return x, square.mul_(1 - p), by_p

    # These two run on whole tiles, so they work in place.

    def fitted(self, E: Tensor, z: Tensor) -> Tensor:
        once = blend(E, z[:, :-1])
        p = z[:, -1:]
        denominator = _denominator(once, p)
        return once.mul_(1 - p).div_(denominator)

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        A, p = z[:, :-1], z[:, -1:]
        once = A @ E
        inverse = _denominator(once, p).reciprocal_()
        ratio = inverse * (1 - p)  # x / y. The derivative ∂x/∂y is this times `inverse`.
        residual = once.mul_(ratio).sub_(X)
        return A.T @ residual.mul_(ratio).mul_(inverse)

    def without(self, name: str) -> Physics:
        return LINEAR

    def with_negative_probability(self) -> Physics:
        return Multilinear(negative=True)


MULTILINEAR = Multilinear()


def check_shapes(endmembers: Tensor, abundances: Tensor, probability: Tensor) -> None:
    """Raise unless the three are (..., m, bands), (..., m) and (...), with leading axes that broadcast."""
    same_count = endmembers.dim() >= 2 and abundances.dim() >= 1 and abundances.shape[-1] == endmembers.shape[-2]
    # A P with more axes than the pixels have is nearly always a stray (..., 1), which would broadcast silently.
    stray_axis = probability.dim() > max(abundances.dim() - 1, endmembers.dim() - 2, 1)
    leading_axes = endmembers.shape[:-2], abundances.shape[:-1], probability.shape
    if not same_count or stray_axis or not broadcastable(*leading_axes):
        raise InputError(
            "Expected endmembers (..., m, bands), abundances (..., m) and probability (...) with leading axes that "
            f"broadcast, but got {tuple(endmembers.shape)}, {tuple(abundances.shape)} and {tuple(probability.shape)}."
        )
    if any(is_ambiguous(*pair) for pair in itertools.combinations(leading_axes, 2)):
        raise InputError(
            f"The leading axes {[tuple(axes) for axes in leading_axes]} could be lined up from the front or from the "
            "back. Give E, A and P as many each, of size 1 where they do not vary."
        )


def mix(endmembers: ArrayLike, abundances: ArrayLike, probability: ArrayLike) -> Tensor:
    """Reflectance after any number of bounces: (..., m, bands), (..., m), (...) -> (..., bands).

    Leading axes broadcast. Arrays are converted, and the result is a tensor.

    >>> mix(torch.tensor([[0.2], [0.8]]), torch.tensor([0.5, 0.5]), torch.tensor(0.5))
    tensor([0.3333])
    """
    values = endmembers, abundances, probability
    device = next((value.device for value in values if isinstance(value, Tensor)), None)
    E, A, P = (value if isinstance(value, Tensor) else torch.as_tensor(value, device=device) for value in values)
    check_shapes(E, A, P)
    dtype = torch.promote_types(E.dtype, A.dtype)
    return bounce(blend(E.to(dtype), A.to(dtype)), P)

"""Balancing each pixel's data against its neighbours, over one block of an image.

Each Gauss–Newton step of the block has two parts. An iteration finds how all pixels would move together if there were
no bounds. Then each pixel solves its own problem within its bounds, given its neighbours' moves.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._math.small import parts
from .._solve.programmes import constrained_inverse, solve_programmes
from .field import VAGUE, Field, Prior
from .penalty import Penalty

HALO = 32  # Pixels beyond which a neighbour's pull is far below the noise.
_EXPANSIONS = 3  # Gauss–Newton steps.
_RIDGE = 3e-7  # The share by which H's diagonal is raised, so that its rounding to float32 cannot make it indefinite.
_DAMPING = 1e-3 * VAGUE  # It keeps still a pixel that has neither data nor neighbours.

# Chebyshev's iteration needs the range of block Jacobi's eigenvalues. With second differences, none is above 4.
_GREATEST_EIGENVALUE = 4.0
_LEAST_EIGENVALUE = _GREATEST_EIGENVALUE / 2500  # The iteration hardly lessens errors that are smoother still.
_ITERATIONS = 60  # They leave a fifth of the error at most, and each expansion starts from what the last one left.


class _Factors(NamedTuple):
    momentum: float
    rate: float


def smooth(expand: Callable[[Tensor | None], Field], prior: Prior) -> Tensor:
    """The z (rows, columns, k) that balances each pixel's data against its neighbours, within the constraints.

    `expand` gives the field at some z, or at each pixel's own optimum. That alone would not do: a dark pixel that
    noise has pushed to a dark material and a low P seems surer than it is, and would outvote its neighbours.
    """
    field = expand(None)
    penalty = Penalty(field, prior)
    z = _step(field, penalty)
    del field  # Two fields at once would double the memory.
    for _ in range(_EXPANSIONS - 1):
        z = _step(expand(z), penalty)
    return z


def _step(field: Field, penalty: Penalty) -> Tensor:
    """z after one Gauss–Newton step of the whole block."""
    stiffness = penalty.diagonal.T + _DAMPING
    z, gradient = (values.flatten(0, 1).T.float().contiguous() for values in (field.z, field.g))
    gradient = gradient + penalty.pull(z, from_own=True)
    move = _unbounded_move(field, penalty, stiffness, gradient)
    # Each pixel's gradient is now that at which its neighbours have made that move, and it has made none.
    return _solve_each_pixel(field, stiffness, (gradient + penalty.pull(move)).T)


def _chebyshev_factors() -> Iterator[_Factors]:
    """Unlike those of conjugate gradients, these need no sums over the image. So a pixel's result does not depend on
    where its block ends."""
    centre = (_GREATEST_EIGENVALUE + _LEAST_EIGENVALUE) / 2
    radius = (_GREATEST_EIGENVALUE - _LEAST_EIGENVALUE) / 2
    yield _Factors(0.0, 1 / centre)
    ratio = radius / centre  # Of two successive Chebyshev polynomials.
    for _ in range(_ITERATIONS - 1):
        before = ratio
        ratio = 1 / (2 * centre / radius - before)
        yield _Factors(ratio * before, 2 * ratio / radius)


def _unbounded_move(field: Field, penalty: Penalty, stiffness: Tensor, gradient: Tensor) -> Tensor:
    """A map (k, pixels) of Newton's step that keeps the abundances' sum, by Chebyshev's iteration on block Jacobi."""
    inverses = constrained_inverse(field.H.flatten(0, 1), field.m, stiffness).permute(2, 1, 0).contiguous()
    move = torch.zeros_like(gradient)
    earlier = torch.zeros_like(gradient)
    for momentum, rate in _chebyshev_factors():
        following = earlier.lerp_(move, 1 + momentum).sub_(move, alpha=rate)
        for column, force in zip(inverses, penalty.pull(move).add_(gradient), strict=True):
            following.addcmul_(column, force, value=-rate)
        move, earlier = following, move
    return move


def _solve_each_pixel(field: Field, stiffness: Tensor, gradient: Tensor) -> Tensor:
    """z (rows, columns, k) within the bounds, where `stiffness` and `gradient` (pixels, k) include the neighbours'."""
    H = field.H.flatten(0, 1)
    z = field.z.flatten(0, 1).clone()
    part_length = parts(H)[0].stop
    for rows in field.valid.flatten().nonzero().flatten().split(part_length):
        curvature = H[rows].double()
        curvature.diagonal(dim1=1, dim2=2).mul_(1 + _RIDGE).add_(stiffness[rows])
        z[rows] = solve_programmes(curvature, gradient[rows].double(), z[rows], field.bounds, field.m)
    return z.view_as(field.z)

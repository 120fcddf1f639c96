"""Balancing each pixel's data against its neighbours, over one block of an image. See docs/methods.md."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.compile import in_threads
from .._kernels.inverse import constrained_inverse, distances
from .._kernels.stencil import NEIGHBOURS, add_pull, register_width, relax
from .._math.small import parts
from .._solve.programmes import solve_programmes
from .field import VAGUE, Field, Prior, ends

HALO = 32  # Pixels beyond which a neighbour's pull is far below the noise.
_EXPANSIONS = 3
_STEPS = 60
_CONDITION = 2500.0
_YIELD = 0.5  # The power of its noise by which the prior gives way at a noisy pixel.
_GRAIN = 2048


def _links(field: Field, covariance: Tensor, step: Tensor) -> list[Tensor]:
    """Across and down: near 1 between pixels that differ as neighbours do, and 0 at an edge or a masked pixel."""
    (rows, columns, k), links = field.z.shape, []
    threshold = float(chdtri(max(k - 1, 1), 1e-3))
    for axis, offset in ((-1, 1), (-2, columns)):
        distance = distances(field.z.flatten(0, 1), covariance, step, offset)
        distance = ends(pad(distance, (0, rows * columns - len(distance))).view(rows, columns), axis, 1, 1)[0]
        link = torch.sigmoid(0.5 * (threshold - distance)).nan_to_num(0).float()
        links.append(link * (torch.mul(*ends(field.valid, axis, 1, 1)) & (link > 1e-6)))
    return links


def _shares(across: Tensor, down: Tensor, local: Tensor) -> Tensor:
    """(pixels, 16): the quadratic form of the weighted first and second differences along the links, as a stencil.

    `local` (rows, columns) scales each by its pixels' mean.
    """
    shares = across.new_zeros(len(across), down.shape[1], 4 + len(NEIGHBOURS))

    def add(weight: Tensor, taps: dict[tuple[int, int], float], column: int) -> None:
        weight = weight * sum(local[r:, c:][: len(weight), : weight.shape[1]] for r, c in taps) / len(taps)
        for (at, tap), (other, its) in itertools.permutations(taps.items(), 2):
            neighbour = column + NEIGHBOURS.index((other[0] - at[0], other[1] - at[1]))
            shares[at[0] :, at[1] :, neighbour][: len(weight), : weight.shape[1]] += tap * its * weight

    add(across, {(0, 0): 1, (0, 1): -1}, 0)
    add(down, {(0, 0): 1, (1, 0): -1}, 0)
    add(torch.mul(*ends(across, -1, 1, 1)), {(0, 0): 1, (0, 1): -2, (0, 2): 1}, 4)
    add(torch.mul(*ends(down, -2, 1, 1)), {(0, 0): 1, (1, 0): -2, (2, 0): 1}, 4)
    square = 2 * torch.mul(*ends(across, -2, 1, 1)) * torch.mul(*ends(down, -1, 1, 1))
    add(square, {(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}, 4)
    return shares.flatten(0, 1)


class _Penalty:
    def __init__(self, field: Field, prior: Prior) -> None:
        self.k, lanes = field.z.shape[2], register_width(np.zeros((1, 1), "f4"))
        covariance, self.width = field.covariance(), -(-self.k // lanes) * lanes
        noise = covariance.diagonal(dim1=1, dim2=2)[:, : field.m].mean(1).view(field.valid.shape)
        # A noisy pixel borrows from far away, where a smooth map has bent more than its short differences promise.
        local = (float(prior.noise[0]) / noise.clamp(min=1e-30)).clamp(max=1) ** _YIELD
        across, down = _links(field, covariance, prior.step)
        shares = _shares(across, down, local)
        weights = self.padded(torch.stack(prior[:2]))
        self.diagonal = (
            -shares[:, :4].sum(1, keepdim=True) * weights[0] - shares[:, 4:].sum(1, keepdim=True) * weights[1]
        )
        offsets = np.array([row * field.z.shape[1] + column for row, column in NEIGHBOURS])
        self.stencil = shares.numpy(), offsets, weights.numpy()

    def padded(self, values: Tensor) -> Tensor:
        return pad(values.float(), (0, self.width - self.k)).reshape(-1, self.width).contiguous()

    def gradient(self, z: Tensor, out: Tensor) -> Tensor:
        """Added to `out`."""
        in_threads(partial(add_pull, z.numpy(), *self.stencil, out.numpy()), len(z), _GRAIN)
        return out


def smooth(expand: Callable[[Tensor | None], Field], prior: Prior) -> Tensor:
    """The z (rows, columns, k) that balances each pixel's data against its neighbours, within the constraints.

    `expand` gives the field at some z, or at each pixel's own optimum. That alone would not do: a dark pixel that
    noise has pushed to a dark material and a low P seems surer than it is, and would outvote its neighbours.
    """
    field = expand(None)
    penalty = _Penalty(field, prior)
    z = _balance(field, penalty)
    del field
    for _ in range(_EXPANSIONS - 1):
        z = _balance(expand(z), penalty)
    return z


def _balance(field: Field, penalty: _Penalty) -> Tensor:
    """One Gauss–Newton step of the whole block."""
    H, z, k = field.H.flatten(0, 1), field.z.flatten(0, 1), penalty.k
    stiffness, follow = penalty.diagonal[:, :k] + 1e-3 * VAGUE, H.new_zeros(len(H), k, penalty.width)
    for rows in parts(H):
        follow[rows, :, :k] = constrained_inverse(H[rows], stiffness[rows], field.m, torch.float32)
    pull = penalty.gradient(penalty.padded(z), penalty.padded(field.g).clone())
    fixed = *penalty.stencil, pull.numpy(), penalty.diagonal.numpy(), follow.flatten(0, 1).numpy()
    # Chebyshev's iteration on block Jacobi, whose eigenvalues are below 4. Unlike conjugate gradients it takes no sums
    # over the image, so a pixel's result does not depend on where the block ends.
    centre, radius = 2 + 2 / _CONDITION, 2 - 2 / _CONDITION
    move, earlier, rho = torch.zeros_like(pull), torch.zeros_like(pull), radius / centre
    for step in range(_STEPS):
        before, rho = rho, 1 / (2 * centre / radius - rho) if step else rho
        factors = np.float32(rho * before), np.float32(2 * rho / radius if step else 1 / centre)
        in_threads(partial(relax, move.numpy(), *fixed, earlier.numpy(), *factors), len(z), _GRAIN)
        move, earlier = earlier, move
    del fixed, follow
    gradient, result = penalty.gradient(move, pull.addcmul_(penalty.diagonal, move, value=-1)), z.clone()
    for rows in field.valid.flatten().nonzero().flatten().split(parts(H)[0].stop):
        system = H[rows].double()
        system.diagonal(dim1=1, dim2=2).mul_(1 + 3e-7).add_(stiffness[rows])
        result[rows] = solve_programmes(system, gradient[rows, :k].double(), z[rows], field.bounds, field.m)
    return result.view_as(field.z)

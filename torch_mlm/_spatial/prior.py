"""The spatial prior on A and P. See docs/methods.md.

Maps here are (k, rows, columns) and matrices (k, k, rows, columns), so that every operation runs along the image.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import chdtri
from torch import Tensor

from .._math.small import constrained_inverse, diagonal, parts
from .._solve.programmes import solve_programmes

HALO = 32  # Pixels beyond which a neighbour's pull is far below the noise.
_LAGS = (1, 2, 4)
_VAGUE = 10.0  # The precision of a fraction about which nothing is known.
_EXPANSIONS = 3
_STEPS = 60
_CONDITION = 2500.0
_AUTO = (1.0, 1.0)  # The weights of first and second differences, times their variances.
_UNIT = (1e3, 1e4)  # The same weights at smoothness=1.


class Field(NamedTuple):
    """Each pixel's own loss round z: the curvature and gradient there, over the noise variance."""

    z: Tensor  # (rows, columns, k), finite everywhere
    H: Tensor  # (rows, columns, k, k)
    g: Tensor  # (rows, columns, k)
    valid: Tensor  # (rows, columns)
    bounds: Tensor
    m: int

    def planes(self, rows: slice = slice(None)) -> Tensor:
        """z, the image last."""
        return self.z[rows].permute(2, 0, 1).contiguous()

    def covariance(self, rows: slice, added: Tensor | float = _VAGUE) -> Tensor:
        """Within the constraints, the image last."""
        free = (self.bounds[0] < self.bounds[1]).tolist()
        return constrained_inverse(self.H[rows].permute(2, 3, 0, 1), added, self.m, free)


class Prior(NamedTuple):
    """One entry to each variable."""

    slope: Tensor  # the weight of first differences
    bend: Tensor  # of second differences
    step: Tensor  # the variance of an ordinary first difference, against which edges stand out


def _ends(values: Tensor, axis: int, lag: int, order: int) -> list[Tensor]:
    length = max(values.shape[axis] - order * lag, 0)
    return [values.narrow(axis, min(i * lag, values.shape[axis]), length) for i in range(order + 1)]


def differences(field: Field, most: int) -> dict[tuple[int, int], Tensor]:
    """By (order, lag): the squares and noise variances (2, n, k) of differences between pixels, `most` to an axis."""
    z, found = field.planes(), {}
    noise = torch.cat([diagonal(field.covariance(rows)).clone() for rows in parts(field.H)], 1)
    for order, taps in ((1, (1, -1)), (2, (1, -2, 1))):
        for lag in _LAGS:
            axes = []
            for axis in (-1, -2):
                usable = torch.stack(_ends(field.valid, axis, lag, order)).all(0).nonzero()
                rows, columns = usable[:: len(usable) // most + 1].T
                at = [(rows + i * lag * (axis == -2), columns + i * lag * (axis == -1)) for i in range(order + 1)]
                value = sum(tap * z[:, r, c] for tap, (r, c) in zip(taps, at, strict=True))
                variance = sum(tap**2 * noise[:, r, c] for tap, (r, c) in zip(taps, at, strict=True))
                axes.append(torch.stack([value**2, variance]).mT)  # type: ignore[list-item]
            found[order, lag] = torch.cat(axes, 1)
    return found


def _variance(squares: Tensor, noise: Tensor) -> float:
    """What the differences vary by beyond their noise: matched at the median, which edges do not move."""
    precise = noise <= noise.median() if len(noise) else noise > 0
    squares, noise = squares[precise], noise[precise]
    if len(noise) < 8:
        return 1.0
    return max(float((squares / 0.455 - noise).median()), 0.05 * float(noise.median()), 1e-12)


def choose_prior(samples: list[dict[tuple[int, int], Tensor]], m: int, smoothness: float | str) -> Prior:
    """The abundances share their weights; P, and the illumination if there is one, have their own."""
    pooled = {key: torch.cat([sample[key] for sample in samples], 1) for key in samples[0]}
    rows = []
    for block in (slice(m), *(slice(u, u + 1) for u in range(m, pooled[1, 1].shape[2]))):
        variance = {key: _variance(*values[:, :, block].flatten(1)) for key, values in pooled.items()}
        # A lag at which the maps are rougher than the prior expects sets the weight, so texture is left alone.
        slope = _AUTO[0] / 4 * min((1 + math.log(lag)) / variance[1, lag] for lag in _LAGS)
        bend = _AUTO[1] / 6 * min(lag**2 / variance[2, lag] for lag in _LAGS)
        if not isinstance(smoothness, str):
            slope, bend = smoothness * _UNIT[0], smoothness * _UNIT[1]
        rows += [(slope, bend, variance[1, 1])] * (block.stop - (block.start or 0))
    return Prior(*torch.tensor(rows, dtype=torch.float64).T)


def _distance(gap: Tensor, spread: Tensor) -> Tensor:
    """gapᵀ spread⁻¹ gap, by an elimination that overwrites both."""
    distance = torch.zeros_like(gap[0])
    for u in range(len(gap)):
        ratio = spread[u, u + 1 :] / spread[u, u]
        distance += gap[u].square() / spread[u, u]
        gap[u + 1 :] -= ratio * gap[u]
        spread[u + 1 :, u + 1 :].addcmul_(ratio.unsqueeze(1), spread[u, u + 1 :], value=-1)
    return distance


def _links(field: Field, step: Tensor) -> list[Tensor]:
    """Across and down: near 1 between pixels that differ as neighbours do, and 0 at an edge or a masked pixel."""
    threshold = float(chdtri(max(int((field.bounds[0] < field.bounds[1]).sum()) - 1, 1), 1e-3))
    usable = [torch.mul(*_ends(field.valid, axis, 1, 1)) for axis in (-1, -2)]
    links = [torch.zeros_like(pairs, dtype=torch.float32) for pairs in usable]
    for part in parts(field.H):
        rows = slice(part.start, part.stop + 1)  # The last row's links go down into the next part.
        z, covariance = field.planes(rows), field.covariance(rows)
        for axis, link in zip((-1, -2), links, strict=True):
            spread = torch.add(*_ends(covariance, axis, 1, 1))
            diagonal(spread).add_(step)
            distance = _distance(torch.sub(*_ends(z, axis, 1, 1)), spread)
            link[part] = torch.sigmoid(0.5 * (threshold - distance[: part.stop - part.start])).nan_to_num(0)
    return [link.mul_(pairs & (link > 1e-6)) for link, pairs in zip(links, usable, strict=True)]


class _Penalty:
    """The prior's quadratic form: weighted first and second differences, along the links."""

    def __init__(self, links: list[Tensor], prior: Prior, like: Tensor) -> None:
        slope, bend = (weight.to(like).view(-1, 1, 1) for weight in prior[:2])
        self.first = [slope * link for link in links]
        self.second = [bend * torch.mul(*_ends(link, axis, 1, 1)) for link, axis in zip(links, (-1, -2), strict=True)]
        self.mixed = 2 * bend * torch.mul(*_ends(links[0], -2, 1, 1)) * torch.mul(*_ends(links[1], -1, 1, 1))
        self.diagonal = torch.zeros_like(like)
        for axis, first, second in zip((-1, -2), self.first, self.second, strict=True):
            for end, mixed in zip(_ends(self.diagonal, axis, 1, 1), (axis == -1,) * 2, strict=True):
                end += first
                for corner in _ends(end, -2, 1, 1) if mixed else ():
                    corner += self.mixed
            for end, square in zip(_ends(self.diagonal, axis, 1, 2), (1, 4, 1), strict=True):
                end += square * second

    def gradient(self, z: Tensor, out: Tensor) -> Tensor:
        """Added to `out`."""
        for axis, first, second in zip((-1, -2), self.first, self.second, strict=True):
            slope = z.diff(dim=axis)
            force = slope * first
            _spread_back(force, slope.diff(dim=axis).mul_(second), axis)
            if axis == -1:
                _spread_back(force, slope.diff(dim=-2).mul_(self.mixed), -2)
            _spread_back(out, force, axis)
        return out


def _spread_back(out: Tensor, force: Tensor, axis: int) -> None:
    """Add the transpose of `diff`."""
    before, after = _ends(out, axis, 1, 1)
    before -= force
    after += force


def smooth(expand: Callable[[Tensor | None], Field], prior: Prior) -> Tensor:
    """The z (rows, columns, k) that balances each pixel's data against its neighbours, within the constraints.

    `expand` gives the field at some z, or at each pixel's own optimum. That alone would not do: a dark pixel that
    noise has pushed to a dark material and a low P seems surer than it is, and would outvote its neighbours.
    """
    field = expand(None)
    penalty = _Penalty(_links(field, prior.step.to(field.z).view(-1, 1, 1)), prior, field.planes().float())
    z = _balance(field, penalty)
    del field
    for _ in range(_EXPANSIONS - 1):
        z = _balance(expand(z), penalty)
    return z


def _balance(field: Field, penalty: _Penalty) -> Tensor:
    """One Gauss–Newton step of the whole image."""
    start = field.planes().float()
    stiffness = penalty.diagonal + 1e-3 * _VAGUE
    follow = start.new_empty(len(start), *start.shape)
    for rows in parts(field.H):
        follow[:, :, rows] = field.covariance(rows, stiffness[:, rows].double())
    pull = penalty.gradient(start, field.g.permute(2, 0, 1).float().contiguous())

    def force(move: Tensor) -> Tensor:
        return penalty.gradient(move, torch.addcmul(pull, penalty.diagonal, move, value=-1))

    # Chebyshev's iteration on block Jacobi, whose eigenvalues are below 4. Unlike conjugate gradients it takes no sums
    # over the image, so a pixel's result does not depend on where the block ends.
    centre, radius = 2 + 2 / _CONDITION, 2 - 2 / _CONDITION
    move, direction, rho = torch.zeros_like(start), torch.zeros_like(start), radius / centre
    for step in range(_STEPS):
        error, pushed = move.clone(), force(move)
        for u in range(len(start)):
            error.addcmul_(follow[u], pushed[u])
        before, rho = rho, 1 / (2 * centre / radius - rho) if step else rho
        move += direction.mul_(rho * before).sub_(error, alpha=2 * rho / radius if step else 1 / centre)
    gradient, result = force(move).permute(1, 2, 0), field.z.clone()
    for rows in parts(field.H):
        valid = field.valid[rows]
        system, z = field.H[rows][valid], field.z[rows][valid]
        system.diagonal(dim1=1, dim2=2).add_(stiffness.permute(1, 2, 0)[rows][valid])
        result[rows][valid] = solve_programmes(system, gradient[rows][valid].double(), z, field.bounds, field.m)
    return result

"""The prior's penalty on one block: the weighted squares of first and second differences, except across edges."""

import itertools
from typing import NamedTuple

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._math.small import parts
from .field import ACROSS, DOWN, Field, Prior, shifted

# As (rows down, columns across). First differences reach only the nearest four, and second differences all twelve.
_NEAREST = ((0, -1), (0, 1), (-1, 0), (1, 0))
_NEIGHBOURS = (*_NEAREST, (0, -2), (0, 2), (-2, 0), (2, 0), (-1, -1), (-1, 1), (1, -1), (1, 1))

_FALSE_EDGES = 1e-3  # The share of ordinary neighbours that differ enough to halve their link.
_WEAKEST_LINK = 1e-6  # A weaker one is cut, so that products of links stay clear of slow subnormal numbers.
_YIELD = 0.5  # The power of its noise by which the prior gives way at a noisy pixel.
_LEAST_VARIANCE = 1e-30

# A difference's coefficient for each of its pixels, by (rows down, columns across) from the first.
_Coefficients = dict[tuple[int, int], int]


class _Links(NamedTuple):
    """Near 1 between neighbours that differ no more than usual, and 0 across an edge or to a masked pixel."""

    across: Tensor  # (rows, columns − 1)
    down: Tensor  # (rows − 1, columns)


class _Term(NamedTuple):
    """One kind of squared difference."""

    coefficients: _Coefficients
    weight: Tensor  # A map, with an entry for each place of the difference's first pixel.


def _find_links(field: Field, covariance: Tensor, usual_step: Tensor) -> _Links:
    """Two neighbours' squared distance, under their noise and the usual step, is compared with chi-squared."""
    rows, columns, k = field.z.shape
    threshold = float(
        scipy.special.chdtri(max(k - 1, 1), _FALSE_EDGES)
    )  # The abundances' sum takes one degree of freedom.

    covariance = covariance.view(rows, columns, k, k)

    def along(axis: int) -> Tensor:
        here, there = shifted(field.z, axis)
        own, other = shifted(covariance, axis)
        distance = here.new_empty(here.shape[:2])
        for some in parts(own):
            gap = (here[some] - there[some]).unsqueeze(3)
            variance = own[some].double() + other[some] + usual_step.diag()
            distance[some] = (gap * torch.linalg.solve_ex(variance, gap).result).sum((2, 3))
        link = torch.sigmoid(0.5 * (threshold - distance)).nan_to_num(0).float()
        return link * (_both(field.valid, axis) & (link > _WEAKEST_LINK))

    return _Links(across=along(ACROSS), down=along(DOWN))


def _both(values: Tensor, axis: int) -> Tensor:
    """The product of each entry and the next along the axis."""
    first, second = shifted(values, axis)
    return first * second


def _first_differences(links: _Links) -> list[_Term]:
    return [
        _Term({(0, 0): 1, (0, 1): -1}, links.across),
        _Term({(0, 0): 1, (1, 0): -1}, links.down),
    ]


def _second_differences(links: _Links) -> list[_Term]:
    """Each counts as far as all the links within it hold. The mixed one counts twice, as in a thin plate's energy."""
    whole_square = _both(links.across, DOWN) * _both(links.down, ACROSS)
    return [
        _Term({(0, 0): 1, (0, 1): -2, (0, 2): 1}, _both(links.across, ACROSS)),
        _Term({(0, 0): 1, (1, 0): -2, (2, 0): 1}, _both(links.down, DOWN)),
        _Term({(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}, 2 * whole_square),
    ]


def _window(values: Tensor, corner: tuple[int, int], like: Tensor) -> Tensor:
    """The part of a map that starts at this corner, and has the size of another."""
    row, column = corner
    return values[row : row + like.shape[0], column : column + like.shape[1]]


def _taps(terms: list[_Term], strength: Tensor, neighbours: tuple[tuple[int, int], ...]) -> Tensor:
    """(neighbours, pixels): the entries of the terms' quadratic form that lie off its diagonal.

    Each term is scaled by the mean `strength` (rows, columns) of its pixels.
    """
    taps = strength.new_zeros(len(neighbours), *strength.shape, dtype=torch.float32)
    for coefficients, linked in terms:
        total_strength = sum(_window(strength, pixel, linked) for pixel in coefficients)
        weight = linked * total_strength / len(coefficients)
        for pixel, other in itertools.permutations(coefficients, 2):
            neighbour = neighbours.index((other[0] - pixel[0], other[1] - pixel[1]))
            _window(taps[neighbour], pixel, weight).add_(coefficients[pixel] * coefficients[other] * weight)
    return taps.flatten(1)


def _strength(field: Field, covariance: Tensor, usual_noise: float) -> Tensor:
    """(rows, columns): 1, or less at a pixel whose abundances are noisier than usual.

    Such a pixel borrows from far away, where a smooth map has bent more than its short differences promise.
    """
    noise = covariance.diagonal(dim1=1, dim2=2)[:, : field.m].mean(1).view(field.valid.shape)
    return (usual_noise / noise.clamp(min=_LEAST_VARIANCE)).clamp(max=1) ** _YIELD


class Penalty:
    """It works on maps (k, pixels) in float32, with the image's rows one after another."""

    def __init__(self, field: Field, prior: Prior) -> None:
        columns = field.z.shape[1]
        covariance = field.covariance()
        links = _find_links(field, covariance, prior.step)
        strength = _strength(field, covariance, float(prior.noise[0]))
        self._offsets = [down * columns + across for down, across in _NEIGHBOURS]
        self._terms = [
            (prior.slope.float().unsqueeze(1), _taps(_first_differences(links), strength, _NEAREST)),
            (prior.bend.float().unsqueeze(1), _taps(_second_differences(links), strength, _NEIGHBOURS)),
        ]
        # A flat map costs nothing, so each row of the quadratic form sums to zero.
        self.diagonal: Tensor = sum(-weights * taps.sum(0) for weights, taps in self._terms)  # type: ignore[assignment]

    def pull(self, values: Tensor, from_own: bool = False) -> Tensor:
        """The penalty's gradient at this map. Unless `from_own`, it is only the part that the neighbours cause."""
        pixels = values.shape[1]
        reach = max(self._offsets)
        padded = pad(values, (reach, reach))  # A neighbour beyond the image has a tap of zero.
        gradient = torch.zeros_like(values)
        for weights, taps in self._terms:
            total = torch.zeros_like(values)
            for tap, offset in zip(taps, self._offsets, strict=False):
                neighbour = padded[:, reach + offset : reach + offset + pixels]
                total.addcmul_(tap, neighbour - values if from_own else neighbour)
            gradient.addcmul_(weights, total)
        return gradient

"""The prior's penalty on one block: the weighted squares of first and second differences, except across edges."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.inverse import distances
from .._kernels.simd import SINGLE, lanes, round_up
from .._kernels.stencil import NEAREST, NEIGHBOURS, Stencil, add_penalty_gradient
from .._kernels.threads import in_threads
from .field import ACROSS, DOWN, Field, Prior, shifted

GRAIN = 2048  # Fewer pixels than this do not repay another thread.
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

    def along(axis: int, offset: int) -> Tensor:
        flat = distances(field.z.flatten(0, 1), covariance, usual_step, offset)
        everywhere = pad(flat, (0, rows * columns - len(flat))).view(rows, columns)
        distance = shifted(everywhere, axis)[0]  # The last pixel along the axis has no next one.
        link = torch.sigmoid(0.5 * (threshold - distance)).nan_to_num(0).float()
        return link * (_both(field.valid, axis) & (link > _WEAKEST_LINK))

    return _Links(across=along(ACROSS, offset=1), down=along(DOWN, offset=columns))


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
    """(pixels, neighbours): the entries of the terms' quadratic form that lie off its diagonal.

    Each term is scaled by the mean `strength` (rows, columns) of its pixels.
    """
    taps = strength.new_zeros(*strength.shape, len(neighbours), dtype=torch.float32)
    for coefficients, linked in terms:
        total_strength = sum(_window(strength, pixel, linked) for pixel in coefficients)
        weight = linked * total_strength / len(coefficients)
        for pixel, other in itertools.permutations(coefficients, 2):
            neighbour = neighbours.index((other[0] - pixel[0], other[1] - pixel[1]))
            _window(taps[..., neighbour], pixel, weight).add_(coefficients[pixel] * coefficients[other] * weight)
    return taps.flatten(0, 1)


def _strength(field: Field, covariance: Tensor, usual_noise: float) -> Tensor:
    """(rows, columns): 1, or less at a pixel whose abundances are noisier than usual.

    Such a pixel borrows from far away, where a smooth map has bent more than its short differences promise.
    """
    noise = covariance.diagonal(dim1=1, dim2=2)[:, : field.m].mean(1).view(field.valid.shape)
    return (usual_noise / noise.clamp(min=_LEAST_VARIANCE)).clamp(max=1) ** _YIELD


class Penalty:
    """It works on padded maps, which are (pixels, width) in float32, with the k unknowns padded to whole vectors."""

    def __init__(self, field: Field, prior: Prior) -> None:
        _, columns, self.k = field.z.shape
        self.width = round_up(self.k, lanes(SINGLE))
        covariance = field.covariance()
        links = _find_links(field, covariance, prior.step)
        strength = _strength(field, covariance, float(prior.noise[0]))
        slope_taps = _taps(_first_differences(links), strength, NEAREST)
        bend_taps = _taps(_second_differences(links), strength, NEIGHBOURS)
        slope_weights = self.padded(prior.slope)
        bend_weights = self.padded(prior.bend)

        # A flat map costs nothing, so each row of the quadratic form sums to zero.
        self.diagonal = -slope_taps.sum(1, keepdim=True) * slope_weights - bend_taps.sum(1, keepdim=True) * bend_weights
        self.stencil = Stencil(
            offsets=np.array([down * columns + across for down, across in NEIGHBOURS]),
            slope_taps=slope_taps.numpy(),
            bend_taps=bend_taps.numpy(),
            slope_weights=slope_weights[0].numpy(),
            bend_weights=bend_weights[0].numpy(),
        )

    def padded(self, values: Tensor) -> Tensor:
        """A new padded map of these values (..., k)."""
        rows = values.reshape(-1, self.k)
        padded = rows.new_zeros(len(rows), self.width, dtype=torch.float32)
        padded[:, : self.k] = rows
        return padded

    def add_gradient(self, z: Tensor, out: Tensor) -> None:
        """Add the penalty's gradient at the padded map z to the padded map `out`."""
        in_threads(partial(add_penalty_gradient, self.stencil, z.numpy(), out.numpy()), len(z), GRAIN)

"""The spatial prior, which lets neighbouring pixels lend each other evidence. docs/methods.md has the method.

`choose_prior` sets its weights from a few differences, and `smooth` weighs it against the data of one block.

Each Gauss–Newton step of the block has two parts. An iteration finds how all pixels would move together if there were
no bounds. Then each pixel solves its own problem within its bounds, given its neighbours' moves.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._common.sample import some_rows
from .._common.tensors import parts
from .programmes import constrained_inverse, solve_programmes

_VAGUE = 10.0  # The precision of a fraction about which nothing is known, which is near that of a uniform one.

# The axes of a map (rows, columns).
_DOWN = 0
_ACROSS = 1

_COEFFICIENTS = {1: (1, -1), 2: (1, -2, 1)}  # Of a difference, by its order.
_LAGS = (1, 2, 4)

# The weights at smoothness=1.
_UNIT_SLOPE = 1e3
_UNIT_BEND = 1e4

# With "auto", each weight is one of these over the variance of its differences.
_AUTO_SLOPE = 1 / 8
_AUTO_BEND = 2 / 3

# The least variance that a difference is granted, as a share of its noise.
_FLATTEST = 0.002  # For the weights, which would otherwise grow without limit on a flat map.
_LEAST_STEP = 0.05  # For the usual step, so that a gentle slope is no edge.

_USUAL = 0.8  # This share of the pixels are not counted as noisy.
_NEVER_NOISY = 1e30
_FEWEST_DIFFERENCES = 8  # From fewer, nothing is inferred,
_UNKNOWN_VARIANCE = 1.0  # and neighbours may differ by as much as a fraction can.
_LEAST_VARIANCE = 1e-12
_MEDIAN_SQUARE = 0.455  # The median of a standard normal's square.
_MEDIAN_DOUBT = 5.0  # About two standard errors of the median's estimate, in units of the noise over √n.

# As (rows down, columns across). First differences reach only the nearest four, and second differences all twelve.
_NEAREST = ((0, -1), (0, 1), (-1, 0), (1, 0))
_NEIGHBOURS = (*_NEAREST, (0, -2), (0, 2), (-2, 0), (2, 0), (-1, -1), (-1, 1), (1, -1), (1, 1))

_FALSE_EDGES = 1e-3  # The share of ordinary neighbours that differ enough to halve their link.
_WEAKEST_LINK = 1e-6  # A weaker one is cut, so that products of links stay clear of slow subnormal numbers.
_YIELD = 0.5  # The power of its noise by which the prior gives way at a noisy pixel.
_LEAST_NOISE = 1e-30

HALO = 32  # Pixels beyond which a neighbour's pull is far below the noise.
_EXPANSIONS = 3  # Gauss–Newton steps.
_RIDGE = 3e-7  # The share by which H's diagonal is raised, so that its rounding to float32 cannot make it indefinite.
_DAMPING = 1e-3 * _VAGUE  # It keeps still a pixel that has neither data nor neighbours.

# Chebyshev's iteration needs the range of block Jacobi's eigenvalues. With second differences, none is above 4.
_GREATEST_EIGENVALUE = 4.0
_LEAST_EIGENVALUE = _GREATEST_EIGENVALUE / 2500  # The iteration hardly lessens errors that are smoother still.
_ITERATIONS = 60  # They leave a fifth of the error at most, and each expansion starts from what the last one left.


class Field(NamedTuple):
    """Each pixel's own loss round z, as the curvature and the gradient there, over the noise variance."""

    z: Tensor  # (rows, columns, k), finite everywhere
    H: Tensor  # (rows, columns, k, k), in float32
    g: Tensor  # (rows, columns, k)
    valid: Tensor  # (rows, columns)
    bounds: Tensor  # (2, k)
    m: int  # So many of the k unknowns are abundances.

    def covariance(self) -> Tensor:
        """(pixels, k, k): of each pixel's unknowns, from its own data alone."""
        return constrained_inverse(self.H.flatten(0, 1), self.m, _VAGUE)

    def moved_to(self, z: Tensor) -> "Field":
        """The same quadratics, round other unknowns."""
        return self._replace(z=z, g=self.g + (self.H @ (z - self.z).float().unsqueeze(3)).squeeze(3))


class Prior(NamedTuple):
    """One entry to each unknown."""

    slope: Tensor  # The weight of first differences.
    bend: Tensor  # The weight of second differences.
    step: Tensor  # The variance of an ordinary first difference, against which edges stand out.
    noise: Tensor  # The variance above which a pixel is noisier than most. For a user's own weight, it is out of reach.


def _offset_views(values: Tensor, axis: int, count: int = 2, lag: int = 1) -> list[Tensor]:
    """`count` views of a map, of one size, each of which starts `lag` pixels further along the axis."""
    size = values.shape[axis]
    length = max(size - (count - 1) * lag, 0)
    return [values.narrow(axis, min(i * lag, size), length) for i in range(count)]


# By a difference's order and lag, a tensor (2, n, k): the squares of n such differences, and their noise variances.
Differences = dict[tuple[int, int], Tensor]


class _Weights(NamedTuple):
    """One unknown's entries of a `Prior`."""

    slope: float
    bend: float
    step: float
    noise: float


def sample_differences(field: Field, most: int) -> Differences:
    """Differences between valid pixels, evenly spread over the field, with up to `most` of a kind along each axis."""
    noise = field.covariance().diagonal(dim1=1, dim2=2).double().reshape(field.z.shape)
    sample = {}
    for order in _COEFFICIENTS:
        for lag in _LAGS:
            both_axes = [_differences_along(axis, field, noise, order, lag, most) for axis in (_ACROSS, _DOWN)]
            sample[order, lag] = torch.cat(both_axes, 1)
    return sample


def _differences_along(axis: int, field: Field, noise: Tensor, order: int, lag: int, most: int) -> Tensor:
    def views(values: Tensor) -> list[Tensor]:
        return _offset_views(values, axis, order + 1, lag)

    usable = torch.stack(views(field.valid)).all(0).nonzero()
    rows, columns = some_rows(usable, most).T
    coefficients = field.z.new_tensor(_COEFFICIENTS[order])
    values = torch.stack([view[rows, columns] for view in views(field.z)], -1)
    variances = torch.stack([view[rows, columns] for view in views(noise)], -1)
    return torch.stack([(values @ coefficients).square(), variances @ coefficients.square()])


def _true_variance(sampled: Tensor, least_share: float) -> float:
    """What differences (2, n, unknowns) surely vary by beyond their noise, and at least this share of that noise.

    It looks at the less noisy half, and at medians, which edges do not move.
    """
    squares, noise = sampled.flatten(1)
    precise = noise <= noise.median()
    squares = squares[precise]
    noise = noise[precise]
    if len(noise) < _FEWEST_DIFFERENCES:
        return _UNKNOWN_VARIANCE
    typical_noise = float(noise.median())
    beyond_noise = float((squares / _MEDIAN_SQUARE - noise).median())
    doubt = _MEDIAN_DOUBT * typical_noise / math.sqrt(len(noise))
    return max(beyond_noise - doubt, least_share * typical_noise, _LEAST_VARIANCE)


def _choose_weights(sample: Differences, smoothness: float | str) -> _Weights:
    """For unknowns that share their weights."""
    nearest = sample[1, 1]
    step = _true_variance(nearest, _LEAST_STEP)
    if not isinstance(smoothness, str):
        return _Weights(smoothness * _UNIT_SLOPE, smoothness * _UNIT_BEND, step, _NEVER_NOISY)

    # The prior expects a first difference's variance to grow as 1 + log(lag), and a second's as lag². The lag at which
    # the maps are roughest against that sets the weight, so texture is left alone.
    variance = {kind: _true_variance(sampled, _FLATTEST) for kind, sampled in sample.items()}
    slope = _AUTO_SLOPE * min((1 + math.log(lag)) / variance[1, lag] for lag in _LAGS)
    bend = _AUTO_BEND * min(lag**2 / variance[2, lag] for lag in _LAGS)

    _, difference_noise = nearest
    pixel_noise = difference_noise.mean(1) / 2
    usual_noise = float(pixel_noise.quantile(_USUAL)) if len(pixel_noise) else _NEVER_NOISY
    return _Weights(slope, bend, step, usual_noise)


def choose_prior(samples: list[Differences], m: int, smoothness: float | str) -> Prior:
    """The m abundances share their weights, and each of the model's unknowns has its own."""
    pooled = {kind: torch.cat([sample[kind] for sample in samples], 1) for kind in samples[0]}
    k = pooled[1, 1].shape[2]

    def weights_of(unknowns: slice) -> _Weights:
        return _choose_weights({kind: sampled[..., unknowns] for kind, sampled in pooled.items()}, smoothness)

    of_abundances = [weights_of(slice(m))] * m
    of_others = [weights_of(slice(u, u + 1)) for u in range(m, k)]
    return Prior(*torch.tensor(of_abundances + of_others, dtype=torch.float64).T)


# A difference's coefficient for each of its pixels, by (rows down, columns across) from the first.
_Coefficients = dict[tuple[int, int], int]


class _Links(NamedTuple):
    """Near 1 between neighbours that differ no more than usual, and 0 across an edge or to a masked pixel."""

    across: Tensor  # (rows, columns − 1)
    down: Tensor  # (rows − 1, columns)


class _Stencil(NamedTuple):
    """One kind of squared difference."""

    coefficients: _Coefficients
    weight: Tensor  # A map, with an entry for each place of the difference's first pixel.


def _find_links(field: Field, covariance: Tensor, usual_step: Tensor) -> _Links:
    """Two neighbours' squared distance, under their noise and the usual step, is compared with chi-squared."""
    rows, columns, k = field.z.shape
    degrees_of_freedom = max(k - 1, 1)  # The abundances' sum takes one.
    threshold = float(scipy.special.chdtri(degrees_of_freedom, _FALSE_EDGES))
    covariance = covariance.view(rows, columns, k, k)

    def along(axis: int) -> Tensor:
        here, there = _offset_views(field.z, axis)
        own, other = _offset_views(covariance, axis)
        distance = here.new_empty(here.shape[:2])
        for some in parts(own):
            gap = (here[some] - there[some]).unsqueeze(3)
            variance = own[some].double() + other[some] + usual_step.diag()
            distance[some] = (gap * torch.linalg.solve_ex(variance, gap).result).sum((2, 3))
        link = torch.sigmoid(0.5 * (threshold - distance)).nan_to_num(0).float()
        return link * (_both(field.valid, axis) & (link > _WEAKEST_LINK))

    return _Links(across=along(_ACROSS), down=along(_DOWN))


def _both(values: Tensor, axis: int) -> Tensor:
    """The product of each entry and the next along the axis."""
    first, second = _offset_views(values, axis)
    return first * second


def _first_differences(links: _Links) -> list[_Stencil]:
    return [
        _Stencil({(0, 0): 1, (0, 1): -1}, links.across),
        _Stencil({(0, 0): 1, (1, 0): -1}, links.down),
    ]


def _second_differences(links: _Links) -> list[_Stencil]:
    """Each counts as far as all the links within it hold. The mixed one counts twice, as in a thin plate's energy."""
    whole_square = _both(links.across, _DOWN) * _both(links.down, _ACROSS)
    return [
        _Stencil({(0, 0): 1, (0, 1): -2, (0, 2): 1}, _both(links.across, _ACROSS)),
        _Stencil({(0, 0): 1, (1, 0): -2, (2, 0): 1}, _both(links.down, _DOWN)),
        _Stencil({(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}, 2 * whole_square),
    ]


def _window(values: Tensor, corner: tuple[int, int], like: Tensor) -> Tensor:
    """The part of a map that starts at this corner, and has the size of another."""
    row, column = corner
    return values[row : row + like.shape[0], column : column + like.shape[1]]


def _taps(terms: list[_Stencil], strength: Tensor, neighbours: tuple[tuple[int, int], ...]) -> Tensor:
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
    return (usual_noise / noise.clamp(min=_LEAST_NOISE)).clamp(max=1) ** _YIELD


class _Roughness:
    """The prior's penalty. It works on maps (k, pixels) in float32, with the image's rows one after another."""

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


class _Factors(NamedTuple):
    momentum: float
    rate: float


def smooth(expand: Callable[[Tensor | None], Field], prior: Prior) -> Tensor:
    """The z (rows, columns, k) that balances each pixel's data against its neighbours, within the constraints.

    `expand` gives the field at some z, or at each pixel's own optimum. That alone would not do: a dark pixel that
    noise has pushed to a dark material and a low P seems surer than it is, and would outvote its neighbours.
    """
    field = expand(None)
    penalty = _Roughness(field, prior)
    z = _step(field, penalty)
    del field  # Two fields at once would double the memory.
    for _ in range(_EXPANSIONS - 1):
        z = _step(expand(z), penalty)
    return z


def _step(field: Field, penalty: _Roughness) -> Tensor:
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


def _unbounded_move(field: Field, penalty: _Roughness, stiffness: Tensor, gradient: Tensor) -> Tensor:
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

"""Each pixel's loss at given unknowns, with its gradient and its Gauss–Newton curvature, for any model.

The three come as one matrix (k + 1, k + 1, n): the products of the Jacobian's k rows and the residual with each other.
The pixels are on its last axis, so that an operation on one entry is a vector operation over all of them.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .problem import Fit, Problem

_TEMPORARIES = 8  # About so many spectra to a pixel are alive while a model's formula is evaluated.
MOST_PAIRED = 64  # The products of so many spectra with each other still fit the cache.
_NUDGE = 3e-8  # Near the root of float64's precision, a difference errs alike by rounding and by curvature.


def losses_at(problem: Problem, z: Tensor) -> Tensor:
    """The losses (n,) alone, at z (n, k) and in its type."""
    losses = z.new_empty(len(z))
    for rows, part in problem.tiles(_TEMPORARIES):
        part = part.to(z.dtype)
        fitted = part.model.fitted(part.E, z[rows, : z.shape[1] - part.direction_count])
        losses[rows] = part.weigh(_strayed(part, z[rows], fitted.sub_(part.X)).square_()).sum(1)
        if price := part.whole_price():
            losses[rows] += (price.strength * (z[rows] - price.centre).square()).sum(1)
    return losses


def full_gradient(problem: Problem, z: Tensor) -> Tensor:
    """(n, m): of half the loss by every abundance, less what they share. The model is post-nonlinear."""
    spectra = problem.model.lift(problem.E)
    x, slope, *_ = _curve_at(problem, spectra, z)
    gradient = problem.weigh(slope * _strayed(problem, z, x - problem.X)) @ spectra.T
    return gradient - (gradient * z[:, : problem.m]).sum(1, keepdim=True)


def fit_at(problem: Problem, z: Tensor) -> Fit:
    """With exact derivatives, at z (n, k)."""
    products = expand(problem, z).permute(2, 0, 1)
    return Fit(z, products[:, -1, -1].clone(), products[:, :-1, :-1].contiguous(), products[:, -1, :-1].contiguous())


def expand(problem: Problem, z: Tensor, steering: bool = False, roughly: bool = False) -> Tensor:
    """The products at z (n, k).

    `steering` drops from the derivatives what all the abundances share. No step that keeps their sum feels that part,
    and it would take digits from the rest. `roughly` allows derivatives that are good to 10⁻⁷, if that is quicker.
    """
    k = z.shape[1]
    if problem.model.traits.post_nonlinear and problem.E.dim() == 2 and problem.m <= MOST_PAIRED:
        products = _pair_up(problem, z, steering)
    else:
        tiles = problem.tiles(_TEMPORARIES // 2 * (k + 1))
        products = torch.cat([_multiply_out(part, z[run], steering, roughly) for run, part in tiles]).permute(1, 2, 0)

    if price := problem.whole_price():
        pull = price.strength * (z - price.centre)
        products.diagonal()[:, :k] += price.strength
        products[k, :k] += pull.T
        products[:k, k] += pull.T
        products[k, k] += (pull * (z - price.centre)).sum(1)
    return products


def _strayed(problem: Problem, z: Tensor, residual: Tensor) -> Tensor:
    """The model's residual, to which the extra directions are added in place."""
    if problem.directions is None:
        return residual
    shapes, scale = problem.directions
    return residual.addcmul_(z[:, -len(shapes) :] @ shapes, scale)


def _curve_at(problem: Problem, spectra: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    own = z[:, problem.m : z.shape[1] - problem.direction_count]
    return problem.model.curve(z[:, : problem.m] @ spectra, *own.unsqueeze(2).unbind(1))


def _pair_up(problem: Problem, z: Tensor, steering: bool) -> Tensor:
    """For a model that applies one curve to a blend. No Jacobian is stored.

    Each of its rows is a spectrum that all pixels share, times a factor of the pixel's own in each band. So the
    products of two groups of rows are one matrix product: of the shared spectra's pairs with the factors' product.
    """
    spectra = problem.model.lift(problem.E)
    ones = torch.ones_like(spectra[:1])
    shared = [spectra - spectra.mean(0) if steering else spectra, *[ones] * len(problem.model.unknowns)]
    if problem.directions is not None:
        shared.append(problem.directions.shapes)
    rows = torch.cat([*shared, ones])
    table = _pair_table((*map(len, shared), 1), z.device)
    pairs = (rows[table.first] * rows[table.second]).split(table.sizes)

    tiles = []
    for run, part in problem.tiles(_TEMPORARIES * z.element_size() // 8):
        x, *factors = _curve_at(part, spectra, z[run])
        if part.directions is not None:
            factors.append(part.directions.scale.expand_as(x))
        factors.append(_strayed(part, z[run], x.sub_(part.X)))
        weighted = [part.weigh(factor) for factor in factors]
        groups = itertools.combinations_with_replacement(range(len(factors)), 2)
        tiles.append(
            torch.cat([pair @ (weighted[i] * factors[j]).T for pair, (i, j) in zip(pairs, groups, strict=True)])
        )
    return torch.cat(tiles, 1).index_select(0, table.place).view(len(rows), len(rows), len(z))


class _PairTable(NamedTuple):
    """The entries of a symmetric matrix's upper triangle, by the pairs of the groups that its rows are in."""

    first: Tensor  # each entry's row
    second: Tensor  # and its column
    sizes: list[int]  # how many entries each pair of groups has
    place: Tensor  # which entry stands at each place of the whole matrix


@lru_cache
def _pair_table(groups: tuple[int, ...], device: torch.device) -> _PairTable:
    spans = [range(end - size, end) for size, end in zip(groups, itertools.accumulate(groups), strict=True)]
    blocks = [
        [(u, v) for u in rows for v in columns if u <= v]
        for rows, columns in itertools.combinations_with_replacement(spans, 2)
    ]
    numbers = {entry: number for number, entry in enumerate(itertools.chain(*blocks))}
    place = [numbers[min(u, v), max(u, v)] for u, v in itertools.product(range(sum(groups)), repeat=2)]
    first, second = torch.tensor(list(numbers), device=device).T
    return _PairTable(first, second, [len(block) for block in blocks], torch.tensor(place, device=device))


def _multiply_out(problem: Problem, z: Tensor, steering: bool, roughly: bool) -> Tensor:
    """(n, k + 1, k + 1), from each pixel's whole Jacobian."""
    m = problem.m
    of_model = z[:, : z.shape[1] - problem.direction_count]
    x, J = _differences(problem, of_model) if roughly else problem.model.jacobian(problem.E, of_model)
    rows = [J]
    if problem.directions is not None:
        rows.append(problem.directions.shapes * problem.directions.scale.expand_as(x).unsqueeze(1))
    J = torch.cat([*rows, _strayed(problem, z, x - problem.X).unsqueeze(1)], 1)
    if steering:
        J[:, :m] -= z[:, None, :m] @ J[:, :m]
    return (J if problem.weights is None else J * problem.weights.unsqueeze(1)) @ J.mT


def _differences(problem: Problem, z: Tensor) -> tuple[Tensor, Tensor]:
    """As `Physics.jacobian`, in a fraction of autograd's time. Each unknown is nudged away from its nearer bound."""
    model, E = problem.model, problem.E
    lower, upper = model.bounds(problem.m).to(z)
    nudges = _NUDGE * (1 + z.abs()) * torch.where(upper - z < z - lower, -1, 1)
    points = z.unsqueeze(1) + pad(torch.diag_embed(nudges), (0, 0, 0, 1))  # The last is z itself.
    spectra = model.spectra(E, points.flatten(0, 1)) if E.dim() == 2 else model.spectra(E.unsqueeze(1), points)
    if spectra.dtype != torch.float64:  # Differences need all of its digits.
        return model.jacobian(E, z)
    nudged, x = spectra.reshape(*points.shape[:2], -1).tensor_split([-1], 1)
    return x.squeeze(1), (nudged - x).div_(nudges.unsqueeze(2))

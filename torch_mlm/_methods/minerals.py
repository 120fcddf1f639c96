"""Which of a library's minerals account for the way in which a scene's absorption features vary.

Only the variation is used, so a pattern that all the pixels share, such as what the atmosphere's correction has left,
cannot be taken for a mineral.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.geometry import unit_length
from .._models.continuum import brightness_of, continuum_basis, features_of, shows_features

FEWEST_PIXELS = 30  # With fewer, what they share may as well be their minerals, and nothing is taken off.
MOST_MINERALS = 12
LARGE_LIBRARY = 100  # So many spectra hold something that fits any shape. Fewer were chosen for the scene.
_ABOVE_NOISE = 1.1  # A mineral must account for so many times the most that noise has in any direction.
_STANDS_OUT = 1.5  # Its support must also be so many times the strongest variation that no mineral explains.
_WIDEST_SPREAD = 0.3  # The deviation of an abundance from 0 to 1. A faint spectrum that needs more is not the cause.
_ADDS_MUCH = 0.85  # This share of what the best spectrum would add.
_ABSENT = 0.02  # Each mineral is taken to be absent from at least this share of the pixels,
_NOISE_DEVIATIONS = 2.0  # where noise alone puts it so many deviations below zero.
_QUIETEST = 1e-4  # Of the whole variation. No library matches a scene more closely, however little noise it has.
_TINY = 1e-12

MINERAL_RANGE = (2000, 2460)  # nm. Minerals differ most here, and water vapour does not hide them.
_FAINT = 4.0  # Features that are so many times a pixel's noise count half. What is fainter may be anything.


class Variation(NamedTuple):
    """Of a sample's features."""

    covariance: Tensor  # (bands, bands)
    noise: float  # its variance in a direction that holds no mineral
    dimensions: int  # that the continuum leaves
    edge: float  # the most that noise alone has in any direction

    @classmethod
    def of(cls, X: Tensor, basis: Tensor) -> "Variation":
        n, bands = X.shape
        free = bands - len(basis)
        features = features_of(X / usual_pattern(X, basis), basis)
        # A dark pixel's features are mostly noise, so each counts by its brightness, up to the usual one.
        weighted = features * (brightness_of(X) / brightness_of(X).median()).clamp(max=1)
        covariance = weighted.T @ weighted / n
        noise = float(torch.linalg.eigvalsh(covariance)[-min(free, n) :].median()) if n >= FEWEST_PIXELS else 0.0
        noise = max(noise, _QUIETEST * float(covariance.trace()), _TINY)
        return cls(covariance, noise, free, noise * (1 + (free / n) ** 0.5) ** 2)


def usual_pattern(X: Tensor, basis: Tensor) -> Tensor:
    """(bands,): the factor by which the mean pixel differs from its continuum."""
    if len(X) < FEWEST_PIXELS:
        return torch.ones_like(X[0])
    mean = X.mean(0)
    return (mean / (mean @ basis.T @ basis).clamp(min=_TINY)).clamp(min=0.1)


class Support(NamedTuple):
    each: Tensor  # (library,): the variance that the pixels can owe to each spectrum
    strongest: float  # the pixels' variance in the direction where it is largest


def support_beside(rows: list[int], library: Tensor, variation: Variation) -> Support:
    """Of each of the library's features, where these rows' have been taken out of it and of the pixels.

    It is Capon's estimate: the most variance that can lie along a spectrum, given the variance in every direction. So a
    spectrum that has even one feature which the pixels lack gets next to none.
    """
    span = torch.linalg.qr(library[rows].T).Q
    beside = torch.eye(library.shape[1]).to(library) - span @ span.T
    variances, directions = torch.linalg.eigh(beside @ variation.covariance @ beside)
    squares = (library @ beside @ directions).square()
    sizes = squares.sum(1)
    supported = sizes / (squares / variances.clamp(min=variation.noise)).sum(1).clamp(min=_TINY)
    is_possible = supported - variation.noise <= _WIDEST_SPREAD**2 * sizes
    is_possible[rows] = False
    return Support(supported * is_possible, float(variances[-1]))


class ChosenMineral(NamedTuple):
    row: int
    support: float  # over the noise's variance


class Minerals(NamedTuple):
    chosen: list[ChosenMineral]
    are_clear: bool  # whether each stands out from the variation that they leave


def choose_minerals(library: Tensor, variation: Variation, wanted: int | None = None) -> Minerals:
    """`wanted` rows of the library's features, or as many as stand out. The best supported comes first.

    A large library has something for any pattern. So the list is cut after the last place at which every mineral so far
    has more support than anything that they leave unexplained. A mineral owns no more than was unexplained before it.
    """
    chosen, left = _in_order(library, variation, wanted)
    supports = map(min, (choice.support * variation.noise for choice in chosen), [math.inf, *left])
    weakest = itertools.accumulate(supports, min)
    margins = [support / strongest for support, strongest in zip(weakest, left, strict=True)]
    clear = [count for count, margin in enumerate(margins, 1) if margin >= _STANDS_OUT]
    if wanted or not chosen:
        return Minerals(chosen, len(chosen) in clear)
    return Minerals(chosen[: max(clear, default=margins.index(max(margins)) + 1)], bool(clear))


def _in_order(library: Tensor, variation: Variation, wanted: int | None) -> tuple[list[ChosenMineral], list[float]]:
    """The spectra one by one, and the strongest variation that is left after each.

    Of those that add much to the ones before, the next is the one with the most support of its own.
    """
    added = own = support_beside([], library, variation).each
    chosen: list[ChosenMineral] = []
    left = []
    rows: list[int] = []
    while len(rows) < min(wanted or MOST_MINERALS, len(library), variation.dimensions - 1):
        if wanted is None and added.max() <= _ABOVE_NOISE * variation.edge:
            break
        adds_much = added - variation.noise >= _ADDS_MUCH * (added.max() - variation.noise)
        ranking = (own * adds_much + added * _TINY).argsort(descending=True, stable=True).tolist()
        best = next(row for row in ranking if row not in rows)
        chosen.append(ChosenMineral(best, float(own[best]) / variation.noise))
        rows.append(best)
        added, strongest = support_beside(rows, library, variation)
        left.append(max(strongest, variation.noise))
    return chosen, left


def shared_pattern(X: Tensor, minerals: Tensor, basis: Tensor, noise: float) -> Tensor:
    """(bands,): the factor that all the pixels share, beside these minerals' features (m, bands).

    It is the usual pattern without the minerals' mean. That mean is the least which keeps them from being negative.
    """
    usual = usual_pattern(X, basis)
    if len(X) < FEWEST_PIXELS or not len(minerals):
        return usual
    to_abundances = torch.linalg.pinv(minerals)
    lowest = (features_of(X / usual, basis) @ to_abundances).quantile(_ABSENT, dim=0)
    means = (-lowest - _NOISE_DEVIATIONS * noise**0.5 * to_abundances.norm(dim=0)).clamp(min=0)
    return usual / (1 + means @ minerals).clamp(min=0.1)


def minerals_of(names: list[str]) -> list[str]:
    """Each name without its sample's code, which begins with the first word that has a digit or several capitals.

    USGS writes the spaces in a name as underscores.
    """
    mark = r"(?:\d|[A-Z]{2})"
    before_code = rf"[ _]+(?=[^ _]*{mark})"
    before_place = r" +(?=[A-Z]\S*#)"  # A code may begin with where it was found: "Topaz Harris_Park_#17".
    stems = [re.split(f"{before_code}|{before_place}", name)[0].replace("_", " ") for name in names]
    return stems if len(set(stems)) > 1 else names


def feature_scores(X: Tensor, E: Tensor, library: np.ndarray, wavelengths: np.ndarray | None) -> np.ndarray | None:
    """(m, library), up to 1, for spectra E that were learned from the pixels X. None if no minerals stand out there."""
    if wavelengths is None:
        return None
    bands = (wavelengths >= MINERAL_RANGE[0]) & (wavelengths <= MINERAL_RANGE[1])
    bands &= np.isfinite(library).mean(0) > 0.5
    if not shows_features(wavelengths[bands]):
        return None
    basis = continuum_basis(wavelengths[bands])
    X = X[:, torch.from_numpy(bands)].double()
    known = features_of(torch.from_numpy(library[:, bands]), basis).nan_to_num(0)
    variation = Variation.of(X, basis)
    chosen, are_clear = choose_minerals(known, variation)
    if not are_clear:
        return None

    shared = shared_pattern(X, known[[choice.row for choice in chosen]], basis, variation.noise)
    own = features_of(E[:, torch.from_numpy(bands)] / shared, basis)
    strength = own.square().sum(1, keepdim=True)
    return (unit_length(own) @ unit_length(known).T * strength / (strength + _FAINT**2 * variation.noise)).numpy()

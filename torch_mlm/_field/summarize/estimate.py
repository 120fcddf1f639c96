"""An area's mean fractions from a map and a random sample of plots: the regression estimator of survey sampling.

The estimate is the plots' mean, moved along the line of measured on mapped fractions to the map's mean over the whole
area. The plots remove the map's bias, and the map removes much of the plots' sampling error. Plots that were drawn
within each of the map's classes are weighed by the areas of those strata instead.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import stats

LEAST_SITES = 5  # With fewer, a line and the scatter about it cannot both be estimated.
# The line is drawn towards a slope of 1, as if by this sum of squares of mapped fractions. It matters only for a rare
# class that the plots hardly met: there the map is believed, and a line through noise is not.
SLOPE_PRIOR = 0.2
_SUMS_TO_ONE = 0.02
_LEAST_VARIANCE = 1e-18  # Keeps a perfect map from dividing by zero.

PURITIES = (0.6, 0.85)  # They sort the ground of each stratum by the fraction of its class: mixed, mostly, or pure.
_RARE_BY_CHANCE = 0.001  # It takes a finding this rare for a warning,
_BEYOND_CHANCE = 0.0001  # and this for another estimate, or none.
_PURE = 0.9  # Plots that hold this much of one class, on average, are points of known class.
_FEWEST_IN_A_CLASS = 10  # Smaller numbers are often equal by chance.
_NOTABLE = 0.1  # The tests are unreliable for a rare class, and a smaller difference of shares does little harm.
_UNLIKE_THE_MAP = 0.2  # Equal numbers of plots are no accident where the map's shares are this far from equal.
_UNSEEN = 5  # Points that have so many times the map's share of a class were more likely sought than met by chance.
_ROUND_NUMBER = 5  # People draw a multiple of this in each class.
_AGREEING = 0.95  # Where the map has this share of the points right, its classes and the ground's are the same strata.
_SLIGHT_STRATUM = 0.01  # One with a smaller share of the area needs no plots.


class Design(Enum):
    """How the plots were placed, as far as they show it."""

    AT_RANDOM = "at random"
    BY_THE_MAP = "so many in each of the map's classes"
    BY_THE_GROUND = "so many of each class that was found"
    BY_EYE = "unlike the scene in some other way"


class AreaPlots(NamedTuple):
    """The plots in one area."""

    measured: np.ndarray  # (plots, names), NaN where one was not measured
    mapped: np.ndarray  # (plots, names)
    sites: np.ndarray  # (plots,) numbers. Plots of one site are not independent.
    pixels: np.ndarray  # (plots,): how many pixels each has measured
    sorts: np.ndarray  # (plots, names, purities): the share of each plot's pixels by stratum and by purity

    def where(self, kept: np.ndarray) -> "AreaPlots":
        return AreaPlots(*(array[kept] for array in self))

    def of(self, column: int) -> "AreaPlots":
        """The plots at which one name was measured, with that name's column alone."""
        known = self.where(np.isfinite(self.measured[:, column]))
        return known._replace(measured=known.measured[:, column], mapped=known.mapped[:, column])

    @property
    def strata(self) -> np.ndarray:
        """(plots,): the number of the name that the map has most of."""
        return self.sorts.sum(2).argmax(1)

    def suffice(self, strata: np.ndarray | None) -> bool:
        """Whether they give a variance, if need be in each of the `strata` with these shares of the area."""
        if self.site_count < LEAST_SITES or strata is None:
            return self.site_count >= LEAST_SITES
        own = self.strata
        return all(len(np.unique(self.sites[own == k])) > 1 for k in np.flatnonzero(strata > _SLIGHT_STRATUM))

    @property
    def site_count(self) -> int:
        return len(np.unique(self.sites))


class Bounded(NamedTuple):
    """Arrays (names,). The bounds are NaN where there is no interval."""

    fraction: np.ndarray
    low: np.ndarray
    high: np.ndarray
    plots: np.ndarray  # how many lie behind each interval

    @classmethod
    def unbounded(cls, fraction: np.ndarray) -> "Bounded":
        return cls(
            fraction, np.full(len(fraction), np.nan), np.full(len(fraction), np.nan), np.zeros(len(fraction), int)
        )


def estimate_area(
    mapped: np.ndarray, pixels: float, sample: AreaPlots, wider: AreaPlots, confidence: float, strata: np.ndarray | None
) -> Bounded:
    """For an area of so many `pixels`, whose mean fractions on the map are `mapped`.

    Where its own `sample` is too small, the `wider` one corrects it, and there is no interval. `strata` are the shares
    of the area that each name dominates, if the plots were drawn within those.
    """
    fraction = mapped.copy()
    variance = np.full(len(mapped), np.nan)
    least_size = np.zeros(len(mapped))
    own = [sample.of(column) for column in range(len(mapped))]
    for column, plots in enumerate(own):
        if not plots.suffice(strata):
            plots = wider.of(column)
        if plots.suffice(strata) and strata is None:
            fraction[column], variance[column] = regress(plots.mapped, plots.measured, plots.sites, mapped[column])
            least_size[column] = plots.site_count
        elif plots.suffice(strata) and strata is not None:
            fraction[column], variance[column], least_size[column] = _by_strata(plots, strata)
    found = Bounded.unbounded(_balanced(fraction, variance, wider.measured))

    for column, plots in enumerate(own):
        if plots.suffice(strata):
            unsampled = max(1 - plots.pixels.sum() / pixels, _LEAST_VARIANCE)  # The finite population correction.
            share = found.fraction[column]
            size = max(share * (1 - share) / variance[column], least_size[column]) / unsampled
            found.low[column], found.high[column] = _wilson(share, size, plots.site_count, confidence)
            found.plots[column] = len(plots.sites)
    return found


def _by_strata(plots: AreaPlots, shares: np.ndarray) -> tuple[float, float, float]:
    """The estimate, its variance, and the size of a plain random sample that is as good if the strata tell nothing."""
    strata = plots.strata
    sampled = np.unique(strata)
    weights = shares[sampled] / shares[sampled].sum()
    by_site = [_site_means(plots.measured[strata == k], plots.sites[strata == k]) for k in sampled]
    counts = np.array([len(own) for own in by_site])
    # A stratum whose plots all agree may still hide another class. So each has one more plot that is as varied as any.
    spreads = np.array([own.var() for own in by_site]) + plots.measured.var() / counts
    variance = max(float(weights**2 @ (spreads / counts)), _LEAST_VARIANCE)
    return float(weights @ [own.mean() for own in by_site]), variance, 1 / float(weights**2 @ (1 / counts))


def _site_means(values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    site = np.unique(sites, return_inverse=True)[1]
    totals = np.zeros((site.max() + 1, *values.shape[1:]))
    np.add.at(totals, site, values)
    return (totals.T / np.bincount(site)).T


def regress(x: np.ndarray, y: np.ndarray, sites: np.ndarray, mapped_mean: float) -> tuple[float, float]:
    """From mapped x and measured y: the estimate, and its variance by the jackknife that leaves out each site."""
    site = np.unique(sites, return_inverse=True)[1]
    by_site = np.stack([np.bincount(site, term) for term in (np.ones_like(x), x, y, x * x, x * y)])
    prior = SLOPE_PRIOR * len(x) / by_site.shape[1]  # It is weighed against sites, however many plots each has.

    def from_sums(sums: np.ndarray) -> np.ndarray:
        count, sum_x, sum_y, sum_xx, sum_xy = sums
        covariation = sum_xy - sum_x * sum_y / count
        variation = sum_xx - sum_x * sum_x / count
        slope = np.maximum((covariation + prior) / (variation + prior), 0)
        return sum_y / count + slope * (mapped_mean - sum_x / count)

    total = by_site.sum(1, keepdims=True)
    left_out = from_sums(total - by_site)
    return from_sums(total).item(), max((len(left_out) - 1) * left_out.var(), _LEAST_VARIANCE)


def _balanced(fraction: np.ndarray, variance: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each name is estimated alone, and this makes the estimates agree. `variance` is NaN where there is none."""
    corrected = np.isfinite(variance)
    if not corrected.any():
        return fraction
    fraction = fraction.clip(0, 1)
    remainder = 1 - fraction[corrected].sum()
    if np.median(np.abs(np.nansum(measured[:, corrected], 1) - 1)) < _SUMS_TO_ONE:
        # The plots account for all cover, so the estimates must too. The least certain give way most.
        fraction = np.where(corrected, fraction + remainder * variance / variance[corrected].sum(), 0).clip(0)
        return fraction / fraction.sum()
    others = fraction[~corrected].sum()
    if others > 0:  # The names that were not measured share what is left, as the map has them.
        fraction[~corrected] *= max(remainder, 0) / others
    return fraction


def _wilson(fraction: float, size: float, sites: int, confidence: float) -> tuple[float, float]:
    """Wilson's interval at the effective sample size. Unlike ± t s, it reaches further towards a half.

    That is where the truth lies when plots have missed a rare class. No sample is worse than one that only
    says yes or no at each site, which sets the least `size`.
    """
    pull = stats.t.ppf((1 + confidence) / 2, sites - 2) ** 2 / size
    centre = (fraction + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * fraction * (1 - fraction) + pull**2 / 4) / (1 + pull)
    return float(np.clip(centre - reach, 0, fraction)), float(np.clip(centre + reach, fraction, 1))


def design_of(plots: AreaPlots, mapped: np.ndarray, sorts: np.ndarray, have_strata: bool) -> Design:
    """For a scene with these mean fractions, and these shares (names, purities) of each sort of ground."""
    if plots.site_count < LEAST_SITES:
        return Design.AT_RANDOM
    shares = sorts.sum(1)
    measured = np.nan_to_num(plots.measured)
    are_points = (np.abs(measured.sum(1) - 1) < _SUMS_TO_ONE).all() and measured.max(1).mean() >= _PURE
    on_map = np.bincount(plots.strata, minlength=len(shares))
    on_ground = np.bincount(measured.argmax(1), minlength=len(shares))

    def are_equal(counts: np.ndarray) -> bool:
        drawn = counts[counts > 0]
        is_even = len(drawn) > 1 and drawn.min() == drawn.max() >= _FEWEST_IN_A_CLASS
        return bool(is_even and np.abs(counts / counts.sum() - shares).max() > _UNLIKE_THE_MAP)

    by_site = _site_means(plots.sorts, plots.sites)
    are_chosen = _are_unlike(by_site, sorts) or _are_unlike(by_site.sum(2), shares) or are_equal(on_map)
    if are_points:
        are_sought = _are_unlike(_site_means(measured, plots.sites), _UNSEEN * mapped, above=True)
        are_chosen = are_chosen or are_sought or are_equal(on_ground)
    if not (have_strata or are_chosen):
        is_unlike = any(_mean_is_unlike(plots.of(k), mean) for k, mean in enumerate(mapped))
        return Design.BY_EYE if is_unlike else Design.AT_RANDOM

    is_agreed = are_points and np.mean(plots.strata == measured.argmax(1)) >= _AGREEING
    follow_the_map = have_strata or is_agreed or are_equal(on_map) or not (on_map % _ROUND_NUMBER).any()
    within_strata = sorts * (by_site.sum(2).mean(0) / shares.clip(_LEAST_VARIANCE))[:, None]
    if follow_the_map and plots.suffice(shares) and not _are_unlike(by_site, within_strata):
        return Design.BY_THE_MAP
    return Design.BY_THE_GROUND if are_points else Design.BY_EYE


def _are_unlike(by_site: np.ndarray, expected: np.ndarray, above: bool = False) -> bool:
    """Whether the sites have far more of some sort of ground than chance would give them, or unless `above`, less."""
    count = len(by_site)
    found = by_site.sum(0)
    expected = expected.clip(0, 1)
    chance = stats.binom.sf(np.floor(found) - 1, count, expected)
    if not above:
        chance = np.minimum(chance, stats.binom.cdf(np.ceil(found), count, expected))
    return bool(((chance < _BEYOND_CHANCE / expected.size) & (np.abs(found / count - expected) > _NOTABLE)).any())


def _mean_is_unlike(plots: AreaPlots, mapped_mean: float) -> bool:
    """Whether the map is so different at these plots from its mean that they cannot have been placed at random."""
    if plots.site_count < LEAST_SITES:
        return False
    means = _site_means(plots.mapped, plots.sites)
    gap = abs(means.mean() - mapped_mean)
    return bool(gap > max(_NOTABLE, stats.t.isf(_RARE_BY_CHANCE / 2, len(means) - 1) * stats.sem(means)))


def sorts_of(fractions: np.ndarray) -> np.ndarray:
    """(pixels,): the number of each one's stratum and purity, as `AreaPlots.sorts` counts them flat. NaN gives 0."""
    fractions = np.nan_to_num(fractions)
    return fractions.argmax(1) * (len(PURITIES) + 1) + np.searchsorted(PURITIES, fractions.max(1))

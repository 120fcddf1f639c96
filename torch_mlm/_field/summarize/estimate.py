"""An area's mean fractions from a map and a random sample of plots: the regression estimator of survey sampling.

The estimate is the plots' mean, moved along the line of measured on mapped fractions to the map's mean over the whole
area. The plots remove the map's bias, and the map removes much of the plots' sampling error.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

LEAST_SITES = 5  # With fewer, a line and the scatter about it cannot both be estimated.
# The line is drawn towards a slope of 1, as if by this sum of squares of mapped fractions. It matters only for a rare
# class that the plots hardly met: there the map is believed, and a line through noise is not.
_SLOPE_PRIOR = 0.2
_SUMS_TO_ONE = 0.02
_LEAST_VARIANCE = 1e-18  # Keeps a perfect map from dividing by zero.


class Paired(NamedTuple):
    """The plots in one area."""

    measured: np.ndarray  # (plots, names), NaN where one was not measured
    mapped: np.ndarray  # (plots, names)
    sites: np.ndarray  # (plots,) numbers. Plots of one site are not independent.
    pixels: np.ndarray  # (plots,): how many pixels each has measured

    def where(self, kept: np.ndarray) -> "Paired":
        return Paired(*(array[kept] for array in self))

    def of(self, column: int) -> "Paired":
        """The plots at which one name was measured, with that name's column alone."""
        known = self.where(np.isfinite(self.measured[:, column]))
        return known._replace(measured=known.measured[:, column], mapped=known.mapped[:, column])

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


def estimate_area(mapped: np.ndarray, pixels: float, sample: Paired, wider: Paired, confidence: float) -> Bounded:
    """For an area of so many `pixels`, whose mean fractions on the map are `mapped`.

    Where its own `sample` is too small, the line of the `wider` one corrects it, and there is no interval.
    """
    fraction = mapped.copy()
    variance = np.full(len(mapped), np.nan)
    own = [sample.of(column) for column in range(len(mapped))]
    for column, plots in enumerate(own):
        if plots.site_count < LEAST_SITES:
            plots = wider.of(column)
        if plots.site_count >= LEAST_SITES:
            fraction[column], variance[column] = _regress(plots, mapped[column])
    found = Bounded.unbounded(_balanced(fraction, variance, wider.measured))

    for column, plots in enumerate(own):
        if plots.site_count >= LEAST_SITES:
            unsampled = max(1 - plots.pixels.sum() / pixels, _LEAST_VARIANCE)  # The finite population correction.
            bounds = _wilson(found.fraction[column], variance[column], plots.site_count, unsampled, confidence)
            found.low[column], found.high[column] = bounds
            found.plots[column] = len(plots.sites)
    return found


def _regress(plots: Paired, mapped_mean: float) -> tuple[float, float]:
    """The estimate, and its variance by the jackknife that leaves out one site at a time."""
    x, y = plots.mapped, plots.measured
    site = np.unique(plots.sites, return_inverse=True)[1]
    by_site = np.stack([np.bincount(site, term) for term in (np.ones_like(x), x, y, x * x, x * y)])
    prior = _SLOPE_PRIOR * len(x) / by_site.shape[1]  # It is weighed against sites, however many plots each has.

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


def _wilson(fraction: float, variance: float, sites: int, unsampled: float, confidence: float) -> tuple[float, float]:
    """Wilson's interval at the effective sample size. Unlike ± t s, it reaches further towards a half.

    That is where the truth lies when plots have missed a rare class. No sample is worse than one that only
    says yes or no at each site, which sets the least size.
    """
    size = max(fraction * (1 - fraction) / variance, sites) / unsampled
    pull = stats.t.ppf((1 + confidence) / 2, sites - 2) ** 2 / size
    centre = (fraction + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * fraction * (1 - fraction) + pull**2 / 4) / (1 + pull)
    return float(np.clip(centre - reach, 0, fraction)), float(np.clip(centre + reach, fraction, 1))


def is_unlike(plots: Paired, mapped_mean: float) -> bool:
    """Whether the map is so different at these plots from its mean that they cannot have been placed at random."""
    rare_by_chance = 0.001
    notable = 0.1  # The test is unreliable for a rare class, and a small difference does little harm.
    if plots.site_count < LEAST_SITES:
        return False
    site = np.unique(plots.sites, return_inverse=True)[1]
    means = np.bincount(site, plots.mapped) / np.bincount(site)
    gap = abs(means.mean() - mapped_mean)
    return bool(gap > max(notable, stats.t.isf(rare_by_chance / 2, len(means) - 1) * stats.sem(means)))

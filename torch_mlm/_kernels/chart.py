"""The coordinates w in which a pixel's steps are taken.

A pixel's unknowns are z = (a, p), or (a, p, s) with an illumination factor. A model without P has p bound to zero. In z
the loss of a dark pixel is a curved valley. In w = ((1 − p) a, p) the model is nearly linear, and the variables again
sum to one: they are the shares of the light that escape from each material, and that bounce. With illumination, the
share that is missing joins them: w = ((1 − p) σ a, p, (1 − p) (1 − σ)), for σ = s / _BRIGHTEST.
"""

from typing import NamedTuple

import numpy as np

from .compile import helper

# The upper bound of s, as in `_models/illuminated.py`. It is not imported, since the cache watches only this folder.
_BRIGHTEST = 2.0


class ChainRule(NamedTuple):
    """Derivatives by w, as weighted sums of those by an abundance, by the blend's scale, by p and by s.

    The derivative by p enters its own with a weight of one.
    """

    own: float  # An abundance's weight in its own derivative.
    blend: float  # The weight of the blend's scale in every abundance's.
    light_in_abundance: float
    light_in_p: float
    light_in_last: float


BY_Z = ChainRule(own=1.0, blend=0.0, light_in_abundance=0.0, light_in_p=0.0, light_in_last=1.0)  # It changes nothing.


@helper
def is_lit(z: np.ndarray, m: int) -> bool:
    """Whether the unknowns end in an illumination factor."""
    return len(z) > m + 1


@helper
def escaping_share(w: np.ndarray, m: int) -> float:
    """The share of the light that escapes from any material."""
    share = 0.0
    for u in range(m):
        share += w[u]
    return share


@helper
def to_chart(z: np.ndarray, m: int, w: np.ndarray) -> None:
    p = z[m]
    lit_share = z[m + 1] / _BRIGHTEST if is_lit(z, m) else 1.0
    for u in range(m):
        w[u] = (1 - p) * (lit_share * z[u])
    w[m] = p
    if is_lit(z, m):
        w[m + 1] = (1 - p) * (1 - lit_share)


@helper
def from_chart(w: np.ndarray, m: int, z: np.ndarray) -> None:
    escaping = escaping_share(w, m)
    for u in range(m):
        z[u] = w[u] / escaping
    z[m] = w[m]
    if is_lit(z, m):
        z[m + 1] = _BRIGHTEST * escaping / (escaping + w[m + 1])


@helper
def chain_rule(z: np.ndarray, w: np.ndarray, m: int) -> ChainRule:
    """At the point that z and w both describe."""
    escaping = escaping_share(w, m)
    light = 1 / (1 - z[m]) if is_lit(z, m) else 0.0
    return ChainRule(
        own=1 / escaping,
        blend=-1 / escaping,
        light_in_abundance=_BRIGHTEST * light,
        light_in_p=z[-1] * light,
        light_in_last=0.0,
    )

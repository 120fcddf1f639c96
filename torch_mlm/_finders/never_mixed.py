"""A material that is never mixed, whose brightness the mixtures cannot tell.

A brighter spectrum with more scattering looks nearly like a darker one with less. Only mixtures tell the two apart.
"""

from torch import Tensor

from .._models import MULTILINEAR
from .._models.multilinear import bounce
from .._solve.noise import Noise
from .affine_fit import AffineFit, as_start, project
from .cloud import Cloud
from .marquardt import refined

_LEAST = 0.02  # The quantile of P that stands for the least, clear of the noise.

_PRECISE = 0.05  # The error of an abundance below which a pixel counts as evidence.
_FEWEST_PRECISE = 100  # With fewer such pixels, nothing can be told.
_SURE = 6.0  # A pixel holds a material if its abundance is so many deviations above zero.
_RARE = 0.02  # A rare material is in under this share of the pixels, and any abundance above it counts.
_COMMON_ABUNDANCE = 0.25  # For a common material, only an abundance above this counts,
_UNMIXED_ABUNDANCE = 0.55  # and it is mixed unless nine in ten of those are above this.
_OWN_PIXELS = 500  # Enough to fit one spectrum to.
_FITTING = 0.8  # The share of its pixels that a material must fit alone, with under twice the typical loss.


def fit_never_mixed(X: Tensor, E: Tensor, cloud: Cloud, affine: AffineFit, noise: Noise) -> Tensor:
    """A material that is never mixed has no brightness of its own, and its vertex can lie far beyond its pixels. It is
    fitted to those pixels alone, and gets the brightness of the brightest. `cloud` is in the coordinates of E."""
    thresholds = {k: least for k in range(len(E)) if (least := _least_abundance(cloud, k)) is not None}
    if not thresholds:
        return E
    everywhere = Cloud.of(project(X, E, MULTILINEAR), noise)  # The brightest may have passed for outliers.
    E = E.clone()
    for k, least in thresholds.items():
        own = X[_holds(everywhere, k, least)][:_OWN_PIXELS]
        spectrum = _fit_alone(own, float(affine.fit.loss.median()))
        if spectrum is not None:
            E[k] = spectrum
    return E


def _holds(cloud: Cloud, k: int, least: float) -> Tensor:
    deviation = cloud.deviations[:, k]
    return (deviation < _PRECISE) & (cloud.mean[:, k] > (_SURE * deviation).clamp(min=least))


def _least_abundance(cloud: Cloud, k: int) -> float | None:
    """The abundance from which a pixel belongs to material k, or None if that material is plainly mixed."""
    precise = cloud.mean[cloud.deviations[:, k] < _PRECISE, k]
    if len(precise) < _FEWEST_PRECISE:
        return None
    if (precise > _RARE).sum() < _RARE * len(precise):
        return _RARE
    held = cloud.mean[_holds(cloud, k, _COMMON_ABUNDANCE), k]
    if len(held) and held.quantile(0.1) >= _UNMIXED_ABUNDANCE:
        return _COMMON_ABUNDANCE
    return None


def _fit_alone(own: Tensor, typical_loss: float) -> Tensor | None:
    """The one spectrum that scatters into all these pixels, if there is one."""
    if len(own) == 0:
        return None
    bright = own[own.norm(dim=1).argsort()[[9 * len(own) // 10]]]
    alone = refined(project(own, as_start(bright), MULTILINEAR), 0, 10, 1e-3)
    alone = refined(alone.without_outliers(), 0, 10, 1e-3)
    if (alone.fit.loss < 2 * typical_loss).sum() < _FITTING * len(own):
        return None
    return bounce(alone.E[0].clamp(0, 1), alone.without_outliers().fit.z[:, 1].quantile(_LEAST))

"""The blind search's simplex stage: from a hull to the endmembers at the corners of its pixels."""

import torch
from torch import Tensor

from .._math.scores import largest_angle
from .._math.subspace import pick_extremes
from .._models.multilinear import MULTILINEAR, bounce
from .hull import Hull, project, refine
from .screening import Screened
from .simplex import Cloud, Simplex, anneal, climb, gaussian_likelihood
from .stages import Finding, Stages, Step, disagreement, hull_steps

_SPARSE_GAIN = 0.1  # The log-likelihood per pixel that absent materials must gain, to be believed.
_OUTLIERS = 1e-5


def cloud_of(hull: Hull) -> Cloud:
    m = len(hull.E)
    return Cloud(hull.fit.z[:, :m], hull.covariance()[:, :m, :m] * max(hull.variance, _floor(hull)))


def enclose(
    data: Screened, hull: Hull, held: int, generator: torch.Generator, tol: float
) -> Stages[tuple[Finding, float]]:
    """The likeliest simplex, and how much likelier it is than a cloud without edges."""
    m = len(hull.E)
    eye, cloud, loss = torch.eye(m).to(hull.E), cloud_of(hull), float(hull.fit.loss.mean())
    precise = cloud.covariance.diagonal(dim1=1, dim2=2).sum(1)
    points = cloud.mean[precise <= precise.quantile(0.98)]
    tried = []
    for spike in (0.0, 0.3, 0.0):
        corners = torch.cat([eye[:held], points[pick_extremes(points, m - held, generator, eye[:held])]])
        start = Simplex(torch.linalg.pinv(corners) if _spans(corners) else eye, eye.new_full((m,), spike))
        tried.append(anneal(cloud, start, held, (0.1, 0.03) if spike else (0.3, 0.1, 0.03)))
        best = max(tried, key=lambda s: s.likelihood - _SPARSE_GAIN * bool(s.spikes.any()))
        E = _vertices(best, hull.E, held)
        yield Step("simplex", E, loss)
    rivals = [
        _vertices(s, hull.E, held) for s in tried if not (s.spikes.any() or s.likelihood < best.likelihood - 0.02)
    ]
    warnings = disagreement(max(largest_angle(R, E) for R in [E, *rivals]), 3.0)

    hull = _without_outliers(project(data.X, E, hull.model))
    hull = yield from hull_steps(hull, refine(hull, held, 8, tol, 1e-6))
    cloud = cloud_of(hull)
    start = Simplex(eye, best.spikes)
    best = climb(cloud, anneal(cloud.rows(slice(1000 * m)), start, held, (0.03, 0.01)), held, 0.3 * tol, _OUTLIERS)
    if _abandons(cloud, best):
        best = climb(cloud, start, held, tol, _OUTLIERS, steps=0)
    E, loss = _vertices(best, hull.E, held), float(hull.fit.loss.mean())
    vaguest = float(cloud.moved(best.Q).covariance.diagonal(dim1=1, dim2=2).median(0).values.max().sqrt())
    if vaguest > 0.2:
        warnings.append(
            f"The data hardly tell {m} endmembers apart: a typical abundance is uncertain by {vaguest:.2f}. Try fewer."
        )
    if hull.model._curve == MULTILINEAR._curve:
        E[held:] = _unmixed_materials(data.X, E, cloud.moved(best.Q), float(hull.fit.loss.median()))[held:]
    yield Step("simplex", E, loss)
    sharpness = best.likelihood - gaussian_likelihood(cloud) if m > 1 else 1.0
    return Finding(E, "simplex", loss, hull.model, best.spikes, warnings), sharpness


def enclose_again(X: Tensor, finding: Finding, held: int) -> Tensor:
    """The vertices for other pixels of the same scene, from a simplex that was found before."""
    assert finding.spikes is not None
    hull = _without_outliers(project(X, finding.E, finding.model))
    *_, hull = hull, *refine(hull, held, 3, 1e-4, 1e-6)
    start, cloud = Simplex(torch.eye(len(hull.E)).to(hull.E), finding.spikes), cloud_of(hull)
    return _vertices(climb(cloud, anneal(cloud, start, held, (0.01,)), held, 1e-4, _OUTLIERS), hull.E, held)


def _abandons(cloud: Cloud, simplex: Simplex) -> bool:
    """Whether the simplex has shrunk far away from several precise pixels, taking a rare material for outliers."""
    precise = cloud.covariance.diagonal(dim1=1, dim2=2).amax(1) < 0.05**2
    return bool((precise & (cloud.mean.amax(1) < 1.5) & ((cloud.mean @ simplex.Q).amax(1) > 5)).sum() >= 3)


def _unmixed_materials(X: Tensor, E: Tensor, cloud: Cloud, typical: float) -> Tensor:
    """A material that is never mixed has no brightness of its own. It is fitted to its own pixels, and gets that of
    the brightest. `typical` is a pixel's loss."""
    E, everywhere = E.clone(), None

    def holding(cloud: Cloud, k: int, least: float) -> Tensor:
        deviation = cloud.covariance[:, k, k].sqrt()
        return (deviation < 0.05) & (cloud.mean[:, k] > (6 * deviation).clamp(min=least))

    for k in range(len(E)):
        # The vertex of a rare material can lie far beyond its pixels, with P making up for it.
        precise = cloud.mean[cloud.covariance[:, k, k] < 0.05**2, k]
        least = 0.02 if (precise > 0.02).sum() < 0.02 * len(precise) else 0.25
        shares = cloud.mean[holding(cloud, k, least), k]
        if len(precise) < 100 or len(shares) == 0 or (least == 0.25 and shares.quantile(0.1) < 0.55):
            continue
        everywhere = everywhere or cloud_of(project(X, E, MULTILINEAR))  # The brightest may have passed for outliers.
        own = X[holding(everywhere, k, least) & (everywhere.mean[:, k] < 3)][:500]
        if len(own) == 0:
            continue
        alone = project(own, own[own.norm(dim=1).argsort()[[9 * len(own) // 10]]].clamp(0.001, 0.99), MULTILINEAR)
        for _ in range(2):
            *_, alone = alone, *refine(alone, 0, 10, 1e-3)
            fitting, alone = alone.fit.loss < 2 * typical, _without_outliers(alone)
        if fitting.sum() >= 0.8 * len(own):
            E[k] = bounce(alone.E[0].clamp(0, 1), alone.fit.z[:, 1].quantile(0.02))
    return E


def _without_outliers(hull: Hull) -> Hull:
    typical = hull.fit.loss.nanmedian().clamp(min=_floor(hull))
    fitting = hull.fit.loss <= (2 + 30 / max(hull.X.shape[1] - len(hull.E), 1)) * typical
    return hull if fitting.all() else hull.rows(fitting)


def _floor(hull: Hull) -> float:
    """The least noise variance that is assumed."""
    return 1e-8 * float(hull.X[:100].square().mean())


def _spans(corners: Tensor) -> bool:
    return bool(torch.linalg.svdvals(corners)[-1] > 1e-6)


def _vertices(simplex: Simplex, E: Tensor, held: int) -> Tensor:
    return torch.cat([E[:held], (torch.linalg.pinv(simplex.Q) @ E)[held:]])


def in_range(E: Tensor, hull: Hull) -> bool:
    """Whether the spectra could be reflectance, give or take the noise."""
    outside = (E - E.clamp(0, 1)).square().mean(1).sqrt().max()
    return bool(outside < 0.01 * E.square().mean().sqrt() + hull.variance**0.5)

"""The likeliest simplex: endmembers at the corners that the cloud's edges point to, where no pixel need be."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._math.scores import largest_angle
from .._math.subspace import pick_extremes
from .._models import MULTILINEAR
from .._models.multilinear import bounce
from .._solve.noise import Noise
from .base import Finding, Stages, Step, Survey, Task, disagreement
from .enclosure import Cloud, Simplex, anneal, climb
from .hull import Hull, is_cone, project, refine
from .pure import PurePixels
from .survey import hull_steps


@dataclass(frozen=True)
class LikeliestSimplex:
    plainly = "the corners that the mixtures point to, where no pixel need be pure"
    outliers: float = 1e-5  # The share of the pixels that may lie anywhere.
    sparse_gain: float = 0.1  # The log-likelihood per pixel that absent materials must gain, to be believed.
    vaguest: float = 0.2  # The error of a typical abundance above which the user is warned.

    def draft(self, survey: Survey) -> Finding:
        (m, _, held, _, generator, _), first = survey.task, survey.hull
        if not first.model.traits.post_nonlinear:  # Its curve depends on the vertices, which may have strayed.
            anchored = project(first.X, survey.draft(PurePixels()).E, first.model)
            *_, first = anchored, *refine(anchored, held, 8, 1e-3)
        hull = _levelled(first, held)
        eye, cloud = torch.eye(m).to(hull.E), _cloud_of(hull, survey.noise)
        vagueness = cloud.covariance.diagonal(dim1=1, dim2=2).sum(1)
        points, tried = cloud.mean[vagueness <= vagueness.quantile(0.9)], []
        flat = hull.model is not survey.task.model or not hull.model.unknowns
        # Much blur frees a start from single pixels, but erases a few far from a crowd. So the sparse start has little.
        for spike, blurs in ((0.0, (0.3, 0.1, 0.03)), (0.3, (0.1, 0.03)[flat:]), (0.0, (0.3, 0.1, 0.03))):
            if spike and flat:
                picked = project(survey.draft(PurePixels()).E[held:], hull.E, hull.model).fit.z[:, :m]
            else:
                picked = points[pick_extremes(points, m - held, generator, eye[:held])]
            vertices = torch.cat([eye[:held], picked])
            start = Simplex(torch.linalg.pinv(vertices) if _spans(vertices) else eye, eye.new_full((m,), spike))
            tried.append(anneal(cloud, start, held, blurs))
        best = max(tried, key=lambda s: s.likelihood - self.sparse_gain * bool(s.spikes.any()))
        E, close = _vertices(best, hull.E, held), best.likelihood - 0.02
        rivals = [_vertices(s, hull.E, held) for s in tried if not (s.spikes.any() or s.likelihood < close)]
        warnings = disagreement(max(largest_angle(R, E) for R in [E, *rivals]), 3.0)
        E = _vertices(best := anneal(cloud, best, held, (0.01,)), hull.E, held)
        return Finding(
            E, "simplex", float(hull.fit.loss.mean()), hull.model is not survey.task.model, best.spikes, warnings
        )

    def finish(self, survey: Survey, draft: Finding) -> Stages[Finding]:
        (m, _, held, _, _, tol), model, E, spikes = survey.task, survey.hull.model, draft.E, draft.spikes
        assert spikes is not None
        yield Step("simplex", E, draft.loss)
        noise = survey.noise
        # Unless a model only bends the blend, its hull depends on where the vertices are, and the two take turns.
        for X in [survey.X[:2000]] * 4 * (not model.traits.post_nonlinear) + [survey.X]:
            hull = project(X, E, model, weights=_relative(noise)).without_outliers()
            hull = yield from hull_steps(hull, refine(hull, held, 8, tol, 1e-6), stage="polish")
            hull = _levelled(hull, held)
            cloud, start = _cloud_of(hull, noise := hull.noise()), Simplex(torch.eye(m).to(E), spikes)
            best = climb(
                cloud, anneal(cloud.rows(slice(1000 * m)), start, held, (0.03, 0.01)), held, 0.3 * tol, self.outliers
            )
            if _abandons(cloud, best):
                best = climb(cloud, start, held, tol, self.outliers, steps=0)
            E, spikes, cloud = _vertices(best, hull.E, held), best.spikes, cloud.moved(best.Q)
        found = Finding(E, "simplex", float(hull.fit.loss.mean()), draft.flat, spikes, list(draft.warnings))
        if (vaguest := float(cloud.covariance.diagonal(dim1=1, dim2=2).median(0).values.max().sqrt())) > self.vaguest:
            found.warnings.append(
                f"The data hardly tell {m} endmembers apart: a typical abundance may be {vaguest:.2f} off. Try fewer."
            )
        if model.traits == MULTILINEAR.traits:
            E[held:] = _unmixed_materials(survey.X, E, cloud, float(hull.fit.loss.median()), noise)[held:]
        if model.traits.bounces and not held:
            _scatter_least(found, hull.rows(slice(2000)))
        yield Step("simplex", found.E, found.loss)
        return found

    def again(self, X: Tensor, finding: Finding, task: Task) -> Tensor:
        assert finding.spikes is not None
        model, held = task.model.without("probability") if finding.flat else task.model, task.held
        hull = project(X, finding.E, model).without_outliers()
        *_, hull = hull, *refine(hull, held, 3, 1e-4, 1e-6)
        start, cloud = Simplex(torch.eye(task.m).to(hull.E), finding.spikes), _cloud_of(hull, hull.noise())
        return _vertices(climb(cloud, anneal(cloud, start, held, (0.01,)), held, 1e-4, self.outliers), hull.E, held)


def _cloud_of(hull: Hull, noise: Noise) -> Cloud:
    m = len(hull.E)
    return Cloud(hull.fit.z[:, :m], hull.covariance(noise)[:, :m, :m])


def _relative(noise: Noise) -> Tensor:
    """Weights under which a loss keeps its size."""
    return noise.weights / noise.weights.median()


def _levelled(hull: Hull, held: int) -> Hull:
    """Where a spectrum's scale is free, the one at which the pixels' illumination stays nearest to 1."""
    if not is_cone(hull.model):
        return hull
    m = len(hull.E)
    amounts = hull.fit.z[:, :m] * hull.fit.z[:, m:]
    scales = torch.linalg.lstsq(amounts[:, held:], 1 - amounts[:, :held].sum(1, keepdim=True)).solution
    E = torch.cat([hull.E[:held], hull.E[held:] / scales.clamp(0.1, 10)])
    return project(hull.X, E, hull.model, weights=hull.weights)


def _scatter_least(found: Finding, hull: Hull) -> None:
    """Brighter spectra with more scattering fit nearly as well. So the darkest are taken, unless the data object by
    more than the prior gains: the narrower the range that P is squeezed into, the less likely a scene is."""
    m = len(hull.E)
    bright = hull.X.norm(dim=1) >= hull.X.norm(dim=1).median()
    least = hull.fit.z[bright, m].quantile(0.02)
    if least < 0.1:
        return
    darker = bounce(found.E.clamp(0, 1), least)
    fits = [project(hull.X, E, hull.model) for E in (found.E, darker)]
    if (fits[1].typical_loss - fits[0].typical_loss) / (2 * fits[0].strongest) < -torch.log(1 - least):
        found.E = darker
        found.notes.append(
            "The data cannot tell P from the brightness of the spectra, so the least scattering was taken. With "
            f"brighter spectra, every P would be {least:.2f} or more."
        )


def _abandons(cloud: Cloud, simplex: Simplex) -> bool:
    """Whether the simplex has shrunk far away from several precise pixels, taking a rare material for outliers."""
    precise = cloud.covariance.diagonal(dim1=1, dim2=2).amax(1) < 0.05**2
    return bool((precise & (cloud.mean.amax(1) < 1.5) & ((cloud.mean @ simplex.Q).amax(1) > 5)).sum() >= 3)


def _unmixed_materials(X: Tensor, E: Tensor, cloud: Cloud, typical: float, noise: Noise) -> Tensor:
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
        everywhere = everywhere or _cloud_of(
            project(X, E, MULTILINEAR), noise
        )  # The brightest may have passed for outliers.
        own = X[holding(everywhere, k, least) & (everywhere.mean[:, k] < 3)][:500]
        if len(own) == 0:
            continue
        alone = project(own, own[own.norm(dim=1).argsort()[[9 * len(own) // 10]]].clamp(0.001, 0.99), MULTILINEAR)
        for _ in range(2):
            *_, alone = alone, *refine(alone, 0, 10, 1e-3)
            fitting, alone = alone.fit.loss < 2 * typical, alone.without_outliers()
        if fitting.sum() >= 0.8 * len(own):
            E[k] = bounce(alone.E[0].clamp(0, 1), alone.fit.z[:, 1].quantile(0.02))
    return E


def _spans(corners: Tensor) -> bool:
    return bool(torch.linalg.svdvals(corners)[-1] > 1e-6)


def _vertices(simplex: Simplex, E: Tensor, held: int) -> Tensor:
    return torch.cat([E[:held], (torch.linalg.pinv(simplex.Q) @ E)[held:]])

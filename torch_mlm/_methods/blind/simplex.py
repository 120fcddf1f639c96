"""The likeliest simplex: endmembers at the corners that the cloud's edges point to, where no pixel need be.

A brighter spectrum with more scattering looks nearly like a darker one with less. Only mixtures tell the two apart.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._common.geometry import pick_extremes
from ..._common.remarks import Remarks
from ..._models import MULTILINEAR
from ..._models.multilinear import bounce
from ..._solvers.noise import Noise
from .affine_fit import AffineFit, as_start, fit_in_flat, is_cone, marquardt_steps, refined
from .base import FoundSpectra, Interim, SearchTask, Stages, Survey
from .enclosure import Cloud, Simplex, anneal, climb
from .pure import PurePixels
from .survey import shown

_LEAST_P = 0.02  # The quantile of P that stands for the least, clear of the noise.

# For a material that is never mixed.
_PRECISE = 0.05  # The error of an abundance below which a pixel counts as evidence.
_FEWEST_PRECISE = 100  # With fewer such pixels, nothing can be told.
_SURE = 6.0  # A pixel holds a material if its abundance is so many deviations above zero.
_RARE = 0.02  # A rare material is in under this share of the pixels, and any abundance above it counts.
_COMMON_ABUNDANCE = 0.25  # For a common material, only an abundance above this counts,
_UNMIXED_ABUNDANCE = 0.55  # and it is mixed unless nine in ten of those are above this.
_OWN_PIXELS = 500  # Enough to fit one spectrum to.
_FITTING = 0.8  # The share of its pixels that a material must fit alone, with under twice the typical loss.


@dataclass(frozen=True)
class LikeliestSimplex:
    plainly = "the corners that the mixtures point to, where no pixel need be pure"
    # Much blur frees a start from single pixels. A sparse start skips the first, which would erase its few pure ones.
    draft_blurs: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01)
    final_blur: float = 0.02
    blurred_pixels: int = 1000  # To an endmember. Under blur, more add nothing.
    sparse_start: float = 0.3  # The prior weight of each material's absence, in the start that allows for any.
    # The log-likelihood per pixel that absent materials must gain to be believed. They gain up to 0.01 where none is
    # absent, and 0.37 where one pixel in seven is pure.
    sparse_gain: float = 0.1
    polish_steps: int = 8  # The most of the flat's fit to all the pixels.
    warm_up_rounds: int = 4  # Where the flat depends on the vertices, the two take turns so often,
    warm_up_pixels: int = 2000  # on so many pixels.
    tie: float = 0.02  # Starts within this log-likelihood per pixel fit equally well.
    vaguest: float = 0.2  # The error of a typical abundance above which the user is warned.

    def draft(self, survey: Survey) -> FoundSpectra:
        task, affine = survey.task, survey.affine
        pure = survey.draft(PurePixels()).E
        if not affine.model.traits.post_nonlinear:  # Its curve depends on the vertices, which may have strayed.
            affine = refined(fit_in_flat(affine.X, pure, affine.model), task.held, self.polish_steps, 1e-3)
        affine = _levelled(affine, task.held)
        cloud = Cloud.unbiased(affine, survey.noise)

        dense = [anneal(cloud, _extreme_start(cloud, task), task.held, self.draft_blurs) for _ in range(2)]
        best = max(dense, key=lambda simplex: simplex.likelihood)
        if affine.model.unknowns:
            corners = torch.linalg.pinv(best.Q)[task.held :]
        else:  # Without scattering, pure pixels are the corners, and they may be too few to survive the blur.
            corners = fit_in_flat(pure[task.held :], affine.E, affine.model).abundances
        sparse = anneal(cloud, _start_at(corners, self.sparse_start), task.held, self.draft_blurs[1:])
        if sparse.likelihood > best.likelihood + self.sparse_gain:
            best = sparse

        E = _vertices(best, affine, task)
        rivals = [_vertices(other, affine, task) for other in dense if other.likelihood > best.likelihood - self.tie]
        return FoundSpectra(
            E,
            "simplex",
            affine.mean_loss,
            flat=affine.model is not task.model,
            spikes=best.spikes,
            rivals=rivals,
        )

    def finish(self, survey: Survey, draft: FoundSpectra) -> Stages[FoundSpectra]:
        task = survey.task
        model = survey.affine.model
        noise = survey.noise
        found = replace(draft, remarks=Remarks())
        yield Interim("simplex", found.E, found.loss)
        warm_ups = 0 if model.traits.post_nonlinear else self.warm_up_rounds
        for X in [survey.X[: self.warm_up_pixels]] * warm_ups + [survey.X]:
            weights = noise.weights / noise.weights.median()  # Under these, a loss keeps its size.
            affine = fit_in_flat(X, found.E, model, weights=weights).without_outliers()
            steps = marquardt_steps(affine, task.held, self.polish_steps, task.tol, is_near=True)
            affine = _levelled((yield from shown("polish", affine, steps)), task.held)
            noise = affine.noise()
            cloud = Cloud.unbiased(affine, noise)
            best = self._enclose(cloud, found, task)
            found = replace(found, E=_vertices(best, affine, task), spikes=best.spikes, loss=affine.mean_loss)

        cloud = cloud.moved(best.Q)
        error = float(cloud.deviations.median(0).values.max())
        if error > self.vaguest:
            found.remarks.warn(
                f"The data hardly tell {task.m} endmembers apart: a typical abundance may be {error:.2f} off. "
                "Try fewer."
            )
        if model.traits == MULTILINEAR.traits:
            found.E = task.with_held(_fit_never_mixed(survey.X, found.E, cloud, affine, noise))
        yield Interim("simplex", found.E, found.loss)
        return found

    def again(self, X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
        model = task.model.without("probability") if finding.flat else task.model
        affine = fit_in_flat(X, finding.E, model).without_outliers()
        affine = refined(affine, task.held, self.polish_steps, task.tol, is_near=True)
        return _vertices(self._enclose(Cloud.unbiased(affine, affine.noise()), finding, task), affine, task)

    def _enclose(self, cloud: Cloud, start: FoundSpectra, task: SearchTask) -> Simplex:
        """The likeliest simplex near that of the cloud's own coordinates."""
        assert start.spikes is not None
        simplex = Simplex(torch.eye(task.m).to(start.E), start.spikes)
        simplex = anneal(cloud.rows(slice(self.blurred_pixels * task.m)), simplex, task.held, [self.final_blur])
        return climb(cloud, simplex, task.held, task.tol / 3)


def _extreme_start(cloud: Cloud, task: SearchTask) -> Simplex:
    """A simplex of extreme pixels. The vaguest tenth are extreme by their noise alone."""
    vagueness = cloud.deviations.norm(dim=1)
    points = cloud.mean[vagueness <= vagueness.quantile(0.9)]
    held = torch.eye(task.m).to(points)[: task.held]
    return _start_at(points[pick_extremes(points, task.m - task.held, task.generator, held)], 0.0)


def _start_at(corners: Tensor, spike: float) -> Simplex:
    """The simplex of the held vertices and these corners, or the cloud's own if they span none."""
    m = corners.shape[1]
    eye = torch.eye(m).to(corners)
    vertices = torch.cat([eye[: m - len(corners)], corners])
    spans = torch.linalg.svdvals(vertices)[-1] > 1e-6
    return Simplex(torch.linalg.pinv(vertices) if spans else eye, eye.new_full((m,), spike))


def _vertices(simplex: Simplex, affine: AffineFit, task: SearchTask) -> Tensor:
    return task.with_held(torch.linalg.pinv(simplex.Q) @ affine.E)


def _levelled(affine: AffineFit, held: int) -> AffineFit:
    """Where a spectrum's scale is free, take the one at which the pixels' illumination stays nearest to 1."""
    if not is_cone(affine.model):
        return affine
    amounts = affine.abundances * affine.fit.z[:, -1:]
    scales = torch.linalg.lstsq(amounts[:, held:], 1 - amounts[:, :held].sum(1, keepdim=True)).solution
    E = torch.cat([affine.E[:held], affine.E[held:] / scales.clamp(0.1, 10)])
    return fit_in_flat(affine.X, E, affine.model, weights=affine.weights)


def _fit_never_mixed(X: Tensor, E: Tensor, cloud: Cloud, affine: AffineFit, noise: Noise) -> Tensor:
    """A material that is never mixed has no brightness of its own, and its vertex can lie far beyond its pixels. It is
    fitted to those pixels alone, and gets the brightness of the brightest. `cloud` is in the coordinates of E."""
    thresholds = {k: least for k in range(len(E)) if (least := _least_abundance(cloud, k)) is not None}
    if not thresholds:
        return E
    everywhere = Cloud.of(fit_in_flat(X, E, MULTILINEAR), noise)  # The brightest may have passed for outliers.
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
    alone = refined(fit_in_flat(own, as_start(bright), MULTILINEAR), 0, 10, 1e-3)
    alone = refined(alone.without_outliers(), 0, 10, 1e-3)
    if (alone.fit.loss < 2 * typical_loss).sum() < _FITTING * len(own):
        return None
    return bounce(alone.E[0].clamp(0, 1), alone.without_outliers().fit.z[:, 1].quantile(_LEAST_P))

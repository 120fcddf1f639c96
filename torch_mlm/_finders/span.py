"""The blind search's first stage: from the pixels to a hull that spans their materials."""

import torch
from torch import Tensor

from .._math.subspace import pick_extremes
from .._models import MixingModel
from .hull import Hull, grow, project, refine
from .screening import Screened, pick_start, screen
from .stages import Stages, hull_steps
from .vertices import cloud_of

_STUCK = 1.15  # The misfit above which a second start is tried.
_HOPELESS = 4.0  # And above which the fault is not in the start.


def is_flat(data: Screened, m: int) -> bool:
    """Whether a linear mixture explains all but the noise, and without a black endmember standing in for P."""
    (n, bands), mean, axes = data.X.shape, data.X.mean(0), data.axes[:, : m - 1]
    if m + 2 > bands or n < 2 * bands:
        return False
    noise = max(float(data.spread[m:].mean()), 1e-10 * float(mean.square().mean()))
    quiet = data.spread[m - 1] < 1.05 * (1 + (bands / n) ** 0.5) ** 2 * noise
    return bool(quiet and (mean - axes @ (mean @ axes)).norm() > 0.03 * mean.norm())


def first_hull(
    data: Screened, m: int, given: Tensor, held: int, model: MixingModel, generator: torch.Generator, tol: float
) -> Stages[Hull]:
    """The hull of some bright pixels. Further starts are tried while it leaves more than the noise."""
    bright = data.X[data.bright[: 150 * m + 300]]
    hull = project(bright, pick_start(data, bright, m, given, generator), model)
    hull = yield from hull_steps(hull, refine(hull, held, 30, 10 * tol))
    if len(given) == m or len(bright) <= 50 * m:
        return hull
    if hull.variance > _STUCK * data.variance and hull.variance < _HOPELESS * data.variance:
        other = project(bright, given if len(given) else bright.mean(0, keepdim=True).clamp(0, 0.99), model)
        while len(other.E) < m:
            other = grow(other)
            other = yield from hull_steps(other, refine(other, held, 15 if len(other.E) == m else 3, 10 * tol), hull)
        hull = other if other.robust_loss < 0.99 * hull.robust_loss else hull
    if hull.variance >= _HOPELESS * data.variance:
        return hull
    return (yield from _with_rare(data, hull, given, held, generator, tol))


def _with_rare(
    data: Screened, hull: Hull, given: Tensor, held: int, generator: torch.Generator, tol: float
) -> Stages[Hull]:
    """A rare material is among the unusual pixels, but so are faults: it must mend them at no cost to the others."""
    m, model, rows = len(hull.E), hull.model, data.bright[: len(hull.X)]
    odd = data.unusual[: 10 * m]
    common, unusual = hull.rows(~torch.isin(rows, odd)), data.X[odd]
    X, best, least = torch.cat([hull.X, unusual]), hull, torch.inf
    for count in range(max(m - 1, 1), m + 1):
        if not (project(unusual, best.E, model).fit.loss > 2 * hull.fit.loss.median()).any():
            break
        if count == m:
            E = pick_start(data, X, m, given, generator)
        else:  # The pixel that the common materials explain worst stands for the rare one.
            once = common.fit.z[:, :m] @ hull.E
            corners = once[pick_extremes(once, count - len(given), generator, given)]
            fewer = project(common.X, torch.cat([given, corners.clamp(0.001, 0.99)]), model)
            E = (yield from hull_steps(fewer, refine(fewer, held, 15, 10 * tol), hull)).E
            E = torch.cat([E, unusual[project(unusual, E, model).fit.loss.argmax(0, True)].clamp(0.001, 0.99)])
        other = project(X, E, model)
        other = yield from hull_steps(other, refine(other, held, 30, 10 * tol), hull)
        if other.rows(slice(len(hull.X))).robust_loss < 1.02 * hull.robust_loss and other.fit.loss.sum() < 0.99 * least:
            best, least = other, float(other.fit.loss.sum())
    return best


def hull_for(
    model: MixingModel, pixels: Tensor, X: Tensor, m: int, given: Tensor, held: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Spectra that span the pixels' hull under a model, and the unknowns z of the few pixels X within it."""
    generator = torch.Generator().manual_seed(seed)
    data, given = screen(model._lift(pixels), m, generator), model._lift(given)
    bright = data.X[data.bright[: 50 * m + 200]]
    hull = project(bright, pick_start(data, bright, m, given, generator), model._lifted)
    *_, hull = hull, *refine(hull, held, 20, 1e-3)
    return model._lower(hull.E), project(model._lift(X), hull.E, hull.model).fit.z


def spans_noise(hull: Hull) -> bool:
    """Whether the pixels spread along some direction of the hull by no more than noise can (Marchenko–Pastur)."""
    (n, bands), cloud = hull.X.shape, cloud_of(hull)
    if len(hull.E) < 2 or n < 10 * len(hull.E):
        return False
    spread, noise = torch.atleast_2d(cloud.mean[:, 1:].T.cov()), cloud.covariance.mean(0)[1:, 1:]
    beyond = spread - 1.3 * (1 + (bands / n) ** 0.5) ** 2 * noise
    return bool(torch.linalg.cholesky_ex(beyond).info > 0)

"""The blind search's first stage: a hull that spans the scene's materials, and the pixels that lie far off it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._math.subspace import pick_extremes
from .._models import Physics
from .base import Stages, Step, Survey, Task, to_end
from .hull import Hull, grow, project, refine
from .screening import MOST_DROPPED, Screened, pick_start, screen

_TRACE = 1.3  # By this factor, one direction's residual variance stands out from chance.


def _outlying(hull: Hull) -> float:
    """The loss beyond which a pixel is no mixture of the materials: five times the residual of nine in ten."""
    return 25 * (float(hull.fit.loss.nanquantile(0.9)) + hull.floor * hull.X.shape[1])


def hull_steps(hull: Hull, hulls: Iterator[Hull], leader: Hull | None = None, stage: str = "hull") -> Stages[Hull]:
    """Returns the last of `hulls`. A rival's steps show the hull that still leads."""
    for hull in hulls:
        shown = leader or hull
        yield Step(stage, shown.E, float(shown.fit.loss.mean()))
    return hull


def take_survey(pixels: Tensor, task: Task) -> Stages[tuple[Survey, int]]:
    """Also returns how many of the pixels are faults or outliers."""
    data = screen(pixels, task.m, task.generator)
    hull = yield from _first_hull(data, task)
    hull = yield from _with_rare(data, hull, task)
    # Dark materials show best in the darker pixels, which can now be placed.
    some = torch.arange(min(len(hull.X), len(data.X)))
    more = torch.cat([some[~torch.isin(some, data.bright)], data.unusual[: 10 * task.m]])
    hull = project(torch.cat([hull.X, data.X[more]]), _inside(hull, task), hull.model)
    hull = hull.without_outliers(_outlying(hull))
    hull = yield from hull_steps(hull, refine(hull, task.held, 4, 10 * task.tol, 1e-5), stage="refit")
    hull = _flattened(hull, task)
    X, suspects = data.X, data.unusual[: int(MOST_DROPPED * len(data.X))]
    keep = torch.ones(len(X), dtype=torch.bool)
    keep[suspects] = project(X[suspects], hull.E, hull.model).fit.loss <= _outlying(hull)
    unusual = (keep.cumsum(0) - 1)[data.unusual[keep[data.unusual]]]
    hull = hull.without_outliers()
    return Survey(X if keep.all() else X[keep], unusual, hull, hull.noise(), task, {}), data.faults + int((~keep).sum())


def _fitted(
    X: Tensor, E: Tensor, model: Physics, task: Task, leader: Hull | None = None, steps: int = 30
) -> Stages[Hull]:
    hull = project(X, E, model)
    return (yield from hull_steps(hull, refine(hull, task.held, steps, 10 * task.tol), leader))


def _first_hull(data: Screened, task: Task) -> Stages[Hull]:
    """The hull of some bright pixels. If it leaves more than white noise, one grown on the usual ones competes."""
    (m, given, _, model, generator, _), rows = task, data.bright[: 150 * task.m + 300]
    hull = yield from _fitted(data.X[rows], pick_start(data, data.X[rows], m, given, generator), model, task)
    if len(given) == m or len(rows) <= 50 * m or hull.strongest < _TRACE * hull.variance:
        return hull
    usual = data.X[rows[~torch.isin(rows, data.unusual[: int(MOST_DROPPED * len(data.X))])]]
    other = project(usual, given if len(given) else usual.mean(0, keepdim=True).clamp(0, 0.99), model)
    while len(other.E) < m:
        other = grow(other)
        steps = 15 if len(other.E) == m else 3
        other = yield from hull_steps(other, refine(other, task.held, steps, 10 * task.tol), hull)
    whole = project(hull.X, other.E, model)
    return whole.without_outliers(_outlying(whole)) if whole.typical_loss < 0.99 * hull.typical_loss else hull


def _inside(hull: Hull, task: Task) -> Tensor:
    """Possible spectra that span the same hull. Those that a fit ends with can lie beyond the model's pole."""
    if not hull.model.traits.post_nonlinear:
        return hull.E
    once, known = hull.fit.z[:, : task.m] @ hull.E, hull.E[: task.held]
    once = once[(hull.fit.loss <= hull.highest_usual_loss) | (len(once) <= 50 * task.m)]
    return torch.cat([known, once[pick_extremes(once, task.m - task.held, task.generator, known)].clamp(0.001, 0.99)])


def _flattened(hull: Hull, task: Task) -> Hull:
    """With P held at 0, unless that leaves a trace in the residuals. A needless P would only blur the rest."""
    if not hull.model.traits.bounces:
        return hull
    usual = hull.without_outliers()
    some, least = usual.X[:: len(usual.X) // 100 + 1], usual.strongest
    if torch.linalg.svdvals(some - some.mean(0))[task.m - 1 : task.m].square().sum() > 30 * least * len(some):
        return hull  # No flat comes near.
    start = _inside(hull, task)
    flat = to_end(_fitted(hull.X, start, hull.model.without("probability"), task, steps=8))
    return flat if flat.without_outliers().strongest < _TRACE * least else hull


def _with_rare(data: Screened, hull: Hull, task: Task) -> Stages[Hull]:
    """A rare material is among the unusual pixels, but so are faults: it must mend them at no cost to the others."""
    (m, given, _, _, generator, _), unusual = task, data.X[data.unusual[: 10 * task.m]]
    if len(given) == m or len(hull.X) <= 50 * m:
        return hull
    common = hull.rows(~torch.isin(hull.X.sum(1), unusual.sum(1)))
    # Where materials vary, the losses have a long tail of their own.
    stray = hull.highest_usual_loss if hull.strongest < 0.1 * hull.typical_loss else _outlying(hull)
    X, best, least = torch.cat([hull.X, unusual]), hull, torch.inf
    for count in range(max(m - 1, 1), m + 1):
        if (project(unusual, best.E, best.model).fit.loss > stray).sum() < 3:
            break
        if count == m:
            E = pick_start(data, X, m, given, generator)
        else:  # The pixel that the common materials explain worst stands for the rare one.
            once = common.fit.z[:, :m] @ hull.E
            corners = once[pick_extremes(once, count - len(given), generator, given)].clamp(0.001, 0.99)
            E = (yield from _fitted(common.X, torch.cat([given, corners]), hull.model, task, hull, 15)).E
            E = torch.cat([E, unusual[project(unusual, E, hull.model).fit.loss.argmax(0, True)].clamp(0.001, 0.99)])
        other = yield from _fitted(X, E, hull.model, task, hull)
        harmless = other.rows(slice(len(hull.X))).typical_loss < 1.02 * hull.typical_loss
        if harmless and other.fit.loss.sum() < 0.99 * least:
            best, least = other, float(other.fit.loss.sum())
    return best


def hull_for(pixels: Tensor, X: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """Spectra that span the pixels' hull under the task's model, and the unknowns z of the few pixels X within it."""
    model = task.model
    data, given = screen(model.lift(pixels), task.m, task.generator), model.lift(task.given)
    bright = data.X[data.bright[: 50 * task.m + 200]]
    hull = to_end(_fitted(bright, pick_start(data, bright, task.m, given, task.generator), model.lifted, task))
    return model.lower(hull.E), project(model.lift(X), hull.E, hull.model).fit.z

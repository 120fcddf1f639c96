"""The blind search's first stage: the flat that the scene's materials span, and the pixels that lie far off it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._common.geometry import pick_extremes
from .affine_fit import ABOVE_NOISE, AffineFit, as_start, fit_in_flat, grow, marquardt_steps, refined
from .base import Interim, SearchTask, Stages, Survey
from .screening import FEW_PIXELS, Screened, screen

_ROUGH = 10.0  # The survey's tolerance, over the search's. The finders polish what it finds.
_STEPS = 30  # The most of the first fit,
_REFIT_STEPS = 6  # and of one that starts near its end.
_LEAD_STEPS = 4  # The steps that the other spectra take before the last one joins them.
_WHITE = 2.0  # White residuals are less than so many times as strong in any one direction.

_BRIGHT_PIXELS = 225  # To an endmember, in the first fit. Bright pixels have the least noise for their signal.
_UNUSUAL_PIXELS = 10  # To an endmember, among which a rare material is sought.
_OUTLYING = 5.0  # A pixel is no mixture if its residual is so many times that of nine pixels in ten.
_FEWEST_FITTING = 0.1  # The share of the suspects that must fit, for the rest to count as outliers.
_FEWEST_RARE = 3  # Fewer pixels that fit badly are faults, and no material.
_HARMLESS = 1.02  # A rare material may raise the other pixels' loss by this factor.


def make_survey(pixels: Tensor, task: SearchTask) -> Stages[Survey]:
    screened = screen(pixels, task.m, task.generator)
    affine = yield from _fit_usual(screened, task)
    affine = yield from _with_rare(screened, affine, task)
    affine = yield from _with_dark(screened, affine, task)
    affine = _without_needless_p(affine, task)

    kept = _without_outliers(screened, affine)
    new_rows = kept.cumsum(0) - 1
    affine = affine.without_outliers()
    X = screened.X if kept.all() else screened.X[kept]
    return Survey(
        X=X,
        unusual=new_rows[screened.unusual[kept[screened.unusual]]],
        outliers=int((~kept).sum()),
        affine=affine,
        noise=affine.noise(),
        task=task,
    )


def _fit_usual(screened: Screened, task: SearchTask) -> Stages[AffineFit]:
    """Fit bright pixels that are not suspected of being outliers, since one cloud would take a spectrum."""
    rows = screened.bright
    if len(rows) > FEW_PIXELS * task.m:
        rows = rows[~torch.isin(rows, screened.suspects)]
    X = screened.X[rows[: _BRIGHT_PIXELS * task.m]]

    def start(count: int) -> AffineFit:
        return fit_in_flat(X, screened.extremes(X, count, task.given, task.generator), task.model)

    tol = _ROUGH * task.tol

    def descent(first: AffineFit) -> list[AffineFit]:
        return [first, *marquardt_steps(first, task.held, _STEPS, tol)]

    tried = []
    if task.model.traits.bounces and task.m > max(len(task.given), 1):
        # The faintest material shows only once the curve is fitted. Any sooner, its spectrum is spent on the curve.
        tried.append(descent(grow(refined(start(task.m - 1), task.held, _LEAD_STEPS, tol))))
    # A fit in the wrong valley is slow to settle, or leaves more than white noise.
    if not tried or len(tried[0]) > _STEPS // 2 or tried[0][-1].strongest > _WHITE * tried[0][-1].variance:
        tried.append(descent(start(task.m)))
    first, *steps = min(tried, key=lambda fits: fits[-1].total_loss)
    return (yield from shown("hull", first, iter(steps)))


def _with_rare(screened: Screened, affine: AffineFit, task: SearchTask) -> Stages[AffineFit]:
    """A rare material is among the unusual pixels, but so are faults: it must mend them at no cost to the rest."""
    if task.m <= max(len(task.given), 1) or len(affine.X) <= FEW_PIXELS * task.m:
        return affine
    unusual = screened.X[screened.unusual[: _UNUSUAL_PIXELS * task.m]]
    if (fit_in_flat(unusual, affine.E, task.model).fit.loss > affine.highest_usual_loss).sum() < _FEWEST_RARE:
        return affine

    # The usual pixels give up one spectrum, and the pixel that they then explain worst stands for the rare one.
    common = fit_in_flat(affine.X, _corners(affine, task.m - 1, task.given, task.generator), task.model)
    common = refined(common, task.held, _STEPS, _ROUGH * task.tol)
    if common.typical_loss > 2 * affine.typical_loss:
        return affine
    worst = fit_in_flat(unusual, common.E, task.model).fit.loss.argmax(0, keepdim=True)
    rival = fit_in_flat(torch.cat([affine.X, unusual]), torch.cat([common.E, as_start(unusual[worst])]), task.model)
    rival = refined(rival, task.held, _STEPS, _ROUGH * task.tol)
    if not rival.rows(slice(len(affine.X))).typical_loss < _HARMLESS * affine.typical_loss:
        return affine
    yield Interim("hull", rival.E, rival.mean_loss)
    return rival


def _with_dark(screened: Screened, affine: AffineFit, task: SearchTask) -> Stages[AffineFit]:
    """Add darker and unusual pixels, which can now be placed. Dark materials show best in them."""
    some = torch.arange(min(len(affine.X), len(screened.X)))
    darker = some[~torch.isin(some, screened.bright)]
    added = screened.X[torch.cat([darker, screened.unusual[: _UNUSUAL_PIXELS * task.m]])]
    affine = fit_in_flat(torch.cat([affine.X, added]), _possible(affine, task), task.model)
    affine = affine.without_outliers(_outlying_loss(affine))
    steps = marquardt_steps(affine, task.held, _REFIT_STEPS, _ROUGH * task.tol, is_near=True)
    return (yield from shown("refit", affine, steps))


def _without_needless_p(affine: AffineFit, task: SearchTask) -> AffineFit:
    """Hold P at 0, unless that leaves a trace in the residuals. A needless P would only blur the rest."""
    if not task.model.traits.bounces:
        return affine
    linear = fit_in_flat(affine.X, _possible(affine, task), task.model.without("probability"))
    linear = refined(linear, task.held, _REFIT_STEPS, _ROUGH * task.tol)
    needless = linear.without_outliers().strongest < ABOVE_NOISE * affine.without_outliers().strongest
    return linear if needless else affine


def _without_outliers(screened: Screened, affine: AffineFit) -> Tensor:
    """A mask of the pixels. If nearly all the suspects fit badly, there are more such, and they are a material."""
    suspects = screened.suspects
    fitting = fit_in_flat(screened.X[suspects], affine.E, affine.model).fit.loss <= _outlying_loss(affine)
    kept = torch.ones(len(screened.X), dtype=torch.bool)
    if fitting.sum() >= _FEWEST_FITTING * len(suspects):
        kept[suspects] = fitting
    return kept


def _outlying_loss(affine: AffineFit) -> float:
    return _OUTLYING**2 * (float(affine.fit.loss.nanquantile(0.9)) + affine.least_loss)


def _corners(affine: AffineFit, count: int, known: Tensor, generator: torch.Generator) -> Tensor:
    """`count` spectra: the known ones, and extreme blends of pixels that fit."""
    if len(affine.X) > FEW_PIXELS * len(affine.E):
        affine = affine.without_outliers()
    blends = affine.abundances @ affine.E
    return torch.cat([known, as_start(blends[pick_extremes(blends, count - len(known), generator, known)])])


def _possible(affine: AffineFit, task: SearchTask) -> Tensor:
    """Possible spectra that span the same flat. Those that a fit ends with can lie beyond the model's pole."""
    if not affine.model.traits.post_nonlinear:
        return affine.E
    return _corners(affine, task.m, affine.E[: task.held], task.generator)


def shown(stage: str, affine: AffineFit, steps: Iterator[AffineFit]) -> Stages[AffineFit]:
    """Show each of the steps that follow `affine`, and return the last."""
    for affine in steps:
        yield Interim(stage, affine.E, affine.mean_loss)
    return affine


def quick_fit(pixels: Tensor, task: SearchTask) -> AffineFit:
    """The flat of a few bright pixels, which is enough to compare two models or two counts by."""
    screened = screen(pixels, task.m, task.generator)
    X = screened.X[screened.bright[: 2 * FEW_PIXELS * task.m]]
    affine = fit_in_flat(X, screened.extremes(X, task.m, task.given, task.generator), task.model)
    return refined(affine, task.held, _STEPS, _ROUGH * task.tol)


def hull_for(pixels: Tensor, X: Tensor, task: SearchTask) -> tuple[Tensor, Tensor]:
    """Spectra that span the pixels' flat under the task's model, and the unknowns z of the few pixels X within it."""
    model = task.model
    affine = quick_fit(model.lift(pixels), task._replace(given=model.lift(task.given), model=model.lifted))
    return model.lower(affine.E), fit_in_flat(model.lift(X), affine.E, affine.model).fit.z

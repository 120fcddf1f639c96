"""The course of the blind search, and the choice between the two kinds of endmember. See docs/methods.md."""

from dataclasses import replace

import torch
from torch import Tensor

from .._math.scores import match
from .._models import LINEAR, MixingModel
from .archetypes import find_archetypes
from .hull import Hull
from .screening import Screened, screen
from .span import first_hull, is_flat, spans_noise
from .stages import Finding, Stages, Step, disagreement
from .vertices import enclose, enclose_again, in_range

_HOLDS = 1.5  # The misfit, over the noise, up to which the model is taken to hold.
_SHARP = 0.3  # The log-likelihood per pixel by which a simplex must beat a Gaussian where the model may not hold.


def search(
    pixels: Tensor, m: int, given: Tensor, held: int, model: MixingModel, seed: int, tol: float
) -> Stages[Finding]:
    """Find m endmembers. Rows of `given` start the first ones, and `held` of them stay as they are."""
    stages = _search(pixels, m, given.double(), held, model, torch.Generator().manual_seed(seed), tol)
    while True:
        try:
            step = next(stages)
        except StopIteration as stop:
            finding: Finding = stop.value
            order = _order_of(finding.E, given, held)
            return replace(
                finding, E=finding.E[order], spikes=None if finding.spikes is None else finding.spikes[order]
            )
        yield step._replace(E=step.E[_order_of(step.E, given, held)])


def _order_of(E: Tensor, given: Tensor, held: int) -> list[int]:
    """Each start keeps its place, for the endmember that is nearest to it."""
    nearest = match(E[held:].nan_to_num(0), given[held:].to(E))[0] if len(given) > held else []
    return list(dict.fromkeys([*range(held), *(held + int(k) for k in nearest), *range(len(E))]))


def _search(
    pixels: Tensor, m: int, given: Tensor, held: int, model: MixingModel, generator: torch.Generator, tol: float
) -> Stages[Finding]:
    data = screen(pixels, m, generator)
    flat = LINEAR if model._bounces and is_flat(data, m) else model
    hull = yield from first_hull(data, m, given, held, flat, generator, tol)
    finding = yield from _choose(data, hull, given, held, model, generator, tol)
    if spans_noise(hull):
        finding.warnings.append(f"Fewer than {m} endmembers explain all but the noise. Try fewer.")
    return finding


def _choose(
    data: Screened, hull: Hull, given: Tensor, held: int, model: MixingModel, generator: torch.Generator, tol: float
) -> Stages[Finding]:
    """The likeliest simplex in the hull, or archetypes."""
    m, misfit = len(hull.E), hull.variance / data.variance
    # With few bands or pixels the noise estimate holds signal too, and says nothing about the fit.
    judged = data.X.shape[1] >= 4 * m + 8 and len(data.X) >= 2 * data.X.shape[1]
    fit = f"the best fit with {m} endmembers leaves {misfit:.1f} times the noise"
    if not judged:
        fit = "there are too few bands or pixels to compare the fit with the noise"

    holds, simplex = judged and misfit < _HOLDS, None
    if holds:
        simplex, sharpness = yield from enclose(data, hull, held, generator, tol)
        if in_range(simplex.E, hull) and (sharpness > 0 or misfit < 1.05):
            simplex.reason = f"Vertices of the likeliest simplex: {fit}, so the model holds."
            return simplex
    finding, pure = yield from _archetypes(data, m, given, held, model, generator)
    if not holds and pure < (0.05 if judged else 0.22) + min(3 * m * 0.1 ** (m - 1), 0.6):
        simplex, sharpness = yield from enclose(data, hull, held, generator, tol)
        dense = simplex.spikes is not None and not simplex.spikes.any()
        if dense and in_range(simplex.E, hull) and sharpness > min(_SHARP, 0.1 * (m - 1)):
            simplex.reason = (
                f"Vertices of the likeliest simplex: {fit}, but the pixels fill a simplex with sharp edges."
            )
            return simplex
    why = "no simplex of possible spectra fits their edges" if simplex else f"{pure:.0%} of the pixels are nearly pure"
    finding.reason = f"Archetypes, averages of the purest pixels: {fit}, and {why}."
    return finding


def _archetypes(
    data: Screened, m: int, given: Tensor, held: int, model: MixingModel, generator: torch.Generator
) -> Stages[tuple[Finding, float]]:
    for found in find_archetypes(data.X, m, given, held, model, generator):
        yield Step("archetypes", found.E, found.loss)
    return Finding(found.E, "archetypes", found.loss, model, None, disagreement(found.disagreement, 5.0)), found.pure


def refit(X: Tensor, finding: Finding, held: int, seed: int) -> Tensor:
    """The endmembers that other screened pixels of the same scene give, from the finding as a start."""
    if finding.spikes is None:
        generator = torch.Generator().manual_seed(seed)
        return list(find_archetypes(X, len(finding.E), finding.E, held, finding.model, generator))[-1].E
    return enclose_again(X, finding, held)

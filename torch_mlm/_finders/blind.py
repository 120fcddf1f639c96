"""The blind search from end to end: survey the pixels, let the finders compete, and keep the given order."""

from dataclasses import replace

import torch
from torch import Tensor

from .._math.scores import match
from .archetypes import Archetypes
from .base import Finder, Finding, Stages, Task
from .bins import Bins
from .judge import Judge
from .pure import PurePixels
from .simplex import LikeliestSimplex
from .survey import take_survey

FINDERS: dict[str, Finder] = {"pure": PurePixels(), "simplex": LikeliestSimplex(), "archetypes": Archetypes()}


def search(pixels: Tensor, task: Task, finder: str) -> Stages[Finding]:
    bins = Bins(pixels, task.model.traits.treats_bands_alike)
    stages = _search(bins.pixels, task._replace(given=bins.narrow(task.given)), finder)

    def restored(E: Tensor) -> tuple[Tensor, list[int]]:
        E = torch.cat([task.given[: task.held], bins.widen(E[task.held :])])
        return E[order := _order_of(E, task.given, task.held)], order

    while True:
        try:
            step = next(stages)
        except StopIteration as stop:
            (E, order), spikes = restored(stop.value.E), stop.value.spikes
            return replace(stop.value, E=E, spikes=None if spikes is None else spikes[order])
        yield step._replace(E=restored(step.E)[0])


def _order_of(E: Tensor, given: Tensor, held: int) -> list[int]:
    """Each start keeps its place, for the endmember that is nearest to it."""
    nearest = match(E[held:].nan_to_num(0), given[held:].to(E))[0] if len(given) > held else []
    return list(dict.fromkeys([*range(held), *(held + int(k) for k in nearest), *range(len(E))]))


def _search(pixels: Tensor, task: Task, finder: str) -> Stages[Finding]:
    survey, outliers = yield from take_survey(pixels, task)
    finding = yield from Judge(FINDERS if finder == "auto" else {finder: FINDERS[finder]}).choose(survey)
    if outliers:
        finding.notes.append(
            f"{outliers:,} of the {len(pixels):,} pixels searched are outliers ({outliers / len(pixels):.1%}), "
            "such as cloud or faults. They were left out of the search, and are mapped like the rest."
        )
    if task.model.traits.bounces and finding.kind != "simplex":
        finding.notes.append(
            "The data cannot tell P from the brightness of the spectra, so the least scattering was taken: each "
            "spectrum is as bright as its purest pixels, and P says how much darker a pixel is."
        )
    if survey.hull.spans_noise():
        finding.warnings.append(f"Fewer than {task.m} endmembers explain all but the noise. Try fewer.")
    return finding

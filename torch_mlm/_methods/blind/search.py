"""The blind search from end to end: set a dark material aside, survey the pixels, and let the finders compete."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._common.geometry import largest_angle, match
from .archetypes import Archetypes
from .base import Finder, FoundSpectra, SearchTask, Stages
from .judge import Judge
from .published import PUBLISHED
from .pure import PurePixels
from .screening import BRIGHT, DARK_LEVELS, Bins, Heap, dark_heap
from .simplex import LikeliestSimplex
from .survey import make_survey, quick_fit
from .tuning import tune

_FINDERS: dict[str, Finder] = {"pure": PurePixels(), "simplex": LikeliestSimplex(), "archetypes": Archetypes()}
FINDER_NAMES = ("auto", *_FINDERS, *PUBLISHED)
_DIFFERENT = 5.0  # In degrees. Proposals that lie closer find the same materials.
_NEEDED = 10.0  # An endmember is not given up if the misfit's strongest variance would grow by this factor.


def search(pixels: Tensor, task: SearchTask, finder: str) -> Stages[FoundSpectra]:
    """The endmembers of the pixels (n, bands), by one of `FINDER_NAMES`."""
    if finder in PUBLISHED:
        return PUBLISHED[finder].find(pixels, task)
    heap = _dark_material(pixels, task)
    if heap is None:
        return (yield from _search_in_bins(pixels, task, finder))

    if task.held == task.m - 1:
        finding = FoundSpectra(
            task.given, "pure", 0.0, reason="The one unknown spectrum is the mean of the dark pixels."
        )
    else:
        stages = _search_in_bins(heap.others, task._replace(m=task.m - 1), finder)
        finding = yield from _showing(stages, lambda E: torch.cat([E, heap.spectrum]))
    finding.remarks.note(
        f"{heap.share:.1%} of the pixels are nearly black, and few lie between them and the rest. They were taken "
        f"for a dark material such as water, and their mean is endmember {task.m}."
    )
    E, *rivals = (torch.cat([spectra, heap.spectrum]) for spectra in (finding.E, *finding.rivals))
    return replace(finding, E=E, rivals=rivals, dark=True)


def search_again(X: Tensor, finding: FoundSpectra, task: SearchTask) -> Tensor:
    """The endmembers that other pixels X of the same scene give, from the finding as a start."""
    if not finding.dark:
        return _tuned(X, (_FINDERS | PUBLISHED)[finding.kind].again(X, finding, task), finding.kind, task)
    E, spectrum = finding.E.tensor_split([task.m - 1])
    heap = dark_heap(X)
    if heap is not None:
        X, spectrum = heap.others, heap.spectrum
    return torch.cat([search_again(X, replace(finding, E=E, dark=False), task._replace(m=task.m - 1)), spectrum])


def _dark_material(pixels: Tensor, task: SearchTask) -> Heap | None:
    """The heap of dark pixels, if it is to have an endmember.

    It has none if the bright pixels need them all. It is then a patch that scatters nearly all its light away, or a
    material that is mixed throughout the scene, and the finders deal with both.
    """
    if task.m <= max(len(task.given), 1):
        return None
    heap = dark_heap(pixels)
    if heap is None:
        return None
    brightest = heap.others.mean(1).quantile(BRIGHT)
    if (task.given.mean(1) < max(DARK_LEVELS) * brightest).any():
        return None
    fewer, whole = (_strongest_misfit(heap.others, task, m) for m in (task.m - 1, task.m))
    return heap if fewer < _NEEDED * whole else None


def _strongest_misfit(pixels: Tensor, task: SearchTask, m: int) -> float:
    generator = torch.Generator().manual_seed(task.generator.initial_seed())  # The search's own draws stay as they are.
    affine = quick_fit(pixels, task._replace(m=m, generator=generator)).without_outliers()
    return affine.strongest + affine.least_variance


def _search_in_bins(pixels: Tensor, task: SearchTask, finder: str) -> Stages[FoundSpectra]:
    bins = Bins(pixels, task.model.traits.treats_bands_alike)

    def restored(E: Tensor) -> Tensor:
        E = task.with_held(bins.widen(E))
        return E[_order_of(E, task)]

    binned = task._replace(given=bins.narrow(task.given))
    finding = yield from _showing(_compete(bins.pixels, binned, finder), restored)
    E = task.with_held(bins.widen(finding.E))
    order = _order_of(E, task)
    spikes = None if finding.spikes is None else finding.spikes[order]
    rivals = [bins.widen(rival) for rival in finding.rivals]
    return replace(finding, E=E[order], spikes=spikes, rivals=[rival[match(rival, E[order])[0]] for rival in rivals])


def _showing(stages: Stages[FoundSpectra], change: Callable[[Tensor], Tensor]) -> Stages[FoundSpectra]:
    """The same stages, with the spectra that each step shows changed."""
    while True:
        try:
            step = next(stages)
        except StopIteration as stop:
            return stop.value
        yield step._replace(E=change(step.E))


def _order_of(E: Tensor, task: SearchTask) -> list[int]:
    """Each start keeps its place, for the endmember that is nearest to it."""
    order = list(range(task.held))
    if len(task.given) > task.held:
        nearest, _ = match(E[task.held :].nan_to_num(0), task.given[task.held :].to(E))
        order += [task.held + k for k in nearest]
    return order + [k for k in range(len(E)) if k not in order]


def _tuned(X: Tensor, E: Tensor, kind: str, task: SearchTask) -> Tensor:
    """Archetypes become albedos only once they are chosen. Tuned, they would beat pure pixels that are right."""
    return tune(X, E, task) if kind == "archetypes" and task.model.traits.bounces else E


def _compete(pixels: Tensor, task: SearchTask, finder: str) -> Stages[FoundSpectra]:
    survey = yield from make_survey(pixels, task)
    judge = Judge(_FINDERS if finder == "auto" else {finder: _FINDERS[finder]})
    finding = yield from judge.choose(survey)
    gaps = [largest_angle(rival, finding.E) for rival in finding.rivals]
    finding.rivals = [rival for rival, gap in zip(finding.rivals, gaps, strict=True) if gap > _DIFFERENT]
    if finding.rivals:
        finding.remarks.warn(
            f"Other spectra describe the scene about as well, and differ from these by up to {max(gaps):.0f}°. "
            "Any intervals allow for that. Try fewer endmembers, or give known spectra."
        )
    finding.E = _tuned(survey.X, finding.E, finding.kind, task)
    if survey.outliers:
        finding.remarks.note(
            f"{survey.outliers:,} of the {len(pixels):,} pixels searched are outliers "
            f"({survey.outliers / len(pixels):.1%}), such as cloud or faults. They were left out of the search, and "
            "are mapped like the rest."
        )
    if task.model.traits.bounces and finding.kind != "simplex":
        finding.remarks.note(
            "The data cannot tell P from the brightness of the spectra, so the least scattering was taken: each "
            "spectrum is about as bright as its purest pixels, and P says how much darker a pixel is."
        )
    if survey.affine.spans_noise():
        finding.remarks.warn("Fewer endmembers than were asked for explain all but the noise. Try fewer.")
    return finding

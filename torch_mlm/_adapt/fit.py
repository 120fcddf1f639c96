"""Fitting the albedos to a sample of pixels, and deciding whether to keep them."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._models import Physics
from .._solve.misfit import Misfit
from .account import Adaptation
from .albedos import Albedos
from .groups import group_spectra
from .objective import objective

# So many determine the few numbers as well as the whole scene would.
_PIXELS = 256
_MOST_BANDS = 90
_PIXELS_WITHOUT_KERNELS = 2 * _MOST_BANDS  # The other solver is slower. These are the fewest that show the noise.
# Advice is given unasked, so it must cost little beside the run.
_ADVISING_PIXELS = 128
_MOST_ADVISED = 30  # spectra

# The albedos are kept if they lower the misfit by this share, after their price is paid. On flat ground, where they
# make the abundances worse, variation within the materials lets it fall by up to 18%.
_LEAST_FALL = 0.2

# The objective has several minima, so the descent starts from the best of a few usual cases.
_USUAL_SCATTERING = 0.1  # The starts lie off p = 0 and g = 1, where the parameters' gradients vanish.
_USUAL_GAIN = 1.01
_CANOPY_SCATTERING = 0.65
_POWDER_SCATTERING = 0.9
_LEAF_GAIN = 2.0  # A leaf transmits about as much as it reflects.

# A step holds several updates, because L-BFGS begins each one by evaluating again where it stands.
_UPDATES_PER_STEP = 4
_TRIALS_PER_STEP = 15


class _Effort(NamedTuple):
    most_trials: int
    settled: float  # The descent ends when two steps in a row lower the misfit by a smaller share.
    rough: bool


_THOROUGH = _Effort(100, 1e-4, rough=False)
_QUICK = _Effort(40, 1e-3, rough=True)  # For one candidate among several, which every default run pays for.

Watcher = Callable[[Tensor, float], None]


def adapt_spectra(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None = None, watcher: Watcher | None = None
) -> Adaptation:
    """Adapt the spectra E (m, bands) to the pixels X (n, bands), of which a few hundred are used. Both are on the CPU.

    The spectra of one class are adapted alike. After each step, `watcher` is given the spectra and the objective.
    """
    albedos, misfit = _fit(X, E, model, classes, watcher, _THOROUGH)
    before = misfit(albedos.given).item()
    after = misfit(albedos()).item()
    with_price = objective(albedos, misfit).exp().item()
    if not is_much_lower(with_price, before):
        return Adaptation(E, E, E.new_zeros(len(E)), E.new_ones(len(E)), False, before, after)
    groups = albedos.groups
    return Adaptation(albedos(E), E, albedos.scattering[groups], albedos.gain[groups], True, before, after)


def fit_albedos(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, watcher: Watcher | None
) -> tuple[Tensor, Tensor]:
    """The best scattering (m,) and gain (m,), however little they help. Each group's mean stands for its spectra."""
    groups = group_spectra(E, classes)
    members = torch.nn.functional.one_hot(groups).to(E).T
    means = members @ E / members.sum(1, keepdim=True)
    show = watcher and (lambda spectra, value: watcher(E * (spectra / means).nan_to_num(1)[groups], value))
    albedos, _ = _fit(X, means, model, None, show, _QUICK)
    rows = albedos.groups[groups]
    return albedos.scattering[rows], albedos.gain[rows]


def _fit(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, watcher: Watcher | None, effort: _Effort
) -> tuple[Albedos, Misfit]:
    albedos, misfit = _set_up(X, E, model, classes, effort.rough)
    _take_best_start(albedos, misfit)
    for value in _descend(albedos, misfit, effort):
        if watcher is not None:
            watcher(albedos(E).detach(), value)
    return albedos.requires_grad_(False), misfit


def promises_better_fit(X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None = None) -> bool:
    """Whether one of the starts would already be kept. It takes no steps, and so costs little."""
    if len(E) > _MOST_ADVISED:
        return False
    albedos, misfit = _set_up(X[:: len(X) // _ADVISING_PIXELS + 1], E, model, classes)
    before = misfit(albedos.given).item()
    if not is_much_lower(misfit.least, before):
        return False
    return is_much_lower(math.exp(_take_best_start(albedos, misfit)), before)


def misfit_of(X: Tensor, E: Tensor, model: Physics) -> float:
    """The misfit of the spectra as they are."""
    albedos, misfit = _set_up(X, E, model, None)
    return misfit(albedos.given).item()


def is_much_lower(misfit: float, before: float) -> bool:
    """Whether the misfit has fallen far enough to be worth other spectra."""
    return misfit < (1 - _LEAST_FALL) * before


def _set_up(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, rough: bool = False
) -> tuple[Albedos, Misfit]:
    """The module and the misfit, on evenly spaced pixels and bands."""
    pixels = _PIXELS if model.traits.multilinear_case else _PIXELS_WITHOUT_KERNELS
    rows = torch.linspace(0, len(X) - 1, min(len(X), pixels)).long()
    stride = math.ceil(X.shape[1] / _MOST_BANDS) if model.traits.treats_bands_alike else 1
    albedos = Albedos(E[:, ::stride].double(), group_spectra(E, classes), model)
    return albedos, Misfit(X[rows, ::stride].double(), model, rough=rough)


def _starts(groups: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The scattering and gain of each group: alike in all of them, and then with each in turn as the vegetation."""
    scattering = torch.full((groups,), _USUAL_SCATTERING, dtype=torch.float64)
    gain = torch.full_like(scattering, _USUAL_GAIN)
    for shared in (_USUAL_SCATTERING, _CANOPY_SCATTERING, _POWDER_SCATTERING):
        yield torch.full_like(scattering, shared), gain
    for is_vegetation in torch.eye(groups, dtype=torch.bool):
        yield scattering.masked_fill(is_vegetation, _CANOPY_SCATTERING), gain
        yield scattering, gain.masked_fill(is_vegetation, _LEAF_GAIN)


@torch.no_grad()
def _take_best_start(albedos: Albedos, misfit: Misfit) -> float:
    """Move the albedos there, and return the objective."""
    starts = list(_starts(len(albedos.gain)))
    values = []
    for start in starts:
        albedos.move_to(*start)
        values.append(objective(albedos, misfit).item())
    best = min(values)
    albedos.move_to(*starts[values.index(best)])
    return best


class _LBFGS(torch.optim.LBFGS):
    """torch's own, without the guard against torch.compile, whose first use imports modules for seconds."""

    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


def _descend(albedos: Albedos, misfit: Misfit, effort: _Effort) -> Iterator[float]:
    """Take the optimizer's steps one by one, and yield the objective after each."""
    optimizer = _LBFGS(
        albedos.parameters(), max_iter=_UPDATES_PER_STEP, max_eval=_TRIALS_PER_STEP, line_search_fn="strong_wolfe"
    )
    tried: list[float] = []

    def closure() -> Tensor:
        albedos.zero_grad()
        value = objective(albedos, misfit)
        value.backward()
        tried.append(value.item())
        return value

    has_stalled = False
    while len(tried) < effort.most_trials:
        start = albedos.scattering.detach(), albedos.gain.detach()
        before = optimizer.step(closure).item()
        if not math.isfinite(tried[-1]):  # The line search divides by zero where the objective has a step.
            albedos.move_to(*start)
            return
        yield min(tried)
        stalls = before - min(tried) < effort.settled
        if stalls and has_stalled:
            return
        if stalls:  # The curvature that it has learned may be at fault, so it tries once without.
            optimizer.state.clear()
        has_stalled = stalls

"""`adapt`: turning given reflectances into the albedos that a scene asks for. See docs/methods.md.

What a fit leaves beyond the noise is the model's own error, which is the same in many pixels. More pixels therefore
make nothing more certain, and the objective does not grow with their number: a change must lower the misfit by a share.
The constants were chosen on the scenes that docs/accuracy.md marks as tuned on.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._common.sample import some_rows
from .._models import Physics
from .._results.manifest import Table
from .._solvers.drivers import lbfgs_steps
from .._solvers.misfit import Misfit
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Problem

AfterStep = Callable[[Tensor, float], None]  # It is given the spectra and the objective.

_DARKEST = 1e-6  # The mean that stands in for a black spectrum's, in a ratio.

# An optimizer's trial steps can be long, and these keep the spectra finite. No material comes near them.
_MOST_DEPTH = 6.0  # p = 0.9975
_MOST_LOG_GAIN = 1.5  # g = 4.5

MOST_GROUPS = 12  # of spectra that are adapted alike
_CLUSTERS = 6  # for a larger library without classes
_SAME_SHAPE = 1e-6  # The distance between unit-length spectra that rounding alone can make.

# To double a spectrum's brightness, the misfit must fall by 2%. So where the data cannot tell two changes apart, as
# with the scattering of a dark, flat powder, the smaller one is taken.
_PRICE_OF_BRIGHTENING = 0.045
# Most materials have no gain, and one that is free soaks up shade and variation. So the first few percent are dear, and
# the price then levels off: a leaf, which transmits as much as it reflects, pays a further 8% for its gain of 2.
_MOST_FOR_A_GAIN = 0.12
_HALF_PRICED_LOG_GAIN = 0.3
# The grains of one powder scatter much alike, and where they do not, a closer fit is often a worse answer.
_PRICE_OF_UNLIKE_DEPTHS = 0.006

_NOTICEABLE = 0.05  # The share by which a spectrum's brightness must change, to be named.
_MOST_NAMED = 12

# So many pixels and bands determine the few numbers as well as the whole scene would.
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

_SEARCHED_PIXELS = 4096  # for the purest, after a blind search
_PURE = 0.95  # A pixel with this abundance stands for its material.
_PUREST_SHARE = 0.01  # If fewer than this share of the pixels are pure, the purest stand in.


def albedo(reflectance: Tensor, scattering: Tensor, gain: Tensor) -> Tensor:
    """(m, bands), (m,), (m,) -> (m, bands). With a gain of 1, it undoes the multilinear model at P = `scattering`."""
    p = scattering.unsqueeze(1)
    return gain.unsqueeze(1) * reflectance / (1 - p + p * reflectance)


class _Albedos(nn.Module):
    """The spectra (m, bands) with a scattering p from 0 to 1 and a gain g from 1 up, for each of their `groups` (m,).

    The parameters are the square roots of the depth −log(1 − p) and of log g, so that an optimizer needs no bounds.
    """

    given: Tensor
    groups: Tensor

    def __init__(self, spectra: Tensor, groups: Tensor, model: Physics) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("given", spectra)
        self.register_buffer("groups", groups)
        self.depth_root = nn.Parameter(spectra.new_zeros(int(groups.max()) + 1))
        self.gain_root = nn.Parameter(torch.zeros_like(self.depth_root))

    @property
    def depth(self) -> Tensor:
        return self.depth_root.square().clamp(max=_MOST_DEPTH)

    @property
    def scattering(self) -> Tensor:
        """p of each group."""
        return 1 - torch.exp(-self.depth)

    @property
    def gain(self) -> Tensor:
        """g of each group."""
        return self.gain_root.square().clamp(max=_MOST_LOG_GAIN).exp()

    @torch.no_grad()
    def move_to(self, scattering: Tensor, gain: Tensor) -> None:
        self.depth_root.copy_((-torch.log1p(-scattering)).sqrt())
        self.gain_root.copy_(gain.log().sqrt())

    def forward(self, spectra: Tensor | None = None) -> Tensor:
        """The adapted spectra. `spectra` are the same materials on other bands, and by default the given ones."""
        spectra = self.given if spectra is None else spectra
        return self.model.clip(albedo(spectra, self.scattering[self.groups], self.gain[self.groups]))

    def brightening(self) -> Tensor:
        """The factor by which the mean of each group has risen."""
        members = nn.functional.one_hot(self.groups).to(self.given).T
        return (members @ self().mean(1) + _DARKEST) / (members @ self.given.mean(1) + _DARKEST)


def group_spectra(E: Tensor, classes: Sequence[str] | None) -> Tensor:
    """A number from 0 up for each spectrum: that of its class, or of its distinct row, or else of its cluster."""
    if classes is not None and len(names := list(dict.fromkeys(classes))) <= MOST_GROUPS:
        return torch.tensor([names.index(name) for name in classes])
    distinct, rows = E.unique(dim=0, return_inverse=True)
    if len(distinct) <= MOST_GROUPS:
        return rows
    return _cluster_shapes(distinct)[rows]


def _cluster_shapes(E: Tensor) -> Tensor:
    """Each new centre is the shape that lies farthest from those so far, and a spectrum joins its nearest centre."""
    shapes = torch.nn.functional.normalize(E, dim=1)
    nearest = (shapes - shapes.mean(0)).norm(dim=1)
    distances = []
    for _ in range(_CLUSTERS):
        distances.append((shapes - shapes[nearest.argmax()]).norm(dim=1))
        nearest = torch.stack(distances).amin(0)
        if nearest.max() < _SAME_SHAPE:
            break
    return torch.stack(distances).argmin(0)


class Adaptation(NamedTuple):
    """The outcome for m spectra. Where the albedos did not pay, `spectra` are the given ones, p is 0 and g is 1."""

    spectra: Tensor  # (m, bands)
    given: Tensor  # (m, bands)
    scattering: Tensor  # (m,)
    gain: Tensor  # (m,)
    is_kept: bool = True
    misfit_before: float = 1.0
    misfit_after: float = 1.0  # that of the best albedos, whether or not they were kept

    @property
    def brightening(self) -> Tensor:
        return (self.spectra.mean(1) / self.given.mean(1)).nan_to_num(1.0)

    def evidence(self, names: Sequence[str]) -> Table:
        """A row for each spectrum."""
        return [
            {"material": name, "scattering": float(p), "gain": float(g), "brightening": float(factor)}
            for name, p, g, factor in zip(names, self.scattering, self.gain, self.brightening, strict=True)
        ]

    def note(self, names: Sequence[str]) -> str:
        if not self.is_kept:
            fall = max(0.0, 1 - self.misfit_after / self.misfit_before)
            return (
                "adapt left the spectra as they were. Albedos would lower the misfit by only "
                f"{fall:.0%}, which is too little for the changes that they need."
            )
        return (
            f"adapt turned the spectra into albedos, which lowered the misfit from {self.misfit_before:.1%} to "
            f"{self.misfit_after:.1%} of a pixel's brightness. {self.changes(names)}"
        )

    def changes(self, names: Sequence[str]) -> str:
        """A sentence for a newcomer. `names` may repeat, as those of classes do."""
        factors: dict[str, list[float]] = {}
        for name, factor in zip(names, self.brightening.tolist(), strict=True):
            factors.setdefault(name, []).append(factor)
        means = {name: fmean(values) for name, values in factors.items()}
        parts = [f"{name} {factor:.2f}" for name, factor in means.items() if abs(factor - 1) >= _NOTICEABLE]
        if not parts:
            return "The spectra hardly changed."
        if len(parts) > _MOST_NAMED:
            parts[_MOST_NAMED:] = [f"and {len(parts) - _MOST_NAMED} more"]
        return f"To suit the scene, spectra were made so many times as bright as given: {', '.join(parts)}."


class _Effort(NamedTuple):
    most_trials: int
    settled: float  # The descent ends when two steps in a row lower the misfit by a smaller share.
    rough: bool


_THOROUGH = _Effort(100, 1e-4, rough=False)
_QUICK = _Effort(40, 1e-3, rough=True)  # For one candidate among several, which every default run pays for.


def adapt_spectra(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None = None, watcher: AfterStep | None = None
) -> Adaptation:
    """Adapt the spectra E (m, bands) to the pixels X (n, bands), of which a few hundred are used. Both are on the CPU.

    The spectra of one class are adapted alike.
    """
    albedos, misfit = _fit(X, E, model, classes, watcher, _THOROUGH)
    before = misfit(albedos.given).item()
    after = misfit(albedos()).item()
    with_price = _objective(albedos, misfit).exp().item()
    if not _is_much_lower(with_price, before):
        return Adaptation(E, E, E.new_zeros(len(E)), E.new_ones(len(E)), False, before, after)
    groups = albedos.groups
    return Adaptation(albedos(E), E, albedos.scattering[groups], albedos.gain[groups], True, before, after)


def fit_albedos(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, watcher: AfterStep | None
) -> tuple[Tensor, Tensor]:
    """The best scattering (m,) and gain (m,), however little they help. Each group's mean stands for its spectra."""
    groups = group_spectra(E, classes)
    members = torch.nn.functional.one_hot(groups).to(E).T
    means = members @ E / members.sum(1, keepdim=True)
    show = watcher and (lambda spectra, value: watcher(E * (spectra / means).nan_to_num(1)[groups], value))
    albedos, _ = _fit(X, means, model, None, show, _QUICK)
    rows = albedos.groups[groups]
    return albedos.scattering[rows], albedos.gain[rows]


def adapt_found(X: Tensor, E: Tensor, held: int, model: Physics, watcher: AfterStep | None = None) -> Adaptation:
    """Adapt the spectra E that a search found in the pixels X. The first `held` of them were given.

    A search bends its spectra to make up for the bounces that they lack, and adapting those changes little. So it
    starts again from each one's purest pixels, which are true reflectances. Where no pixel is pure, that fits worse.
    """
    purest = model.clip(_purest_pixels(X, E, model))
    fresh = adapt_spectra(X, torch.cat([E[:held], purest[held:]]), model, watcher=watcher)
    as_found, misfit = _set_up(X, E, model, None)
    if fresh.is_kept and _is_much_lower(fresh.misfit_after, misfit(as_found.given).item()):
        return fresh
    return adapt_spectra(X, E, model, watcher=watcher)


def _purest_pixels(X: Tensor, E: Tensor, model: Physics) -> Tensor:
    """(m, bands): the mean of each material's."""
    X = some_rows(X, _SEARCHED_PIXELS).double()
    abundances = solve_pixels(Problem(model, X, E).lifted(), tol=1e-4).z[:, : len(E)]
    least = abundances.quantile(1 - _PUREST_SHARE, dim=0).clamp(max=_PURE)
    members = (abundances >= least).double()
    return members.T @ X / members.sum(0).unsqueeze(1)


def promises_better_fit(X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None = None) -> bool:
    """Whether one of the starts would already be kept. It takes no steps, and so costs little."""
    if len(E) > _MOST_ADVISED:
        return False
    albedos, misfit = _set_up(some_rows(X, _ADVISING_PIXELS), E, model, classes)
    before = misfit(albedos.given).item()
    if not _is_much_lower(misfit.least, before):
        return False
    return _is_much_lower(math.exp(_take_best_start(albedos, misfit)), before)


def _fit(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, watcher: AfterStep | None, effort: _Effort
) -> tuple[_Albedos, Misfit]:
    albedos, misfit = _set_up(X, E, model, classes, effort.rough)
    _take_best_start(albedos, misfit)
    objective = partial(_objective, albedos, misfit)
    for value in lbfgs_steps(objective, list(albedos.parameters()), effort.most_trials, effort.settled):
        if watcher is not None:
            watcher(albedos(E).detach(), value)
    return albedos.requires_grad_(False), misfit


def _set_up(
    X: Tensor, E: Tensor, model: Physics, classes: Sequence[str] | None, rough: bool = False
) -> tuple[_Albedos, Misfit]:
    """The module and the misfit, on evenly spaced pixels and bands."""
    pixels = _PIXELS if model.traits.multilinear_case else _PIXELS_WITHOUT_KERNELS
    rows = torch.linspace(0, len(X) - 1, min(len(X), pixels)).long()
    stride = math.ceil(X.shape[1] / _MOST_BANDS) if model.traits.treats_bands_alike else 1
    albedos = _Albedos(E[:, ::stride].double(), group_spectra(E, classes), model)
    return albedos, Misfit(X[rows, ::stride].double(), model, rough=rough)


def _objective(albedos: _Albedos, misfit: Misfit) -> Tensor:
    """The changes' price is higher with few bands, where any two numbers to a spectrum would improve the fit."""
    log_misfit = misfit(albedos()).log()
    log_gain = albedos.gain.log()
    prices = (
        _PRICE_OF_BRIGHTENING * albedos.brightening().log().square()
        + _MOST_FOR_A_GAIN * log_gain / (log_gain + _HALF_PRICED_LOG_GAIN)
        + _PRICE_OF_UNLIKE_DEPTHS * (albedos.depth - albedos.depth.mean()).square()
    )
    parameters_per_band = 2 * len(prices) / albedos.given.shape[1]
    return log_misfit + (1 + parameters_per_band) ** 2 * prices.sum()


@torch.no_grad()
def _take_best_start(albedos: _Albedos, misfit: Misfit) -> float:
    """Move the albedos there, and return the objective."""
    starts = list(_starts(len(albedos.gain)))
    values = []
    for start in starts:
        albedos.move_to(*start)
        values.append(_objective(albedos, misfit).item())
    best = min(values)
    albedos.move_to(*starts[values.index(best)])
    return best


def _starts(groups: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The scattering and gain of each group: alike in all of them, and then with each in turn as the vegetation."""
    scattering = torch.full((groups,), _USUAL_SCATTERING, dtype=torch.float64)
    gain = torch.full_like(scattering, _USUAL_GAIN)
    for shared in (_USUAL_SCATTERING, _CANOPY_SCATTERING, _POWDER_SCATTERING):
        yield torch.full_like(scattering, shared), gain
    for is_vegetation in torch.eye(groups, dtype=torch.bool):
        yield scattering.masked_fill(is_vegetation, _CANOPY_SCATTERING), gain
        yield scattering, gain.masked_fill(is_vegetation, _LEAF_GAIN)


def _is_much_lower(misfit: float, before: float) -> bool:
    """Whether the misfit has fallen far enough to be worth other spectra."""
    return misfit < (1 - _LEAST_FALL) * before

"""The stages of the blind search, and the choice between the two kinds of endmember. See docs/methods.md."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._math.model import bounce
from .._math.scores import largest_angle, match
from .archetypes import find_archetypes
from .hull import Hull, grow, project, refine
from .screening import Screened, pick_start, screen
from .simplex import Cloud, Simplex, anneal, climb, gaussian_likelihood
from .starts import pick_extremes

_HOLDS = 1.5  # The misfit, over the noise, up to which the model is taken to hold.
_STUCK = 1.15  # The misfit above which a second start is tried.
_HOPELESS = 4.0  # And above which the fault is not in the start.
_SPARSE_GAIN = 0.1  # The log-likelihood per pixel that absent materials must gain, to be believed.
_SHARP = 0.3  # The log-likelihood per pixel by which a simplex must beat a Gaussian where the model may not hold.
_OUTLIERS = 1e-5

T = TypeVar("T")


class Step(NamedTuple):
    stage: str
    E: Tensor
    loss: float  # the mean squared misfit per pixel


Stages = Generator[Step, None, T]


@dataclass
class Finding:
    """The endmembers, their kind, and why."""

    E: Tensor
    kind: str
    loss: float
    linear: bool = False
    spikes: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
    reason: str = ""


def search(pixels: Tensor, m: int, given: Tensor, held: int, linear: bool, seed: int, tol: float) -> Stages[Finding]:
    """Find m endmembers. Rows of `given` start the first ones, and `held` of them stay as they are."""
    stages = _search(pixels, m, given.double(), held, linear, torch.Generator().manual_seed(seed), tol)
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
    pixels: Tensor, m: int, given: Tensor, held: int, linear: bool, generator: torch.Generator, tol: float
) -> Stages[Finding]:
    data = screen(pixels, m, generator)
    flat = linear or _is_flat(data, m)
    hull = yield from _first_hull(data, m, given, held, flat, generator, tol)
    finding = yield from _choose(data, hull, given, held, linear, generator, tol)
    if _spans_noise(hull):
        finding.warnings.append(f"Fewer than {m} endmembers explain all but the noise. Try fewer.")
    return finding


def _spans_noise(hull: Hull) -> bool:
    """Whether the pixels spread along some direction of the hull by no more than noise can (Marchenko–Pastur)."""
    (n, bands), cloud = hull.X.shape, _cloud(hull)
    if len(hull.E) < 2 or n < 10 * len(hull.E):
        return False
    spread, noise = torch.atleast_2d(cloud.mean[:, 1:].T.cov()), cloud.covariance.mean(0)[1:, 1:]
    beyond = spread - 1.3 * (1 + (bands / n) ** 0.5) ** 2 * noise
    return bool(torch.linalg.cholesky_ex(beyond).info > 0)


def _choose(
    data: Screened, hull: Hull, given: Tensor, held: int, linear: bool, generator: torch.Generator, tol: float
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
        simplex, sharpness = yield from _enclose(data, hull, held, generator, tol)
        if _in_range(simplex.E, hull) and (sharpness > 0 or misfit < 1.05):
            simplex.reason = f"Vertices of the likeliest simplex: {fit}, so the model holds."
            return simplex
    finding, pure = yield from _archetypes(data, m, given, held, linear, generator)
    if not holds and pure < (0.05 if judged else 0.22) + min(3 * m * 0.1 ** (m - 1), 0.6):
        simplex, sharpness = yield from _enclose(data, hull, held, generator, tol)
        dense = simplex.spikes is not None and not simplex.spikes.any()
        if dense and _in_range(simplex.E, hull) and sharpness > min(_SHARP, 0.1 * (m - 1)):
            simplex.reason = (
                f"Vertices of the likeliest simplex: {fit}, but the pixels fill a simplex with sharp edges."
            )
            return simplex
    why = "no simplex of possible spectra fits their edges" if simplex else f"{pure:.0%} of them are nearly pure"
    finding.reason = f"Archetypes, averages of the purest pixels: {fit}, and {why}."
    return finding


def _archetypes(
    data: Screened, m: int, given: Tensor, held: int, linear: bool, generator: torch.Generator
) -> Stages[tuple[Finding, float]]:
    for found in find_archetypes(data.X, m, given, held, linear, generator):
        yield Step("archetypes", found.E, found.loss)
    return Finding(found.E, "archetypes", found.loss, linear, None, _disagree(found.disagreement, 5.0)), found.pure


def _disagree(degrees: float, allowed: float) -> list[str]:
    if degrees <= allowed:
        return []
    return [f"Two starts fit equally well but disagree by {degrees:.1f}°. Try fewer endmembers, or give known spectra."]


def _is_flat(data: Screened, m: int) -> bool:
    """Whether a linear mixture explains all but the noise, and without a black endmember standing in for P."""
    (n, bands), mean, axes = data.X.shape, data.X.mean(0), data.axes[:, : m - 1]
    if m + 2 > bands or n < 2 * bands:
        return False
    noise = max(float(data.spread[m:].mean()), 1e-10 * float(mean.square().mean()))
    quiet = data.spread[m - 1] < 1.05 * (1 + (bands / n) ** 0.5) ** 2 * noise
    return bool(quiet and (mean - axes @ (mean @ axes)).norm() > 0.03 * mean.norm())


def _steps(hull: Hull, hulls: Iterator[Hull], leader: Hull | None = None) -> Stages[Hull]:
    """Returns the last of `hulls`. A rival's steps show the hull that still leads."""
    for hull in hulls:
        shown = leader or hull
        yield Step("hull", shown.E, float(shown.fit.loss.mean()))
    return hull


def _first_hull(
    data: Screened, m: int, given: Tensor, held: int, linear: bool, generator: torch.Generator, tol: float
) -> Stages[Hull]:
    """The hull of some bright pixels. Further starts are tried while it leaves more than the noise."""
    bright = data.X[data.bright[: 150 * m + 300]]
    hull = project(bright, pick_start(data, bright, m, given, generator), linear)
    hull = yield from _steps(hull, refine(hull, held, 30, 10 * tol))
    if len(given) == m or len(bright) <= 50 * m:
        return hull
    if hull.variance > _STUCK * data.variance and hull.variance < _HOPELESS * data.variance:
        other = project(bright, given if len(given) else bright.mean(0, keepdim=True).clamp(0, 0.99), linear)
        while len(other.E) < m:
            other = grow(other)
            other = yield from _steps(other, refine(other, held, 15 if len(other.E) == m else 3, 10 * tol), hull)
        hull = other if other.robust_loss < 0.99 * hull.robust_loss else hull
    if hull.variance >= _HOPELESS * data.variance:
        return hull
    # A rare material is among the unusual pixels, but so are faults: it must mend them at no cost to the others.
    unusual, allowed = data.X[data.unusual[: 10 * m]], 1.02 * hull.robust_loss
    X, best, least = torch.cat([bright, unusual]), hull, torch.inf
    for count in (m, m - 1)[:m]:
        if not (project(unusual, best.E, linear).fit.loss > 2 * hull.fit.loss.median()).any():
            break
        other = project(X, pick_start(data, X if count == m else bright, count, given, generator), linear)
        if count < m:  # What the common materials leave then points to the rare one.
            other = yield from _steps(other, refine(other.rows(slice(len(bright))), held, 15, 10 * tol), hull)
            other = grow(project(X, other.E, linear))
        other = yield from _steps(other, refine(other, held, 30, 10 * tol), hull)
        if other.rows(slice(len(bright))).robust_loss < allowed and other.fit.loss.sum() < least:
            best, least = other, float(other.fit.loss.sum())
    return best


def _cloud(hull: Hull) -> Cloud:
    m = len(hull.E)
    return Cloud(hull.fit.z[:, :m], hull.covariance()[:, :m, :m] * max(hull.variance, _floor(hull)))


def _enclose(
    data: Screened, hull: Hull, held: int, generator: torch.Generator, tol: float
) -> Stages[tuple[Finding, float]]:
    """The likeliest simplex, and how much likelier it is than a cloud without edges."""
    m = len(hull.E)
    eye, cloud, loss = torch.eye(m).to(hull.E), _cloud(hull), float(hull.fit.loss.mean())
    precise = cloud.covariance.diagonal(dim1=1, dim2=2).sum(1)
    points = cloud.mean[precise <= precise.quantile(0.98)]
    tried = []
    for spike in (0.0, 0.3, 0.0):
        corners = torch.cat([eye[:held], points[pick_extremes(points, m - held, generator, eye[:held])]])
        start = Simplex(torch.linalg.pinv(corners) if _spans(corners) else eye, eye.new_full((m,), spike))
        tried.append(anneal(cloud, start, held, (0.1, 0.03) if spike else (0.3, 0.1, 0.03)))
        best = max(tried, key=lambda s: s.likelihood - _SPARSE_GAIN * bool(s.spikes.any()))
        E = _vertices(best, hull.E, held)
        yield Step("simplex", E, loss)
    rivals = [
        _vertices(s, hull.E, held) for s in tried if not (s.spikes.any() or s.likelihood < best.likelihood - 0.02)
    ]
    warnings = _disagree(max(largest_angle(R, E) for R in [E, *rivals]), 3.0)

    hull = _without_outliers(project(data.X, E, hull.linear))
    hull = yield from _steps(hull, refine(hull, held, 8, tol, 1e-6))
    cloud = _cloud(hull)
    best = anneal(cloud.rows(slice(1000 * m)), Simplex(eye, best.spikes), held, (0.03, 0.01))
    best = climb(cloud, best, held, 0.3 * tol, _OUTLIERS)
    E, loss = _vertices(best, hull.E, held), float(hull.fit.loss.mean())
    vaguest = float(cloud.moved(best.Q).covariance.diagonal(dim1=1, dim2=2).median(0).values.max().sqrt())
    if vaguest > 0.2:
        warnings.append(
            f"The data hardly tell {m} endmembers apart: a typical abundance is uncertain by {vaguest:.2f}. Try fewer."
        )
    if not hull.linear:
        E[held:] = _unmixed_materials(data.X, E, cloud.moved(best.Q), float(hull.fit.loss.median()))[held:]
    yield Step("simplex", E, loss)
    sharpness = best.likelihood - gaussian_likelihood(cloud) if m > 1 else 1.0
    return Finding(E, "simplex", loss, hull.linear, best.spikes, warnings), sharpness


def _unmixed_materials(X: Tensor, E: Tensor, cloud: Cloud, typical: float) -> Tensor:
    """A material that is never mixed has no brightness of its own. It is fitted to its own pixels, and gets that of
    the brightest. `typical` is a pixel's loss."""
    E, everywhere = E.clone(), None

    def precise(cloud: Cloud, k: int) -> Tensor:
        return cloud.covariance[:, k, k] < 0.05**2

    def holding(cloud: Cloud, k: int) -> Tensor:
        return precise(cloud, k) & (cloud.mean[:, k] > 0.25)

    for k in range(len(E)):
        shares = cloud.mean[holding(cloud, k), k]
        if precise(cloud, k).sum() < 100 or len(shares) == 0 or shares.quantile(0.1) < 0.55:
            continue
        everywhere = everywhere or _cloud(project(X, E, False))  # The brightest may have passed for outliers.
        own = X[holding(everywhere, k) & (everywhere.mean[:, k] < 3)][:500]
        if len(own) == 0:
            continue
        alone = project(own, own[own.norm(dim=1).argsort()[[9 * len(own) // 10]]].clamp(0.001, 0.99), False)
        for _ in range(2):
            *_, alone = alone, *refine(alone, 0, 10, 1e-3)
            fitting, alone = alone.fit.loss < 2 * typical, _without_outliers(alone)
        if fitting.sum() >= 0.8 * len(own):
            E[k] = bounce(alone.E[0].clamp(0, 1), alone.fit.z[:, 1].quantile(0.02))
    return E


def refit(X: Tensor, finding: Finding, held: int, seed: int) -> Tensor:
    """The endmembers that other pixels of the same scene give, from the finding as a start."""
    generator, m = torch.Generator().manual_seed(seed), len(finding.E)
    data = screen(X, m, generator)
    if finding.spikes is None:
        return list(find_archetypes(data.X, m, finding.E, held, finding.linear, generator))[-1].E
    hull = _without_outliers(project(data.X, finding.E, finding.linear))
    *_, hull = hull, *refine(hull, held, 3, 1e-4, 1e-6)
    start, cloud = Simplex(torch.eye(m).to(X.device, torch.float64), finding.spikes), _cloud(hull)
    return _vertices(climb(cloud, anneal(cloud, start, held, (0.01,)), held, 1e-4, _OUTLIERS), hull.E, held)


def _without_outliers(hull: Hull) -> Hull:
    typical = hull.fit.loss.nanmedian().clamp(min=_floor(hull))
    fitting = hull.fit.loss <= (2 + 30 / max(hull.X.shape[1] - len(hull.E), 1)) * typical
    return hull if fitting.all() else hull.rows(fitting)


def _floor(hull: Hull) -> float:
    """The least noise variance that is assumed."""
    return 1e-8 * float(hull.X[:100].square().mean())


def _spans(corners: Tensor) -> bool:
    return bool(torch.linalg.svdvals(corners)[-1] > 1e-6)


def _vertices(simplex: Simplex, E: Tensor, held: int) -> Tensor:
    return torch.cat([E[:held], (torch.linalg.pinv(simplex.Q) @ E)[held:]])


def _in_range(E: Tensor, hull: Hull) -> bool:
    """Whether the spectra could be reflectance, give or take the noise."""
    outside = (E - E.clamp(0, 1)).square().mean(1).sqrt().max()
    return bool(outside < 0.01 * E.square().mean().sqrt() + hull.variance**0.5)

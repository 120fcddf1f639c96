"""The stages of the blind search, and the choice between the two kinds of endmember. See docs/methods.md."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._math.scores import angles, match
from .archetypes import find_archetypes
from .hull import Hull, grow, project, refine
from .screening import Screened, screen
from .simplex import Cloud, Simplex, anneal, climb, gaussian_likelihood
from .starts import pick_extremes

_HOLDS = 1.5  # The misfit, over the noise, up to which the model is taken to hold.
_STUCK = 1.15  # The misfit above which a second start is tried.
_SPARSE_GAIN = 0.1  # The log-likelihood per pixel that absent materials must gain, to be believed.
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
    reason: str
    misfit: float
    linear: bool = False
    spikes: Tensor | None = None
    warnings: list[str] = field(default_factory=list)


def search(pixels: Tensor, m: int, given: Tensor, held: int, linear: bool, seed: int, tol: float) -> Stages[Finding]:
    """Find m endmembers. Rows of `given` start the first ones, and `held` of them stay as they are."""
    generator, given = torch.Generator().manual_seed(seed), given.double()
    data = screen(pixels, m, generator)
    flat = linear or _is_flat(data, m)
    hull = yield from _first_hull(data, m, given, held, flat, generator, tol)
    misfit = hull.variance / data.variance
    # With few bands or pixels the noise estimate holds signal too, and says nothing about the fit.
    judged = data.X.shape[1] >= 4 * m + 8 and len(data.X) >= 2 * data.X.shape[1]
    fit = f"the best fit with {m} endmembers leaves {misfit:.1f} times the noise"
    if not judged:
        fit = "there are too few bands or pixels to compare the fit with the noise"

    holds, simplex, edges = judged and misfit < _HOLDS, None, False
    if holds:
        simplex, edges = yield from _enclose(data, hull, held, generator, tol)
        if _in_range(simplex.E, hull) and (edges or misfit < 1.05):
            simplex.reason = f"Vertices of the likeliest simplex: {fit}, so the model holds."
            return simplex
    archetypes = yield from _archetypes(data, m, given, held, linear, generator)
    if not holds and archetypes[1] < min(0.05 + 3 * m * 0.1 ** (m - 1), 0.7):
        simplex, edges = yield from _enclose(data, hull, held, generator, tol)
        if _in_range(simplex.E, hull) and edges:
            simplex.reason = f"Vertices of the likeliest simplex: {fit}, but few pixels are pure and they fill a simplex."
            return simplex
    why = "no simplex of possible spectra fits their edges" if simplex else f"{archetypes[1]:.0%} of them are nearly pure"
    finding = archetypes[0]
    finding.reason, finding.misfit = f"Archetypes, averages of the purest pixels: {fit}, and {why}.", misfit
    return finding


def _archetypes(
    data: Screened, m: int, given: Tensor, held: int, linear: bool, generator: torch.Generator
) -> Stages[tuple[Finding, float]]:
    stages = find_archetypes(data.X, m, given, held, linear, generator)
    while True:
        try:
            found = next(stages)
        except StopIteration as stop:
            found = stop.value
            break
        yield Step("archetypes", found.E, found.loss)
    return Finding(found.E, "archetypes", "", 0.0, linear, None, _disagree(found.disagreement, 5.0)), found.pure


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


def _steps(stage: str, hull: Hull, hulls: Iterator[Hull]) -> Stages[Hull]:
    for hull in hulls:  # noqa: B020
        yield Step(stage, hull.E, float(hull.fit.loss.mean()))
    return hull


def _extremes(data: Screened, X: Tensor, m: int, given: Tensor, generator: torch.Generator) -> Tensor:
    """VCA's choice among the pixels X, after the given spectra."""
    centre = X.mean(0)
    axes = torch.linalg.qr(torch.cat([centre.unsqueeze(1), data.axes[:, : m - 1]], 1)).Q
    points = X @ axes / (X @ centre).clamp(min=1e-12).unsqueeze(1)
    picked = pick_extremes(points, m - len(given), generator, given @ axes)
    return torch.cat([given, X[picked].clamp(0.001, 0.99)])


def _first_hull(
    data: Screened, m: int, given: Tensor, held: int, linear: bool, generator: torch.Generator, tol: float
) -> Stages[Hull]:
    """The hull of some bright pixels and of the most unusual ones, among which a rare material would be."""
    rows = torch.cat([data.unusual[: 10 * m], data.bright[: 100 * m + 400]]).unique()
    X = data.X[rows]
    hull = project(X, _extremes(data, X, m, given, generator), linear)
    hull = yield from _steps("hull", hull, refine(hull, held, 30, 10 * tol))
    if hull.variance > _STUCK * data.variance and len(given) < m and len(X) > 50 * m:
        # The unusual pixels may be faults, or the start a poor one. Without them, add one endmember at a time.
        usual = data.X[rows[~torch.isin(rows, data.unusual[: len(data.X) // 50])]]
        other = project(usual, given if len(given) else usual.mean(0, keepdim=True).clamp(0, 0.99), linear)
        while len(other.E) < m:
            other = grow(other)
            for other in refine(other, held, 15 if len(other.E) == m else 3, 10 * tol):  # noqa: B020
                yield Step("hull", hull.E, float(hull.fit.loss.mean()))
        if project(X, other.E, linear).robust_loss < 0.99 * hull.robust_loss:
            return other
    return hull


def _cloud(hull: Hull, floor: float) -> Cloud:
    m = len(hull.E)
    return Cloud(hull.fit.z[:, :m], hull.covariance()[:, :m, :m] * max(hull.variance, floor))


def _enclose(data: Screened, hull: Hull, held: int, generator: torch.Generator, tol: float) -> Stages[tuple[Finding, bool]]:
    """The likeliest simplex, and whether the pixels really have edges along it."""
    m, floor = len(hull.E), 1e-8 * float(hull.X.square().mean())
    eye, cloud, loss = torch.eye(m).to(hull.E), _cloud(hull, floor), float(hull.fit.loss.mean())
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
    rivals = [_vertices(s, hull.E, held) for s in tried if not (s.spikes.any() or s.likelihood < best.likelihood - 0.02)]
    warnings = _disagree(max(float(angles(R[match(R, E)[0]], E).max().rad2deg()) for R in [E, *rivals]), 3.0)

    hull = project(data.X, E, hull.linear)
    fitting = hull.fit.loss <= (2 + 30 / max(data.X.shape[1] - m, 1)) * hull.fit.loss.nanmedian().clamp(min=floor)
    hull = hull if fitting.all() else hull.rows(fitting)
    hull = yield from _steps("hull", hull, refine(hull, held, 8, tol, 1e-6))
    cloud = _cloud(hull, floor)
    best = anneal(cloud.rows(slice(1000 * m)), Simplex(eye, best.spikes), held, (0.03, 0.01))
    best = climb(cloud, best, held, 0.3 * tol, _OUTLIERS)
    E = _vertices(best, hull.E, held)
    yield Step("simplex", E, float(hull.fit.loss.mean()))
    finding = Finding(E, "simplex", "", hull.variance / data.variance, hull.linear, best.spikes, warnings)
    return finding, m == 1 or best.likelihood > gaussian_likelihood(cloud)


def _spans(corners: Tensor) -> bool:
    return bool(torch.linalg.svdvals(corners)[-1] > 1e-6)


def _vertices(simplex: Simplex, E: Tensor, held: int) -> Tensor:
    return torch.cat([E[:held], (torch.linalg.pinv(simplex.Q) @ E)[held:]])


def _in_range(E: Tensor, hull: Hull) -> bool:
    """Whether the spectra could be reflectance, give or take the noise."""
    outside = (E - E.clamp(0, 1)).square().mean(1).sqrt().max()
    return bool(outside < 0.01 * E.square().mean().sqrt() + hull.variance**0.5)

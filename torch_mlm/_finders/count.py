"""How many materials there are. See docs/methods.md.

Where the model holds, it is the number of endmembers that leaves only noise. Where materials vary, no number does, and
it is the number that stand apart from one another by more than they vary.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.noise import band_variances, strongest_variance
from .._math.scores import unit_length
from .._math.subspace import corners, principal_axes
from .._models import LINEAR, Physics, make_model
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem
from .archetypes import Archetypes
from .base import Task
from .bins import Bins
from .hull import Hull, grow, project, refine
from .screening import Screened, pick_start, screen

_MOST = 16
_NOISE_EDGE = 1.2  # The structure below which residuals count as white noise.
_APART = 3.0  # By so many deviations of the strongest variation, a material lies off every mixture of the others.
_SCALED, _POWDER = make_model("scaled"), make_model("hapke", illumination=True)


class Count(NamedTuple):
    m: int
    evidence: list[dict[str, float | None]]
    sure: bool


def count_endmembers(pixels: Tensor, model: Physics, seed: int) -> Count:
    """The count, with what each count leaves.

    `structure` is the residuals' largest principal variance over the largest that white noise gives (Marchenko–Pastur).
    """
    generator = torch.Generator().manual_seed(seed)
    pixels = Bins(pixels, model.traits.treats_bands_alike).pixels
    # A band that was interpolated from its neighbours has no noise of its own to go by.
    measured = (variances := band_variances(pixels)) > 1e-3 * variances.quantile(0.75)
    data = screen(
        pixels if measured.all() or not model.traits.treats_bands_alike else pixels[:, measured], 6, generator
    )
    most = max(min(_MOST, data.X.shape[1] - 2, len(data.X) // 10), 1)
    evidence, ended = _until_noise(data, model, most, generator)
    if ended:
        return Count(len(evidence), evidence, len(evidence) == 1 or (evidence[-2]["structure"] or 0) > 2 * _NOISE_EDGE)
    apart = _standing_apart(torch.cat([data.X[:3000], data.X[data.unusual[:10]]]), model, most, generator)
    evidence += [
        {"count": m, "rmse": None, "structure": None} for m in range(len(evidence) + 1, max(apart, default=0) + 1)
    ]
    count = max((m for m, distance in apart.items() if distance > _APART), default=min(2, most))
    return Count(count, [row | {"apart": apart.get(m)} for m, row in enumerate(evidence, 1)], False)


class _Left(NamedTuple):
    structure: float
    rmse: float
    strengths: Tensor  # the residuals' largest principal variances
    hull: Hull


def _until_noise(
    data: Screened, model: Physics, most: int, generator: torch.Generator
) -> tuple[list[dict[str, float | None]], bool]:
    """Counting principal components overcounts, because the model curves. So its own hull grows, one by one."""
    X = data.X[torch.cat([data.bright[:900], data.unusual[:30], torch.arange(min(400, len(data.X)))]).unique()]
    deviations, found = band_variances(data.X).sqrt(), list[_Left]()

    def left_by(hull: Hull) -> _Left:
        *_, hull = hull, *refine(hull, 0, 20, 1e-3)
        residuals = hull.residuals().nan_to_num(0, 0, 0)
        white, edge = residuals / deviations, (1 + (X.shape[1] / len(hull.X)) ** 0.5) ** 2
        structure = float(torch.linalg.eigvalsh(white.T @ white / len(white))[-1]) / edge
        strengths = torch.linalg.eigvalsh(residuals.T @ residuals / len(white))[-5:].flip(0)
        return _Left(structure, float(residuals.square().mean().sqrt()), strengths, hull)

    hull = project(X, X.mean(0, keepdim=True).clamp(0, 0.99), model)
    while True:
        m, left = len(hull.E), left_by(hull)
        if left.structure >= _NOISE_EDGE and m > 1 and left.strengths[0] < 30 * left.strengths[-1]:  # It may be stuck.
            again = left_by(project(X, pick_start(data, data.X[data.bright[:900]], m, X[:0], generator), model))
            left = min(left, again, key=lambda one: one.rmse)
        # Noise that is not white has no strongest direction either, and lies far below the last material.
        level = m > 1 and left.strengths[0] < min(1.6 * left.strengths[-1], found[-1].strengths[0] / 4)
        found.append(left)
        ended = left.structure < _NOISE_EDGE or bool(level)
        # Variation within the materials leaves a long tail, in which no further endmember gains much.
        tail = m > 7 and left.structure > 0.1 * found[-4].structure and found[-2].rmse < 1.2 * left.rmse
        if ended or tail or m >= most:
            break
        hull = grow(left.hull)
    if ended and model.traits.bounces and m < most:
        more = _hidden_by_p(data.X, deviations if left.structure < 2 * _NOISE_EDGE else None, left.hull, generator)
        found += [left_by(_flat_hull(X, count, generator)) for count in range(m + 1, min(m + more, most) + 1)]
    return [{"count": m, "rmse": one.rmse, "structure": one.structure} for m, one in enumerate(found, 1)], ended


def _flat_hull(X: Tensor, m: int, generator: torch.Generator) -> Hull:
    centred = X - X.mean(0)
    axes = principal_axes(centred.T @ centred, m - 1)
    points = torch.nn.functional.pad(centred @ axes, (1, 0), value=1.0)
    return project(X, points[corners(points, m, generator, points[:0]), 1:] @ axes.T + X.mean(0), LINEAR)


def _hidden_by_p(X: Tensor, deviations: Tensor | None, hull: Hull, generator: torch.Generator) -> int:
    """How many materials of a linear scene P stands in for. One more gives a pixel as many unknowns as P does.

    `deviations` are the noise's, if it is white.
    """
    curved = project(X[:4000], hull.E, hull.model)
    *_, curved = curved, *refine(curved.without_outliers(), 0, 8, 1e-5)
    fewer, flat = (_flat_hull(curved.X, len(hull.E) + more, generator) for more in (0, 1))
    # By Akaike's rule, the further spectrum must gain twice what it would gain on noise.
    gain = float(curved.fit.loss.sum() - flat.fit.loss.sum()) / max(flat.strongest, 1e-300)
    if gain <= 2 * (X.shape[1] + len(curved.X) ** 0.5):
        return 0
    if deviations is not None:  # Nothing curves, so the principal components of all the pixels can count.
        edge = _NOISE_EDGE * (1 + (X.shape[1] / len(X)) ** 0.5) ** 2
        if 0 <= (more := int((torch.linalg.eigvalsh((X / deviations).T.cov()) > edge).sum()) + 1 - len(hull.E)) <= 2:
            return more
    return int(fewer.strongest > 1.5 * flat.strongest)


def _standing_apart(X: Tensor, model: Physics, most: int, generator: torch.Generator) -> dict[int, float]:
    """For each count of archetypes: the least angle between one and a mixture of the rest, over the angle by which the
    pixels vary round them all. It goes on until two counts in a row fall short."""
    found: dict[int, float] = {}
    E, finder = X[:0], Archetypes(softness=0.07)
    for m in range(2, most + 1):
        # Fresh starts compete with the archetypes so far, joined by a random pixel or by the one that they fit worst.
        worst = solve_pixels(Problem(_SCALED, X, E)).loss.argmax(0, True) if len(E) else slice(0)
        starts = [X[:0], X[:0], E, E, torch.cat([E, X[worst]])]
        E = finder.best_of(X, [Task(m, given, 0, model, generator, 0.0) for given in starts], 12).E
        residuals = X - _SCALED.spectra(E, solve_pixels(Problem(_SCALED, X, E)).z)
        variation = strongest_variance(residuals) ** 0.5 / float(X.norm(dim=1).mean())
        found[m] = min(_angle_off(E[k], E[torch.arange(m) != k]) for k in range(m)) / max(variation, 1e-12)
        if max(found[m], found.get(m - 1, torch.inf)) <= _APART:
            break
    return found


def _angle_off(spectrum: Tensor, others: Tensor) -> float:
    """In radians, from the nearest mixture at any brightness, side by side or as a powder."""
    norm = spectrum.norm().clamp(min=1e-12)
    problems = Problem(_SCALED, spectrum[None], unit_length(others) * norm), Problem(_POWDER, spectrum[None], others)
    return min(float(solve_pixels(problem, steps=30, tol=1e-4).loss.sqrt() / norm) for problem in problems)

"""Weighing the physics on a sample of a scene.

Where some model leaves nothing but noise, the likelihood can be believed, and the simplest such model takes all the
weight. Real scenes leave residuals with a shape, which hold only a few independent numbers. There four candidates are
averaged. The constants were chosen on the cases that docs/accuracy.md marks as tuned on.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import band_variances, strongest_variance
from ..._common.sample import evenly
from ..._models import LINEAR, Physics
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem, StopRule
from ..adapt import AfterStep, fit_albedos
from ..choice import rivals, simplest_model, trial_of
from .weights import Answer, Blend, Candidate, Observations, log_misfits, pixel_weights

_PIXELS = 400
_FEWEST_PIXELS = 64
_SMALL_LIBRARY = 12  # With more spectra the sample shrinks, and only the models that are quick to solve are tried.
DRAFT = StopRule(steps=20, tol=1e-4)  # A fit that is close enough to compare candidates by.
_MOST_USUAL_MOVES = 24

_CLEARLY_NOISIER = 2.0  # in variance
_LEAST_BAND_WEIGHT = 1e-6

# How many times stronger than white noise the residuals may be in their strongest direction.
_WHITE = 2.0
_SHAPED = 6.0
_MOST_STRAYING = 8.0
# With fewer bands to spare, any model's residuals look alike, unless they are as small as a sensor's noise.
_TELLING_BANDS = 20
_SENSOR_NOISE = 0.012  # Of the signal. At twice this, a small residual proves nothing.
_CHANCE_SHARE = 0.07  # Of noise, a regression explains less. Of the errors on traced scenes it explains 0.2 or more.

# A candidate's weight falls with its RMSE to these powers, for residuals that hold `_USUAL_NUMBERS` numbers.
_USUAL_NUMBERS = 4.0
_SCENE_POWER = 14.0
_PIXEL_POWER = 1.5
# Each price is the logarithm of the factor by which it lowers the weight.
_PRICE_OF_AN_UNKNOWN = 1.55
_PRICE_OF_ADAPTING = 3.6
_PRICE_OF_FEW_PIXELS = 42.0  # Times the spectra to a pixel, since adapting can learn a few pixels by heart.
_LEAST_PRIOR = 0.001  # So that a pixel can overrule its scene, as a shadow on a lawn must.
_LEAST_WEIGHT = 0.005  # A lighter candidate is not worth its solve.

_DOUBT = 7.0  # For the intervals, each weight is taken to the inverse of this power.
# A scene's disagreement is a rough guide to its error, so its geometric mean with this usual length is taken.
_USUAL_DISAGREEMENT = 0.13
_LEAST_DISAGREEMENT = 1e-3


class BlendTask(NamedTuple):
    multilinear: Physics  # If it has an illumination factor, so has every candidate.
    classes: list[str] | None
    angles: tuple[float, float] | None = None  # for Hapke's model
    adapts: bool = True
    is_learned: bool = False  # The spectra were learned under the multilinear model, and so are adapted to it.
    watcher: AfterStep | None = None
    takes_one: bool = False  # The heaviest candidate is to stand alone, as a limit on a pixel's spectra needs.


class _Tried(NamedTuple):
    candidate: Candidate
    answer: Answer
    residuals: Tensor  # (n, bands), weighted


def weigh_bands(X: Tensor, E: Tensor, model: Physics) -> Tensor | None:
    """(1, bands), or None if they count alike.

    A band counts for less only where its noise is clearly more than what a fit leaves in the quiet bands. Below that
    level, the errors are the model's own, and a quiet band is no better than the others.
    """
    X = X[evenly(len(X), max(_PIXELS, 4 * X.shape[1]))].double()
    if X.shape[1] < _TELLING_BANDS:
        return None
    unpredictable = band_variances(X)
    problem = Problem(model, X[evenly(len(X), _PIXELS // 4)], E)
    for _ in range(2):  # At first, the noisy bands spill into the others' residuals.
        left = _residuals(problem, solve_pixels(problem, **DRAFT).z).square().mean(0)
        weights = _CLEARLY_NOISIER * left.quantile(0.25) / unpredictable.minimum(left)
        if not (weights < 1).any() or unpredictable.max() <= _CLEARLY_NOISIER * unpredictable.min():
            return None
        problem = problem._replace(weights=weights.nan_to_num(1).clamp(_LEAST_BAND_WEIGHT, 1).unsqueeze(0))
    return problem.weights


def learn_blend(whole: Observations, task: BlendTask) -> Blend:
    m = len(whole.E)
    pixels = max(_PIXELS * _SMALL_LIBRARY // max(m, _SMALL_LIBRARY), _FEWEST_PIXELS)
    scene = whole._replace(X=whole.X[evenly(len(whole.X), pixels)].double(), most=None)
    is_lit = task.multilinear.traits.illuminated
    is_negative = task.multilinear.unknowns["probability"].low < 0
    models = rivals(m, task.angles, is_lit, is_negative, scene.wavelengths)
    if m > _SMALL_LIBRARY:
        models = [model for model in models if _is_quick(model, is_lit)]
    tried = [_try(Candidate(model), scene) for model in models]
    by_name = {one.candidate.model.name: one for one in reversed(tried)}  # The unlit ones come first, and win.
    if task.adapts and not is_lit and m <= _SMALL_LIBRARY:
        tried.append(_try(_rescaled(by_name["scaled"].answer.z, m), scene))

    bouncing = by_name["multilinear"]
    exact = _simplest(tried, scene)
    if task.adapts and _exactness(exact, scene) < 1:
        model = bouncing.candidate.model
        albedos = fit_albedos(whole.X, model.clip(scene.E), model, task.classes, task.watcher)
        bouncing = _try(Candidate(model, *albedos), scene)
        exact = _simplest([*tried, bouncing], scene)
    sure = _exactness(exact, scene)

    if sure < 1 and not task.takes_one:
        straying = min(math.sqrt(_shape(bouncing.residuals) - 1), _MOST_STRAYING)
        bouncing = _try(replace(bouncing.candidate, straying=straying), scene)
    names = ("scaled" if is_lit else "linear", "shadow" if "shadow" in by_name else "scaled", "hapke")
    others = [by_name[name] for name in dict.fromkeys(names)]
    blend = _weighed([*others, bouncing], exact, sure, scene, _price_of_adapting(bouncing, whole, task))
    if task.takes_one:
        alone = (torch.arange(len(blend.candidates)) == blend.lead).double()
        return replace(blend, sure=alone, prior=0 * alone, weights=alone)
    return blend


def _is_quick(model: Physics, is_lit: bool) -> bool:
    is_averaged = model.name in ("hapke", "shadow") and model.traits.illuminated == is_lit
    return model.traits.multilinear_case or is_averaged


def _try(candidate: Candidate, scene: Observations) -> _Tried:
    problem = candidate.problem(scene)
    fit = solve_pixels(problem, **DRAFT)
    residuals = _residuals(problem, fit.z)
    if scene.weights is not None:
        residuals *= scene.weights.sqrt()
    return _Tried(candidate, Answer(fit.z, fit.loss), residuals)


def _residuals(problem: Problem, z: Tensor) -> Tensor:
    return problem.spectra(z) - problem.X


def _rescaled(z: Tensor, m: int) -> Candidate:
    """The linear model with each spectrum darker or brighter throughout, as soil is after rain.

    The scaled model, whose unknowns are z, fits such a scene just as closely, and gives the wrong fractions.
    """
    amounts = z[:, :m] * z[:, m:]
    excess = 1 - amounts.sum(1, keepdim=True)
    inverse_gain = 1 + torch.linalg.pinv(amounts, rtol=0.02) @ excess
    return Candidate(LINEAR, z.new_zeros(m), inverse_gain.squeeze(1).clamp(1 / 3, 3).reciprocal())


def _simplest(tried: list[_Tried], scene: Observations) -> _Tried:
    trials = [
        trial_of(one.candidate.model, scene.X, one.candidate.spectra(scene.E), one.answer.z)._replace(
            residuals=one.residuals, is_adapted=one.candidate.is_adapted
        )
        for one in tried
    ]
    return tried[simplest_model(scene.X, len(scene.E), trials)[0]]


def _shape(residuals: Tensor) -> float:
    """How many times stronger they are in their strongest direction than white noise. Each band counts alike."""
    squares = residuals.square()
    even = residuals / (squares.mean(0) + 1e-3 * squares.mean() + 1e-300).sqrt()
    return max(strongest_variance(even) / max(float(even.square().mean()), 1e-300), 1)


def _spare_bands(one: _Tried, m: int) -> float:
    held = float((one.answer.z[:, :m] > 0).sum(1).double().mean())
    return max(one.residuals.shape[1] - (m if m <= _SMALL_LIBRARY else held), 1)


def _exactness(one: _Tried, scene: Observations) -> float:
    """From 0 to 1: how surely this fit leaves only noise."""
    misfit = float(one.residuals.norm() / scene.X.norm())
    if misfit < 1e-5:
        return 1.0
    spare = _spare_bands(one, len(scene.E))
    bands = scene.X.shape[1]
    shape = _shape(one.residuals)
    is_white = _ramp(math.log(shape * spare / bands), math.log(_SHAPED), math.log(_WHITE))
    is_telling = _ramp(spare, _TELLING_BANDS / 2, _TELLING_BANDS)
    is_small = _ramp(misfit * math.sqrt(bands / spare), 2 * _SENSOR_NOISE, _SENSOR_NOISE)
    is_noise = is_small * _ramp(bands / shape, _USUAL_NUMBERS, 2 * _USUAL_NUMBERS)
    if is_noise > is_white:  # Resampling gives noise a shape too, but only a wrong model's errors follow the mixture.
        is_noise *= _ramp(_predictable(one, len(scene.E)), 2 * _CHANCE_SHARE, _CHANCE_SHARE)
    return max(is_white * is_telling, is_white * is_small, is_noise)


def _predictable(one: _Tried, m: int) -> float:
    """The share of the residuals' squares that a quadratic in the abundances explains."""
    A = one.answer.z[:, :m]
    sizes, basis = torch.linalg.eigh((A @ A.T).square())
    explained = basis[:, sizes > 1e-10 * sizes[-1]].T @ one.residuals
    return float(explained.square().sum() / one.residuals.square().sum())


def _ramp(value: float, at_zero: float, at_one: float) -> float:
    return min(max((value - at_zero) / (at_one - at_zero), 0.0), 1.0)


def _price_of_adapting(bouncing: _Tried, whole: Observations, task: BlendTask) -> float:
    if (scattering := bouncing.candidate.scattering) is None:
        return _PRICE_OF_ADAPTING * task.is_learned
    groups = len(scattering.unique())
    return _PRICE_OF_ADAPTING + _PRICE_OF_FEW_PIXELS * groups / min(len(whole.X), _PIXELS)


def _weighed(
    averaged: list[_Tried], exact: _Tried, sure_share: float, scene: Observations, price_of_adapting: float
) -> Blend:
    """The last of the `averaged` is the multilinear one."""
    n, m = len(scene.X), len(scene.E)
    tried = averaged if any(one is exact for one in averaged) or not sure_share else [*averaged, exact]
    sure = torch.tensor([sure_share * (one is exact) for one in tried], dtype=torch.float64)
    is_averaged = torch.arange(len(tried)) < len(averaged)
    # Hapke's model is mapped in albedo, where it is linear, and so its answer is not quite that of its trial.
    answers = [
        one.candidate.solve(scene, **DRAFT) if one.candidate.model.name == "hapke" else one.answer for one in tried
    ]
    misfits = log_misfits(scene, answers)

    closest = torch.stack([one.residuals for one in tried])[misfits.argmin(0), torch.arange(n)]
    numbers = float(closest.square().sum(1).mean()) / max(strongest_variance(closest), 1e-300)
    sureness = math.sqrt(numbers / _USUAL_NUMBERS)
    trust = min(_spare_bands(averaged[-1], m) / _TELLING_BANDS, 1)
    prices = _PRICE_OF_AN_UNKNOWN * sure.new_tensor([len(one.candidate.model.unknowns) for one in tried])
    prices[len(averaged) - 1] += price_of_adapting
    scores = -trust * (_SCENE_POWER * sureness * misfits.mean(1) + prices)
    scores[~is_averaged] = -math.inf
    prior = (scores.softmax(0) + _LEAST_PRIOR) * is_averaged
    sharpness = trust * _PIXEL_POWER * sureness
    averaging = pixel_weights(misfits, 0 * sure, prior, sharpness).mean(1)
    prior = prior * (averaging >= _LEAST_WEIGHT)
    weights = pixel_weights(misfits, sure, prior, sharpness)

    plausible = (scores / _DOUBT).softmax(0)
    each = torch.stack([answer.z[:, :m] for answer in answers])
    moves = each - (weights.unsqueeze(2) * each).sum(0)
    disagreement = float((plausible @ moves.square().sum(2).mean(1)).sqrt())
    plausible *= (1 - sure_share) * _USUAL_DISAGREEMENT / max(disagreement, _LEAST_DISAGREEMENT)
    _, sizes, axes = torch.linalg.svd(
        (moves * (plausible / n).sqrt().view(-1, 1, 1)).flatten(0, 1), full_matrices=False
    )
    usual_moves = (sizes.unsqueeze(1) * axes)[:_MOST_USUAL_MOVES]
    candidates = [one.candidate for one in tried]
    return Blend(candidates, sure, prior * (sure_share < 1), sharpness, weights.mean(1), plausible, usual_moves)

"""How many materials there are. See docs/methods.md.

Where the model holds, it is the number of endmembers that leaves only noise. Where materials vary, no number does, and
it is the number that stand apart from one another by more than they vary.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.band_noise import band_variances, strongest_variance
from ..._common.geometry import corners
from ..._models import LINEAR, Physics
from ..._results.manifest import Table
from ..._solvers.pixels import solve_pixels
from ..._solvers.problem import Problem
from .affine_fit import AffineFit, as_start, fit_in_flat, grow, noise_edge, refined
from .archetypes import DISTINCT, SCALED, Archetypes, least_apart
from .base import Flat, SearchTask
from .even import components, drawn, room
from .screening import Bins, Screened, dark_heap, screen

_MOST = 16  # A blind search for more is slow and unsure.
_USUAL_COUNT = 6  # What the screening expects, before anything is counted.
_CLEAN = 1e4  # The scene's strongest variance over the noise's, from which variation within a material shows.
_MOST_FAINT = 2  # So many materials may show above the noise, and yet not stand apart.
_INTERPOLATED = 1e-3  # A band with less of the usual noise variance was interpolated, and has no noise to go by.


class MaterialCount(NamedTuple):
    m: int
    evidence: Table  # one row to each count that was tried
    sure: bool


def count_endmembers(pixels: Tensor, model: Physics, seed: int) -> MaterialCount:
    generator = torch.Generator().manual_seed(seed)
    if model.traits.treats_bands_alike:
        pixels = Bins(pixels, allowed=True).pixels
        variances = band_variances(pixels)
        pixels = pixels[:, variances > _INTERPOLATED * variances.quantile(0.75)]
    screened = screen(pixels, _USUAL_COUNT, generator)
    most = max(min(_MOST, pixels.shape[1] - 2, len(screened.X) // 10), 1)

    by_noise = _UntilNoise()
    leftovers, only_noise = by_noise.count(screened, model, most, generator)
    evidence: Table = [
        {"count": m, "rmse": leftover.rmse, "structure": leftover.structure} for m, leftover in enumerate(leftovers, 1)
    ]
    # In a clean scene, variation within the materials also sinks below the noise in the end, but by degrees.
    is_sharp = len(leftovers) == 1 or leftovers[-2].structure > 2 * by_noise.white
    if only_noise and (is_sharp or leftovers[0].structure < _CLEAN):
        return MaterialCount(len(leftovers), evidence, sure=is_sharp)

    heap = dark_heap(pixels)
    if heap is not None:
        screened = screen(heap.others, _USUAL_COUNT, generator)
    apart = _StandingApart().distances(screened, model, most, generator)
    count = max((m for m, distance in apart.items() if distance > 1), default=min(2, most))
    if heap is not None:
        count += 1
        apart = {m + 1: distance for m, distance in apart.items()}
    if only_noise and len(leftovers) <= count + _MOST_FAINT:
        count = len(leftovers)
    untried = range(len(evidence) + 1, max(apart, default=0) + 1)
    evidence += [{"count": m, "rmse": None, "structure": None} for m in untried]
    return MaterialCount(count, [row | {"apart": apart.get(m)} for m, row in enumerate(evidence, 1)], sure=False)


class _Leftover(NamedTuple):
    """What a flat leaves."""

    structure: float  # the residuals' largest principal variance, over the largest that white noise gives
    rmse: float
    strongest: float  # that variance, without regard to the bands' noise
    lead: float  # how many times the fifth largest it is
    affine: AffineFit


@dataclass(frozen=True)
class _UntilNoise:
    """Principal components overcount, because the model curves. So the model's own flat grows, one by one."""

    bright_pixels: int = 900
    any_pixels: int = 400  # Dark materials show in these,
    unusual_pixels: int = 30  # and rare ones in these.
    white: float = 1.2  # The structure below which residuals are white noise.
    level: float = 1.6  # Noise that is not white has no greater lead,
    gap: float = 4.0  # and lies this factor below the last material.
    stuck: float = 30.0  # A missing material has a greater lead than this. Without one, the fit may be stuck.
    tail_from: int = 8  # From this count, it gives up once the gains have become small:
    tail_structure: float = 10.0  # three more endmembers have cut the structure by less than this factor,
    tail_rmse: float = 1.2  # and the last has cut the RMSE by less than this.
    linear_pixels: int = 4000  # Pixels on which a linear flat competes with the curved one.
    linear_gain: float = 1.5  # Under noise that is not white, a linear material must cut the strongest by this factor.

    def count(
        self, screened: Screened, model: Physics, most: int, generator: torch.Generator
    ) -> tuple[list[_Leftover], bool]:
        """What 1, 2, ... endmembers leave, and whether the last leaves only noise."""
        bright = screened.bright[: self.bright_pixels]
        some = torch.arange(min(self.any_pixels, len(screened.X)))
        X = screened.X[torch.cat([bright, screened.unusual[: self.unusual_pixels], some]).unique()]
        deviations = band_variances(screened.X).sqrt()
        leftovers = [_leftover(fit_in_flat(X, as_start(X.mean(0, keepdim=True)), model), deviations)]
        while not self._is_noise(leftovers):
            if len(leftovers) >= most or self._is_tail(leftovers):
                return leftovers, False
            leftover = _leftover(grow(leftovers[-1].affine), deviations)
            if leftover.structure >= self.white and leftover.lead < self.stuck:
                start = screened.extremes(screened.X[bright], len(leftovers) + 1, X[:0], generator)
                leftover = min(leftover, _leftover(fit_in_flat(X, start, model), deviations), key=lambda one: one.rmse)
            leftovers.append(leftover)

        if model.traits.bounces and len(leftovers) < most:
            hidden = self._hidden_by_p(screened.X, leftovers[-1], deviations, generator)
            for m in range(len(leftovers) + 1, min(len(leftovers) + hidden, most) + 1):
                leftovers.append(_leftover(_linear_fit(X, m, generator), deviations))
        return leftovers, True

    def _is_noise(self, leftovers: list[_Leftover]) -> bool:
        last = leftovers[-1]
        if last.structure < self.white:
            return True
        return len(leftovers) > 1 and last.lead < self.level and self.gap * last.strongest < leftovers[-2].strongest

    def _is_tail(self, leftovers: list[_Leftover]) -> bool:
        """Variation within the materials leaves a long tail, in which no further endmember gains much."""
        if len(leftovers) < self.tail_from:
            return False
        last = leftovers[-1]
        slow = leftovers[-4].structure < self.tail_structure * last.structure
        return slow and leftovers[-2].rmse < self.tail_rmse * last.rmse

    def _hidden_by_p(self, X: Tensor, last: _Leftover, deviations: Tensor, generator: torch.Generator) -> int:
        """How many materials of a linear scene P stands in for. One more gives a pixel as many unknowns as P does."""
        m = len(last.affine.E)
        curved = fit_in_flat(X[: self.linear_pixels], last.affine.E, last.affine.model).without_outliers()
        curved = refined(curved, 0, steps=8, tol=1e-5)
        linear = _linear_fit(curved.X, m + 1, generator)
        # By Akaike's rule, the further spectrum must gain twice what it would gain on noise.
        gain_on_noise = (X.shape[1] + len(curved.X) ** 0.5) * linear.strongest
        if curved.total_loss - linear.total_loss <= 2 * gain_on_noise:
            return 0
        if last.structure < 2 * self.white:  # Nothing curves, so the principal components of all the pixels can count.
            variances = torch.linalg.eigvalsh((X / deviations).T.cov())
            hidden = int((variances > self.white * noise_edge(X)).sum()) + 1 - m
            if 0 <= hidden <= 2:
                return hidden
        return int(_linear_fit(curved.X, m, generator).strongest > self.linear_gain * linear.strongest)


def _leftover(start: AffineFit, deviations: Tensor) -> _Leftover:
    affine = refined(start, 0, steps=20, tol=1e-3)
    residuals = affine.residuals().nan_to_num(0, 0, 0)
    whitened = residuals / deviations
    structure = torch.linalg.eigvalsh(whitened.T @ whitened / len(residuals))[-1] / noise_edge(residuals)
    variances = torch.linalg.eigvalsh(residuals.T @ residuals / len(residuals))[-5:]
    rmse = residuals.square().mean().sqrt()
    lead = variances[-1] / variances[0].clamp(min=1e-300)
    return _Leftover(float(structure), float(rmse), float(variances[-1]), float(lead), affine)


def _linear_fit(X: Tensor, m: int, generator: torch.Generator) -> AffineFit:
    flat = Flat.through(X, m)
    points = flat.coordinates(X)
    return fit_in_flat(X, flat.spectra(points[corners(points, m, generator, points[:0])]), LINEAR)


@dataclass(frozen=True)
class _StandingApart:
    variations: float = 5.0  # Where the pixels vary little, so many times their variation is enough.
    # A pixel is drawn by this power of its room. Under stronger weights, the fringes of covers pass for materials.
    room_power: float = 0.6
    pixels: int = 700
    unusual_pixels: int = 5

    def distances(self, screened: Screened, model: Physics, most: int, generator: torch.Generator) -> dict[int, float]:
        """For each count of archetypes: the least angle between one and a mixture of the rest, over the angle that
        makes a material. It goes on until two counts in a row fall short."""
        distances: dict[int, float] = {}
        E = worst = nothing = screened.X[:0]
        points = components(screened.X, most)
        for m in range(2, most + 1):
            rows = drawn(room(points[:, :m].contiguous(), torch.ones(len(screened.X))) ** self.room_power, self.pixels)
            X = screened.X[torch.cat([rows, screened.unusual[: self.unusual_pixels]])]
            # Fresh starts compete with the archetypes so far, joined by a random pixel or by the one they fit worst.
            starts = [nothing, nothing, E, E, torch.cat([E, worst])]
            sketches = [Archetypes().sketch(X, SearchTask(m, given, 0, model, generator, 0.0)) for given in starts]
            E = min(sketches, key=lambda sketch: sketch.loss).E
            fit = solve_pixels(Problem(SCALED, X, E), tol=1e-4)
            worst = X[fit.loss.argmax(0, keepdim=True)]
            variation = strongest_variance(X - SCALED.spectra(E, fit.z)) ** 0.5 / float(X.norm(dim=1).mean())
            distances[m] = least_apart(E, X) / min(DISTINCT, self.variations * variation + 1e-12)
            if max(distances[m], distances.get(m - 1, torch.inf)) <= 1:
                break
        return distances

"""The exact posterior of chosen pixels, by Markov chain Monte Carlo.

Each pixel has its own population of chains, in two halves. A chain proposes a move along the difference between two
chains of the other half, which gives the moves the posterior's own shape. Chains move in w, which has (1 − p) a in
place of the abundances a, because there the posterior is nearly an ellipsoid. Tensors are (pixels, chains, k).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..._common.errors import InputError
from ..._common.tensors import as_tensor, host_default
from ..._models import MixingModel, Physics, make_model
from ..._models.checks import check_output
from ..pixels import solve_pixels
from ..problem import Problem

_FEWEST_CHAINS = 16
_CHAINS_PER_DIMENSION = 4  # So that the differences within one half span the space well.
_THINNING = 5  # Moves from one kept draw to the next.
_FEWEST_ROUNDS = 4  # Kept draws of each chain, so that its own variance can be measured.
_BURN_IN_PER_UNKNOWN = 60  # Moves, or half as many as follow if that is more.
_BEST_SCALE = 2.38  # Of a random walk on a Gaussian, over the root of its dimensions.
_SHORTEST_MOVE = 0.2  # A move's scale is multiplied by a number from here to one more.

_START_TOL = 1e-4  # The starts need only a rough fit.
# A start is moved towards a random point, so that it is on no bound. It goes at least the first share of the way, and
# at most the second times the starts' least standard deviation further.
_LEAST_NUDGE = 1e-6
_NUDGE = 0.2


class _Half(NamedTuple):
    w: Tensor
    log_density: Tensor  # (pixels, chains)


class _Chains:
    def __init__(self, problem: Problem, generator: torch.Generator) -> None:
        self.generator = generator
        self.m = problem.m
        self.bounces = problem.model.traits.bounces
        self.lower, self.upper = problem.model.bounds(self.m)
        self.k = len(self.lower)
        self.dimensions = max(self.k - 1, 1)  # The abundances' sum takes one.
        self.half_size = max(_FEWEST_CHAINS, _CHAINS_PER_DIMENSION * self.dimensions) // 2
        self.shape = (len(problem.X), self.half_size)
        self.problem = problem._replace(X=problem.X.repeat_interleave(self.half_size, 0))
        self.optimum = self._optimum_of(self.problem.X)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def _optimum_of(self, X: Tensor) -> Tensor:
        return solve_pixels(self.problem._replace(X=X), tol=_START_TOL).z.view(*self.shape, self.k)

    def to_w(self, z: Tensor) -> Tensor:
        w = z.clone()
        if self.bounces:
            w[..., : self.m] *= 1 - z[..., self.m, None]
        return w

    def to_z(self, w: Tensor) -> Tensor:
        z = w.clone()
        z[..., : self.m] /= w[..., : self.m].sum(-1, keepdim=True)
        return z

    def _log_density(self, w: Tensor) -> Tensor:
        inside = ((w >= self.lower) & (w <= self.upper)).all(-1)
        z = torch.where(inside.unsqueeze(-1), self.to_z(w), self.optimum)  # The model may not be defined outside.
        log_density = -0.5 * solve_pixels(self.problem, z.flatten(0, 1), steps=0).loss.view(self.shape)
        if self.bounces:  # The Jacobian, by which a prior that is uniform in z is not so in w.
            log_density -= (self.m - 1) * w[..., : self.m].sum(-1).log()
        return torch.where(inside, log_density, -torch.inf)

    def _random_point(self) -> Tensor:
        """Uniform on the simplex, and within 1 of the optimum in the model's own unknowns."""
        exponential = -self._uniform(*self.shape, self.m).log()
        low = self.lower.maximum(self.optimum - 1)[..., self.m :]
        high = self.upper.minimum(self.optimum + 1)[..., self.m :]
        own = torch.lerp(low, high, self._uniform(*self.shape, self.k - self.m))
        return torch.cat([exponential / exponential.sum(-1, keepdim=True), own], -1)

    def _start_half(self, towards: Tensor) -> _Half:
        """Refits to the pixels with more noise added are spread roughly as the posterior is."""
        X, weights = self.problem.X, self.problem.weights
        assert weights is not None
        z = self._optimum_of(X + weights.rsqrt() * torch.special.ndtri(self._uniform(*X.shape)))
        least_spread = z.std(1, keepdim=True).amin(2, keepdim=True)
        nudge = _LEAST_NUDGE + _NUDGE * least_spread * self._uniform(*self.shape, 1)
        w = self.to_w(torch.lerp(z, towards, nudge))
        return _Half(w, self._log_density(w))

    def start(self) -> tuple[_Half, _Half]:
        towards = self._random_point()
        return self._start_half(towards), self._start_half(towards)

    def _random_difference(self, w: Tensor) -> Tensor:
        """For each chain, that between two different chains of the same pixel."""
        size = self.half_size
        first = (self._uniform(*self.shape, 1) * size).long()
        later_by = 1 + (self._uniform(*self.shape, 1) * (size - 1)).long()
        second = (first + later_by) % size
        return w.take_along_dim(first, 1) - w.take_along_dim(second, 1)

    def move(self, half: _Half, other: _Half) -> _Half:
        """One Metropolis step of each chain in a half."""
        difference = self._random_difference(other.w)
        scale = _BEST_SCALE / math.sqrt(2 * self.dimensions)  # A difference has twice the posterior's variance.
        trial = half.w + difference * (scale * (_SHORTEST_MOVE + self._uniform(*self.shape, 1)))

        # A difference keeps the sum to one, but its rounding would build up.
        summed = self.m + 1 if self.bounces else self.m
        trial[..., : self.m] += (1 - trial[..., :summed].sum(-1, keepdim=True)) / self.m

        log_density = self._log_density(trial)
        accepted = self._uniform(*self.shape).log() < log_density - half.log_density
        w = torch.where(accepted.unsqueeze(-1), trial, half.w)
        return _Half(w, torch.where(accepted, log_density, half.log_density))


def _run_chains(problem: Problem, draws: int, generator: torch.Generator) -> Tensor:
    """z (rounds, pixels, chains, k), with at least so many draws to a pixel. The weights are the noise's precisions."""
    sampler = _Chains(problem, generator)
    rounds = max(math.ceil(draws / (2 * sampler.half_size)), _FEWEST_ROUNDS)
    moves = rounds * _THINNING
    burn_in = max(moves // 2, _BURN_IN_PER_UNKNOWN * sampler.k)
    left, right = sampler.start()
    kept = []
    for step in range(-burn_in, moves):
        left = sampler.move(left, right)
        right = sampler.move(right, left)
        if step >= 0 and step % _THINNING == 0:
            kept.append(sampler.to_z(torch.cat([left.w, right.w], 1)))
    return torch.stack(kept)


def _r_hat(z: Tensor) -> Tensor:
    """(pixels,): Gelman and Rubin's ratio for each pixel's worst unknown. It nears 1 as the chains come to agree."""
    between_chains = z.mean(0).var(1)
    within_chains = z.var(0).mean(1).clamp(min=1e-300)
    return (1 + between_chains / within_chains).sqrt().amax(1)


class Draws(NamedTuple):
    """Arrays or tensors, as the pixels were."""

    abundances: np.ndarray | Tensor  # (draws, ..., m)
    probability: np.ndarray | Tensor  # (draws, ...), zeros where the model has no P
    r_hat: np.ndarray | Tensor  # (...), Gelman and Rubin's ratio for the worst variable; above 1.1, ask for more draws
    parameters: dict[str, np.ndarray | Tensor]  # the draws of each of the model's unknowns, by name


@host_default()
def sample_posterior(
    pixels: ArrayLike,
    endmembers: ArrayLike,
    noise: ArrayLike,
    *,
    draws: int = 2000,
    seed: int = 0,
    model: str | MixingModel = "multilinear",
    hapke: tuple[float, float] | None = None,
    illumination: bool = False,
) -> Draws:
    """Draw A and the model's unknowns for pixels (..., bands), under uniform priors and Gaussian noise.

    `noise` is the standard deviation: one number, or one to a band as in `result.noise`. The last three arguments
    are `unmix`'s; `result.sample_posterior(pixels)` fills in all of them. Each pixel has its own population of chains,
    which propose moves along the differences between one another (differential evolution).

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (2,), bands=30)
    >>> sample_posterior(scene.cube, scene.endmembers, scene.noise, draws=64).abundances.shape
    (64, 2, 3)
    """
    given = as_tensor(pixels).detach()
    physics = make_model(model, hapke=hapke, illumination=illumination)
    problem = _checked_problem(physics, given, _as_double(endmembers), _as_double(noise))
    if not draws >= 1:
        raise InputError(f"draws is {draws}. It must be 1 or more.")

    chains = _run_chains(problem, draws, torch.Generator().manual_seed(seed))
    pixel_shape = given.shape[:-1]
    z = chains.transpose(1, 2).flatten(0, 1)[:draws].view(draws, *pixel_shape, -1)
    parameters = physics.split(z, problem.m)

    def like_pixels(values: Tensor) -> np.ndarray | Tensor:
        return values.to(given) if isinstance(pixels, Tensor) else values.to(given.dtype).numpy()

    return Draws(
        abundances=like_pixels(z[..., : problem.m]),
        probability=like_pixels(parameters.get("probability", torch.zeros_like(z[..., 0]))),
        r_hat=like_pixels(_r_hat(chains).view(pixel_shape)),
        parameters={name: like_pixels(values) for name, values in parameters.items()},
    )


def _as_double(values: ArrayLike) -> Tensor:
    return as_tensor(values).detach().cpu().double()


def _checked_problem(physics: Physics, pixels: Tensor, E: Tensor, noise: Tensor) -> Problem:
    """On the bands whose noise is finite. A result's noise is NaN in the bands that it did not use."""
    if E.dim() != 2 or pixels.shape[-1:] != E.shape[1:] or noise.shape not in ((), E.shape[1:]):
        shapes = f"{tuple(pixels.shape)}, {tuple(E.shape)} and {tuple(noise.shape)}"
        raise InputError(f"Expected pixels (..., bands), endmembers (m, bands) and noise () or (bands,), not {shapes}.")
    bands = E.shape[1]
    used = noise.expand(bands).isfinite()
    X = pixels.cpu().reshape(-1, bands)[:, used].double()
    deviations = noise.expand(bands)[used]
    if not X.isfinite().all():
        raise InputError("The pixels must be finite. Leave out masked pixels.")
    if not (used.any() and (deviations > 0).all()):
        raise InputError("The noise must be above 0 in every band, or NaN in some bands to leave those out.")
    check_output(physics, E[:, used])
    return Problem(physics, X, E[:, used], deviations.pow(-2).unsqueeze(0))

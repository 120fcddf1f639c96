"""The exact posterior of chosen pixels, by Markov chain Monte Carlo."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math.tensors import as_tensor, host_default
from .._models import MixingModel, make_model
from .._models.checks import check_output
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

_CHAINS = 16
_THIN = 5


class _Draws(NamedTuple):
    abundances: Any  # (draws, ..., m)
    probability: Any  # (draws, ...), zeros where the model has no P
    r_hat: Any  # (...), Gelman and Rubin's ratio for the worst variable; above 1.1, ask for more draws


class Draws(_Draws):
    """It unpacks into three. `parameters` has the draws of each of the model's unknowns, by name."""

    parameters: dict[str, Any]


@host_default()
def sample_posterior(
    pixels: Any,
    endmembers: Any,
    noise: Any,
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
    given, mixing = as_tensor(pixels).detach(), make_model(model, hapke=hapke, illumination=illumination)
    E, deviation = (as_tensor(values).detach().cpu().double() for values in (endmembers, noise))
    if E.dim() != 2 or given.shape[-1:] != E.shape[1:] or deviation.shape not in ((), E.shape[1:]):
        shapes = f"{(*given.shape,)}, {(*E.shape,)} and {(*deviation.shape,)}"
        raise ValueError(f"Expected pixels (..., bands), endmembers (m, bands) and noise () or (bands,), not {shapes}.")
    used = deviation.expand(E.shape[1]).isfinite()
    X, E = given.cpu().reshape(-1, len(used))[:, used].double(), E[:, used]
    deviation = deviation.expand(len(used))[used]
    if not (X.isfinite().all() and (deviation > 0).all() and used.any() and draws >= 1):
        raise ValueError("The pixels must be finite, the noise above 0 and draws 1 or more. Leave out masked pixels.")
    check_output(mixing, E)
    z = _walk(Problem(mixing, X, E, deviation.pow(-2).unsqueeze(0)), draws, torch.Generator().manual_seed(seed))
    r_hat = (1 + z.mean(0).var(1) / z.var(0).mean(1).clamp(min=1e-300)).sqrt().amax(1).view(given.shape[:-1])
    z = z.transpose(1, 2).flatten(0, 1)[:draws].view(draws, *given.shape[:-1], -1)

    def like(values: Tensor) -> Any:
        return values.to(given) if isinstance(pixels, Tensor) else values.to(given.dtype).numpy()

    own = mixing.split(z, len(E))
    found = Draws(*map(like, (z[..., : len(E)], own.get("probability", 0 * z[..., 0]), r_hat)))
    found.parameters = {name: like(values) for name, values in own.items()}
    return found


def _walk(problem: Problem, draws: int, generator: torch.Generator) -> Tensor:
    """z (rounds, pixels, chains, k). Chains move in w = (1 − p) a, where the posterior is nearly an ellipsoid."""
    (n, m), bounds, bounces = (len(problem.X), problem.m), problem.model.bounds(problem.m), problem.model.traits.bounces
    k, (lower, upper) = bounds.shape[1], bounds
    half, scale = max(_CHAINS, 4 * (k - 1)) // 2, 2.38 / (2 * max(k - 1, 1)) ** 0.5
    problem = problem._replace(X=problem.X.repeat_interleave(half, 0))

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def unpack(w: Tensor) -> Tensor:
        return torch.cat([w[..., :m] / w[..., :m].sum(-1, keepdim=True), w[..., m:]], -1)

    def log_density(w: Tensor) -> Tensor:
        inside = ((w >= lower) & (w <= upper)).all(-1)
        z = torch.where(inside.unsqueeze(-1), unpack(w), best)
        loss = solve_pixels(problem, z.flatten(0, 1), steps=0).loss.view(n, half)
        return torch.where(inside, -0.5 * loss - bounces * (m - 1) * w[..., :m].sum(-1).log(), -torch.inf)

    # Refits to pixels with more noise added give starts that are spread as the posterior roughly is.
    groups, best = [], solve_pixels(problem, tol=1e-4).z.view(n, half, k)
    anywhere = torch.cat([-uniform(n, half, m).log(), uniform(n, half, k - m)], 2)
    low, high = lower.maximum(best - 1), upper.minimum(best + 1)
    anywhere = unpack(torch.cat([anywhere[..., :m], torch.lerp(low, high, anywhere)[..., m:]], 2))
    for _ in range(2):
        shaken = problem.X + problem.weights.rsqrt() * torch.special.ndtri(uniform(*problem.X.shape))  # type: ignore[union-attr]
        z = solve_pixels(problem._replace(X=shaken), tol=1e-4).z.view(n, half, k)
        w = torch.lerp(z, anywhere, 1e-6 + 0.2 * z.std(1, keepdim=True).amin(2, keepdim=True) * uniform(n, half, 1))
        groups.append(torch.cat([w[..., :m] * (1 - w[..., m : m + 1] if bounces else 1), w[..., m:]], 2))
    densities, kept, rounds = [log_density(w) for w in groups], [], max(-(-draws // (2 * half)), 4)
    for step in range(-max(rounds * _THIN // 2, 60 * k), rounds * _THIN):
        for side in (0, 1):
            others = groups[1 - side]
            first = (uniform(n, half, 1) * half).long()
            second = (first + 1 + (uniform(n, half, 1) * (half - 1)).long()) % half
            move = others.gather(1, first.expand(-1, -1, k)) - others.gather(1, second.expand(-1, -1, k))
            trial = groups[side] + move * (scale * (0.2 + uniform(n, half, 1)))
            trial[..., :m] += (1 - trial[..., : m + bounces].sum(-1, keepdim=True)) / m  # Rounding would build up.
            density = log_density(trial)
            taken = uniform(n, half).log() < density - densities[side]
            groups[side] = torch.where(taken.unsqueeze(-1), trial, groups[side])
            densities[side] = torch.where(taken, density, densities[side])
        if step >= 0 and step % _THIN == 0:
            kept.append(unpack(torch.cat(groups, 1)))
    return torch.stack(kept)

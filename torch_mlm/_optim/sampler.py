"""The exact posterior of chosen pixels, by Markov chain Monte Carlo."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels.pixels import Problem, make_bounds, solve_pixels
from .._math.scores import as_tensor

_CHAINS = 16
_THIN = 5


class Draws(NamedTuple):
    abundances: Any  # (draws, ..., m)
    probability: Any  # (draws, ...)
    r_hat: Any  # (...), Gelman and Rubin's ratio for the worst variable; above 1.1, ask for more draws


def sample_posterior(pixels: Any, endmembers: Any, noise: Any, *, draws: int = 2000, seed: int = 0) -> Draws:
    """Draw A and P for pixels (..., bands), under uniform priors and Gaussian noise.

    `noise` is the standard deviation: one number, or one to a band as in `result.noise`. Each pixel has its own
    population of chains, which propose moves along the differences between one another (differential evolution).

    >>> from torch_mlm import make_scene
    >>> scene = make_scene(3, (2,), bands=30)
    >>> sample_posterior(scene.cube, scene.endmembers, scene.noise, draws=64).abundances.shape
    (64, 2, 3)
    """
    given = as_tensor(pixels).detach()
    E, deviation = (as_tensor(values).detach().to(given.device, torch.float64) for values in (endmembers, noise))
    if E.dim() != 2 or given.shape[-1:] != E.shape[1:] or deviation.shape not in ((), E.shape[1:]):
        shapes = f"{(*given.shape,)}, {(*E.shape,)} and {(*deviation.shape,)}"
        raise ValueError(f"Expected pixels (..., bands), endmembers (m, bands) and noise () or (bands,), not {shapes}.")
    used = deviation.expand(E.shape[1]).isfinite()
    X, E, deviation = given.reshape(-1, len(used))[:, used].double(), E[:, used], deviation.expand(len(used))[used]
    if not (X.isfinite().all() and (deviation > 0).all() and used.any() and draws >= 1):
        raise ValueError("The pixels must be finite, the noise above 0 and draws 1 or more. Leave out masked pixels.")
    (n, m), weights = (len(X), len(E)), deviation.pow(-2).unsqueeze(0)
    chains, generator = max(_CHAINS, 4 * m), torch.Generator().manual_seed(seed)
    half, bounds = chains // 2, make_bounds(m).to(X.device)
    problem = Problem(X.repeat_interleave(half, 0), E, weights)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64).to(X.device)

    def unpack(w: Tensor) -> Tensor:
        """Chains move in w = (1 − p) a, where the posterior is nearly an ellipsoid."""
        return torch.cat([w / w.sum(-1, keepdim=True), 1 - w.sum(-1, keepdim=True)], -1)

    def log_density(w: Tensor) -> Tensor:
        inside = (w > 0).all(-1) & (w.sum(-1) < 1)
        safe = torch.where(inside.unsqueeze(-1), w, 0.5 / m)
        loss = solve_pixels(problem, bounds, unpack(safe).flatten(0, 1), steps=0).loss.view(n, half)
        return torch.where(inside, -0.5 * loss - (m - 1) * safe.sum(-1).log(), -torch.inf)

    # Refits to pixels with more noise added give starts that are spread as the posterior roughly is.
    groups = []
    for _ in range(2):
        shaken = problem.X + deviation * torch.special.ndtri(uniform(*problem.X.shape))
        z = solve_pixels(Problem(shaken, E, weights), bounds, tol=1e-4).z.view(n, half, -1)
        w = z[..., :m] * (1 - z[..., m:]).clamp(min=1e-4)
        groups.append((w + 0.2 * w.std(1, keepdim=True).amax(2, keepdim=True) * uniform(n, half, m)) + 1e-12)
        groups[-1] /= (groups[-1].sum(-1, keepdim=True) * (1 + 1e-6 * uniform(n, half, 1))).clamp(min=1)
    densities, kept, rounds = [log_density(w) for w in groups], [], max(-(-draws // (2 * half)), 4)
    for step in range(-max(rounds * _THIN // 2, 60 * m), rounds * _THIN):
        for side in (0, 1):
            others = groups[1 - side]
            first = (uniform(n, half, 1) * half).long()
            second = (first + 1 + (uniform(n, half, 1) * (half - 1)).long()) % half
            move = others.gather(1, first.expand(-1, -1, m)) - others.gather(1, second.expand(-1, -1, m))
            trial = groups[side] + move * (2.38 / (2 * m) ** 0.5 * (0.2 + uniform(n, half, 1)))
            density = log_density(trial)
            taken = uniform(n, half).log() < density - densities[side]
            groups[side] = torch.where(taken.unsqueeze(-1), trial, groups[side])
            densities[side] = torch.where(taken, density, densities[side])
        if step >= 0 and step % _THIN == 0:
            kept.append(unpack(torch.cat(groups, 1)))
    z = torch.stack(kept)  # (rounds, n, chains, m + 1)
    r_hat = (1 + z.mean(0).var(1) / z.var(0).mean(1).clamp(min=1e-300)).sqrt().amax(1).view(given.shape[:-1])
    z = z.transpose(1, 2).flatten(0, 1)[:draws].view(draws, *given.shape[:-1], m + 1)
    found = (t.to(given.dtype) for t in (z[..., :m], z[..., m], r_hat))
    return Draws(*(t if isinstance(pixels, Tensor) else t.numpy() for t in found))

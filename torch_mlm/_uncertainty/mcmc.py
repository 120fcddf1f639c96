"""The exact posterior of chosen pixels, by Markov chain Monte Carlo."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._math.tensors import as_tensor, host_default
from .._models import MixingModel, Physics, make_model
from .._models.checks import check_output
from .._solve.problem import Problem
from .chains import r_hat, run_chains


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
    given = as_tensor(pixels).detach()
    physics = make_model(model, hapke=hapke, illumination=illumination)
    problem = _checked_problem(physics, given, _as_double(endmembers), _as_double(noise))
    if not draws >= 1:
        raise ValueError(f"draws is {draws}. It must be 1 or more.")

    chains = run_chains(problem, draws, torch.Generator().manual_seed(seed))
    pixel_shape = given.shape[:-1]
    z = chains.transpose(1, 2).flatten(0, 1)[:draws].view(draws, *pixel_shape, -1)
    parameters = physics.split(z, problem.m)

    def like_pixels(values: Tensor) -> Any:
        return values.to(given) if isinstance(pixels, Tensor) else values.to(given.dtype).numpy()

    found = Draws(
        abundances=like_pixels(z[..., : problem.m]),
        probability=like_pixels(parameters.get("probability", torch.zeros_like(z[..., 0]))),
        r_hat=like_pixels(r_hat(chains).view(pixel_shape)),
    )
    found.parameters = {name: like_pixels(values) for name, values in parameters.items()}
    return found


def _as_double(values: Any) -> Tensor:
    return as_tensor(values).detach().cpu().double()


def _checked_problem(physics: Physics, pixels: Tensor, E: Tensor, noise: Tensor) -> Problem:
    """On the bands whose noise is finite. A result's noise is NaN in the bands that it did not use."""
    if E.dim() != 2 or pixels.shape[-1:] != E.shape[1:] or noise.shape not in ((), E.shape[1:]):
        shapes = f"{tuple(pixels.shape)}, {tuple(E.shape)} and {tuple(noise.shape)}"
        raise ValueError(f"Expected pixels (..., bands), endmembers (m, bands) and noise () or (bands,), not {shapes}.")
    bands = E.shape[1]
    used = noise.expand(bands).isfinite()
    X = pixels.cpu().reshape(-1, bands)[:, used].double()
    deviations = noise.expand(bands)[used]
    if not X.isfinite().all():
        raise ValueError("The pixels must be finite. Leave out masked pixels.")
    if not (used.any() and (deviations > 0).all()):
        raise ValueError("The noise must be above 0 in every band, or NaN in some bands to leave those out.")
    check_output(physics, E[:, used])
    return Problem(physics, X, E[:, used], deviations.pow(-2).unsqueeze(0))

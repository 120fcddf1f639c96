"""What an autoencoder makes of the batches of any loader: their weights, their losses, and its first endmembers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mlm._common.errors import InputError
from torch_mlm._common.sample import SIZE
from torch_mlm._common.tensors import no_autocast
from torch_mlm._methods.blend.weights import Candidate, Observations
from torch_mlm._methods.blind.optimizer import find_endmembers
from torch_mlm._models import MixingModel, Physics
from torch_mlm._solvers.gradients import parameter_vector, with_parameters
from torch_mlm._solvers.optimizers.minibatch import split_batch
from torch_mlm.lightning._cubes import cubes_of
from torch_mlm.nn import reconstruction_error, spectral_angle

_SOFT = 0.02  # Errors count by their squares below this and by their size above, so that noisy pixels do not lead.
_PIXELS_OFFERED = 64 * SIZE  # The search draws its own sample from these, without repeated pixels.


class Batch(NamedTuple):
    spectra: Tensor  # (..., bands), with zeros in place of NaN
    pixel_weights: Tensor  # (...), which are 0 for a black pixel and for one with a NaN that counts
    band_weights: Tensor | None  # with as many axes as the spectra, or None if all bands count alike

    @property
    def usable(self) -> Tensor:
        """The spectra (n, bands) that have any weight."""
        return self.spectra[self.pixel_weights > 0]


class Strayed(NamedTuple):
    moves: Tensor  # (..., bands): what is best added to the network's spectra
    best: Tensor  # (..., k): the exact solve's unknowns


def weigh_batch(batch: object, band_weights: Tensor | None, dtype: torch.dtype) -> Batch:
    """A batch is spectra, alone or with weights of pixels, bands or both. Those of bands multiply `band_weights`."""
    X, given = split_batch(batch)
    if not isinstance(X, Tensor):
        raise TypeError(f"A batch must hold its spectra (..., bands) as a tensor, not as a {type(X).__name__}.")
    X = X.to(dtype)
    pixel_weights = X.new_ones(X.shape[:-1])
    if given is not None:
        given = given.to(dtype)
        if given.shape == X.shape[:-1]:
            pixel_weights = given
        elif given.shape in (X.shape, X.shape[-1:]):
            band_weights = given if band_weights is None else given * band_weights
        else:
            raise InputError(
                f"Spectra {tuple(X.shape)} take weights for each pixel or each band, not {tuple(given.shape)}."
            )

    is_sound = X.isfinite()
    if band_weights is not None:
        is_sound |= band_weights == 0
        while band_weights.dim() < X.dim():
            band_weights = band_weights.unsqueeze(0)
    X = X.nan_to_num(0, 0, 0)
    counts = is_sound.all(-1) & X.any(-1)
    return Batch(X, counts * pixel_weights, band_weights)


def soft_root(squares: Tensor) -> Tensor:
    """Charbonnier's loss: the size of an error, rounded off near zero."""
    return (squares + _SOFT**2).sqrt() - _SOFT


def _robust(estimate: Tensor, spectra: Tensor, weights: Tensor | None) -> Tensor:
    return soft_root(reconstruction_error(estimate, spectra, weights, reduction="none"))


# Each takes the estimate, the spectra and the bands' weights to a loss for each pixel.
LOSSES: dict[str, Callable[[Tensor, Tensor, Tensor | None], Tensor]] = {
    "robust": _robust,
    "mse": partial(reconstruction_error, reduction="none"),
    "angle": partial(spectral_angle, reduction="none"),
}


@torch.no_grad()
def strayed(physics: Physics, straying: float, batch: Batch, E: Tensor, estimate: Tensor, tol: float) -> Strayed:
    """Where each pixel may stray smoothly from the model, as it may in the default of `unmix`."""
    X = batch.spectra.reshape(-1, E.shape[1])
    weights = None if batch.band_weights is None else batch.band_weights.expand_as(batch.spectra).reshape(X.shape)
    candidate = Candidate(with_parameters(physics, parameter_vector(physics)), straying=straying)
    observed = Observations(X, E.detach(), weights, None)
    problem = candidate.problem(observed)
    assert problem.directions is not None
    best = candidate.solve(observed, tol=tol).z[:, : -problem.direction_count]

    # The amounts of the directions enter linearly, and each pays its square.
    directions = problem.directions.shapes * problem.directions.scale.unsqueeze(1)
    weighted = directions if weights is None else directions * weights.unsqueeze(1)
    with no_autocast(X.device):
        normal = weighted @ directions.mT + torch.eye(problem.direction_count).to(X)
        amounts = torch.linalg.solve(normal, weighted @ (X - estimate.reshape(X.shape)).unsqueeze(2))
    moves = (amounts * directions).sum(1)
    return Strayed(moves.view_as(estimate), best.to(X).reshape(*estimate.shape[:-1], -1))


def endmembers_in(data: object, m: int, model: str | MixingModel, seed: int | None) -> Tensor:
    """What the blind search finds in a data module or a loader. Unused bands are zero."""
    cubes = cubes_of(data)
    X = _first_pixels(data) if cubes is None else cubes.sample(_PIXELS_OFFERED)
    seed = getattr(data, "seed", 0) if seed is None else seed
    used = X.any(0)
    endmembers = X.new_zeros(m, len(used))
    endmembers[:, used] = find_endmembers(X[:, used], m, seed, model)
    return endmembers


def _first_pixels(data: Any) -> Tensor:
    """As many as the search looks at, from the first batches of a user's own data module or loader."""
    loader = data.train_dataloader() if hasattr(data, "train_dataloader") else data
    parts = []
    for batch in loader:
        parts.append(weigh_batch(batch, None, torch.float32).usable.cpu())
        if sum(len(part) for part in parts) >= SIZE:
            break
    return torch.cat(parts)

"""Where an autoencoder starts: its endmembers, and the random state of its first weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_mlm._common.sample import SIZE
from torch_mlm._methods.blind.optimizer import find_endmembers
from torch_mlm._models import MixingModel
from torch_mlm.lightning._batches import unpack
from torch_mlm.lightning._cubes import cubes_of

_PIXELS_OFFERED = 64 * SIZE  # The search draws its own sample from these, without repeated pixels.


def endmembers_in(data: Any, m: int, model: str | MixingModel, seed: int | None) -> Tensor:
    """What the blind search finds in a data module or a loader. Unused bands are zero."""
    cubes = cubes_of(data)
    X = _first_pixels(data) if cubes is None else cubes.sample(_PIXELS_OFFERED)
    seed = getattr(data, "seed", 0) if seed is None else seed
    used = X.any(0)
    endmembers = X.new_zeros(m, len(used))
    endmembers[:, used] = find_endmembers(X[:, used], m, seed, model)
    return endmembers


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Draw from this seed, and leave the caller's random state as it was. With None, draw from that state."""
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def _first_pixels(data: Any) -> Tensor:
    """As many as the search looks at, from the first batches of a user's own data module or loader."""
    loader = data.train_dataloader() if hasattr(data, "train_dataloader") else data
    parts = []
    for batch in loader:
        parts.append(unpack(batch, None, torch.float32).usable.cpu())
        if sum(len(part) for part in parts) >= SIZE:
            break
    return torch.cat(parts)

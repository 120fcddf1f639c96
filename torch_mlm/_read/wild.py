"""Bands whose errors are as large as the signal. A blind search would spend an endmember on them."""

from typing import NamedTuple

import numpy as np
import torch

from .._io.bands import describe_bands
from .._io.errors import flag
from .._math.wild_bands import wild_bands
from .inputs import Inputs

_MOST_NAMED = 6


class WildBands(NamedTuple):
    dropped: np.ndarray  # (all bands,) bool
    warnings: list[str]


def check_wild_bands(inputs: Inputs, drop: bool) -> WildBands:
    """Look for them among the used bands, and with `drop`, stop reading them."""
    wild = np.zeros_like(inputs.used)
    wild[inputs.used] = wild_bands(torch.from_numpy(inputs.glimpse())).numpy()
    if not wild.any():
        return WildBands(wild, [])

    named = describe_bands(wild)
    wavelengths = inputs.first.wavelengths
    if wavelengths is not None and wild.sum() <= _MOST_NAMED:
        named += f" ({', '.join(f'{nm:,.0f}' for nm in wavelengths[wild])} nm)"
    found = f"These bands are wild, with errors about as large as the signal: {named}."
    if not drop:
        others = describe_bands(inputs.used & ~wild)
        advice = f"They were used all the same. To leave them out, set {flag('bands')} to {others}."
        return WildBands(np.zeros_like(wild), [f"{found} {advice}"])
    inputs.restrict(~wild)
    return WildBands(wild, [f"{found} They were left out."])

"""Bands whose errors are as large as the signal. They spoil the fractions, or cost a blind search an endmember."""

import numpy as np
import torch

from .._io.bands import describe_bands
from .._math.wild_bands import wild_bands
from .inputs import Inputs

_MOST_NAMED = 6


def drop_wild_bands(inputs: Inputs) -> list[str]:
    """Stop reading them. Returns a note, if there are such."""
    wild = np.zeros_like(inputs.used)
    wild[inputs.used] = wild_bands(torch.from_numpy(inputs.glimpse())).numpy()
    if not wild.any():
        return []
    named = describe_bands(wild)
    wavelengths = inputs.first.wavelengths
    if wavelengths is not None and wild.sum() <= _MOST_NAMED:
        named += f" ({', '.join(f'{nm:,.0f}' for nm in wavelengths[wild])} nm)"
    inputs.restrict(~wild)
    return [f"These bands are wild, with errors about as large as the signal: {named}. They were left out."]

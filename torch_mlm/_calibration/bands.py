"""A correction reads spectra in the bands of its plots. Another cube's may be a little shifted, or lack a few."""

import numpy as np
import torch
from torch import Tensor

_NEAR = 20.0  # nm. Landsat's sensors pair their bands within this, but for the near infrared.
_MOST_UNMATCHED = 0.2  # The share of either list of bands that may have none of the other near it.


def are_alike(wavelengths: np.ndarray, others: np.ndarray) -> bool:
    """Whether the spectra of two lists of bands can stand for each other."""
    is_near = np.abs(wavelengths[:, None] - others) <= _NEAR
    return bool(min(is_near.any(0).mean(), is_near.any(1).mean()) >= 1 - _MOST_UNMATCHED)


def interpolation(source: np.ndarray, target: np.ndarray) -> Tensor:
    """(source, target): the matrix that takes spectra from one list of wavelengths to another."""
    order = source.argsort()
    rows = [np.interp(target, source[order], band[order]) for band in np.eye(len(source))]
    return torch.from_numpy(np.array(rows))

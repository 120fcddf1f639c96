"""Naming learned spectra after a large library's minerals, by their features and without the scene's shared pattern."""

import numpy as np
import torch
from torch import Tensor

from .._math.scores import unit_length
from .continuum import continuum_basis, features_of, shows_features
from .minerals import Variation, choose_minerals, shared_pattern

MINERAL_RANGE = (2000, 2460)  # nm. Minerals differ most here, and water vapour does not hide them.
_FAINT = 4.0  # Features that are so many times a pixel's noise count half. What is fainter may be anything.


def feature_scores(X: Tensor, E: Tensor, library: np.ndarray, wavelengths: np.ndarray | None) -> np.ndarray | None:
    """(m, library), up to 1, for spectra E that were learned from the pixels X. None if no minerals stand out there."""
    if wavelengths is None:
        return None
    bands = (wavelengths >= MINERAL_RANGE[0]) & (wavelengths <= MINERAL_RANGE[1])
    bands &= np.isfinite(library).mean(0) > 0.5
    if not shows_features(wavelengths[bands]):
        return None
    basis = continuum_basis(wavelengths[bands])
    X = X[:, torch.from_numpy(bands)].double()
    known = features_of(torch.from_numpy(library[:, bands]), basis).nan_to_num(0)
    variation = Variation.of(X, basis)
    chosen, are_clear = choose_minerals(known, variation)
    if not are_clear:
        return None

    shared = shared_pattern(X, known[[choice.row for choice in chosen]], basis, variation.noise)
    own = features_of(E[:, torch.from_numpy(bands)] / shared, basis)
    strength = own.square().sum(1, keepdim=True)
    return (unit_length(own) @ unit_length(known).T * strength / (strength + _FAINT**2 * variation.noise)).numpy()

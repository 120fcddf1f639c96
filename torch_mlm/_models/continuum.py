"""A spectrum as a smooth continuum, and the absorption features that are left beside it."""

import numpy as np
import torch
from torch import Tensor

_LEAST_DEGREE = 2
_NM_TO_A_DEGREE = 500.0  # A longer range needs a freer continuum. Even iron's broad features are narrower than this.
_DARKEST = 1e-3  # It keeps the features of a black pixel finite.

FEWEST_BANDS = 12
WIDEST_BAND = 25.0  # nm. The features that tell minerals apart are 20 to 60 nm wide.


def continuum_basis(wavelengths: np.ndarray) -> Tensor:
    """(terms, bands): orthonormal polynomials in the wavelength."""
    span = np.ptp(wavelengths)
    degree = max(_LEAST_DEGREE, round(span / _NM_TO_A_DEGREE))
    position = 2 * (wavelengths.astype(float) - wavelengths.min()) / span - 1
    return torch.from_numpy(np.linalg.qr(np.polynomial.legendre.legvander(position, degree))[0].T.copy())


def features_of(spectra: Tensor, basis: Tensor) -> Tensor:
    """What the continuum leaves of each spectrum (..., bands), as a share of the spectrum's brightness.

    A mixture's features are then the sum of its materials', each times that material's share of the light.
    """
    return (spectra - spectra @ basis.T @ basis) / brightness_of(spectra)


def brightness_of(spectra: Tensor) -> Tensor:
    return spectra.mean(-1, keepdim=True).clamp(min=_DARKEST)


def spectra_from(continuum: Tensor, features: Tensor, basis: Tensor) -> Tensor:
    """The inverse of `features_of`. `continuum` (..., terms) is a spectrum's product with the basis."""
    smooth = continuum @ basis
    return smooth + brightness_of(smooth) * features


def band_width(wavelengths: np.ndarray, widths: np.ndarray | None) -> float:
    """In nm: the usual band's width, or its distance from the next if that is more."""
    spacing = float(np.median(np.diff(np.sort(wavelengths)))) if len(wavelengths) > 1 else np.inf
    return spacing if widths is None else max(spacing, float(np.median(widths)))


def shows_features(wavelengths: np.ndarray | None, widths: np.ndarray | None = None) -> bool:
    if wavelengths is None or len(wavelengths) < FEWEST_BANDS:
        return False
    return band_width(wavelengths, widths) <= WIDEST_BAND

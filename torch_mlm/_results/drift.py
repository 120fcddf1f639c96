"""How far the materials' spectra have drifted between two dates, with the light and the season.

A change of cover moves pixels between the same spectra, so the fit follows it. Drift changes the spectra, so it leaves
a trace in what the fit cannot follow. docs/change.md has the method.
"""

from typing import NamedTuple

import numpy as np

from .archive import Content

_RIDGE = 1e-4  # A material that covers about 1% of each pixel, or less, shows nothing of its spectrum.
_OUTLYING = 3.0  # Times the usual residual. Clouds and strange materials leave more, and are no drift.
_BEYOND_CHANCE = 2.0  # Two samples of one date differ too. So many times what they are expected to is taken off.
_NOTABLE = 0.005  # Of the signal. Tiles of one date differ by as much.
_ERROR_OF_DRIFT = 4.0  # Spectra that are off by 1% of the signal put a fraction off by about so many points.
_LARGEST_ERROR = 0.5  # No fraction has a larger standard deviation.


class Appearance(NamedTuple):
    """What the fit leaves of each material on one date: the regression of its residuals on its fractions."""

    residuals: np.ndarray  # (materials, bands)
    spectra: np.ndarray  # the same regression of the pixels themselves, with their shade and their bounces
    gram: np.ndarray  # (materials, materials): the mean product of each two fractions
    scatter: float  # the mean square that the regression leaves, in a band
    strongest: float  # the part of that which lies in the strongest direction
    samples: int  # independent pixels
    signal: float  # the root mean square of their reflectance

    @classmethod
    def of(cls, fractions: np.ndarray, measured: np.ndarray, residuals: np.ndarray) -> "Appearance":
        """From some pixels' fractions (n, materials), and their spectra and what the fit leaves (n, bands)."""
        sizes = np.linalg.norm(residuals, axis=1)
        usual = sizes <= _OUTLYING * np.median(sizes)
        A, X, R = (values[usual].astype(float) for values in (fractions, measured, residuals))
        gram = A.T @ A / len(A) + _RIDGE * np.eye(A.shape[1])
        by_material = np.linalg.solve(gram, A.T @ R / len(A))
        left = R - A @ by_material
        strongest = np.linalg.eigvalsh(left.T @ left if len(left) > left.shape[1] else left @ left.T)[-1] / left.size
        spectra = X.mean(0) + np.linalg.solve(gram, A.T @ (X - X.mean(0)) / len(A))
        signal = np.sqrt(np.mean(X**2))
        return cls(by_material, spectra, gram, float(np.mean(left**2)), float(strongest), len(A), float(signal))

    @classmethod
    def of_content(cls, content: Content) -> "Appearance":
        arrays: Content = {name: np.array(content[name], float) for name in ("residuals", "spectra", "gram")}
        return cls(**content | arrays)

    @property
    def misfit(self) -> float:
        """The root mean square of the residual that its pixels share."""
        return float(np.sqrt(np.mean(self.residuals * (self.gram @ self.residuals)) * len(self.gram)))


def drift_between(first: Appearance, second: Appearance) -> float:
    """As a root mean square of reflectance. A material counts as far as both dates show it."""
    inverses = [np.linalg.inv(date.gram) for date in (first, second)]
    shown = 2 * np.linalg.inv(inverses[0] + inverses[1])
    shift = second.residuals - first.residuals
    square = np.sum(shift * (shown @ shift)) / shift.shape[1]
    by_chance = np.sum(
        shown * (inverses[0] * first.scatter / first.samples + inverses[1] * second.scatter / second.samples)
    )
    return float(np.sqrt(max(square - _BEYOND_CHANCE * by_chance, 0)))


def is_notable(drift: float, reference: Appearance) -> bool:
    return drift > _NOTABLE * reference.signal


def error_from(misfit: float, reference: Appearance) -> float:
    """The standard deviation of a fraction, where the spectra are off by this root mean square."""
    return min(_ERROR_OF_DRIFT * misfit / reference.signal, _LARGEST_ERROR)

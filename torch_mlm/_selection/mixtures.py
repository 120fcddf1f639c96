"""Simulated pixels of a library's spectra, from which the cover network learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._models import make_model
from .._solve.pixels import solve_pixels
from .._solve.problem import Problem

_MOST_MIXED = 6  # Spectra in one pixel.

# How far a pixel may stray from a plain mixture of the library. Each pixel draws one share of all four, from 0 to 1,
# so that the network stays sharp on a scene that the library suits well.
MOST_SCATTERING = 0.3  # P
_GAIN = 0.2  # The standard deviation of the logarithm of a spectrum's brightness.
_VARIATION = 0.25  # That of the multiple of the difference of two classmates that a spectrum takes on.
_SMOOTH_ERROR = 0.18  # That of a pixel's smooth error, as a share of its reflectance.

_WAVES = 6  # Cosines that make up the smooth error.
_LEFTOVER_GAIN = 1.5  # A fit hides part of a library's errors, so what it leaves is enlarged by this much.
_SCENE_PIXELS = 1000
_DARKEST = 0.01  # The differences of darker spectra are not enlarged any further.


class Mixtures(NamedTuple):
    pixels: Tensor  # (n, bands)
    fractions: Tensor  # (n, classes)
    probability: Tensor  # (n, 1)


class Simulator:
    """Draws mixtures of a library (m, bands) with its class numbers (m,), as the scene X might hold them."""

    def __init__(self, X: Tensor, library: Tensor, classes: Tensor, generator: torch.Generator) -> None:
        self.library = library.float()
        self.classes = classes
        self.generator = generator
        # In the order of their brightness, which is the same however the scene is cut into files.
        ordered = X[X.double().sum(1).argsort()]
        self.leftovers = _leftovers(ordered[:: len(X) // _SCENE_PIXELS + 1].double(), library).float()
        orders = torch.arange(1, _WAVES + 1).unsqueeze(1)
        self.waves = ((torch.pi * orders * torch.linspace(0, 1, library.shape[1])).cos() / orders).float()
        self.brightness = self.library.mean(1).clamp(min=_DARKEST)
        self.class_sizes = classes.bincount()
        self.by_class = classes.argsort(stable=True)

    def draw(self, count: int) -> Mixtures:
        odds = self.class_sizes[self.classes] ** -0.5  # A class with many spectra is taken to be somewhat more common.
        rows = torch.multinomial(odds, count * _MOST_MIXED, replacement=True, generator=self.generator).view(count, -1)
        shares = self._shares(count)
        straying = self._uniform(count, 1)

        blend = self._blend(rows, shares * (_GAIN * straying * self._normal(count, _MOST_MIXED)).exp())
        variation = _VARIATION * straying * self._normal(count, _MOST_MIXED) * shares * self.brightness[rows]
        blend += self._blend_classmates(rows, variation) + self._blend_classmates(rows, -variation)
        smooth_error = _SMOOTH_ERROR * straying * self._uniform(count, 1) * self._normal(count, _WAVES) @ self.waves
        blend = (blend * (1 + smooth_error)).clamp(0, 1)
        p = MOST_SCATTERING * straying * self._uniform(count, 1).square()
        pixels = (1 - p) * blend / (1 - p * blend)

        leftovers = self.leftovers[torch.randint(len(self.leftovers), (count,), generator=self.generator)]
        pixels += _LEFTOVER_GAIN * leftovers * self._normal(count, 1) * pixels.mean(1, keepdim=True)
        fractions = pixels.new_zeros(count, len(self.class_sizes)).scatter_add_(1, self.classes[rows], shares)
        return Mixtures(pixels, fractions, p)

    def _blend(self, rows: Tensor, weights: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(rows, self.library, per_sample_weights=weights, mode="sum")

    def _blend_classmates(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Of a random spectrum from the class of each of the rows, each at a brightness of 1."""
        own = self.classes[rows]
        starts = self.class_sizes.cumsum(0) - self.class_sizes
        mates = self.by_class[starts[own] + (self._uniform(*rows.shape) * self.class_sizes[own]).long()]
        return self._blend(mates, weights / self.brightness[mates])

    def _shares(self, count: int) -> Tensor:
        """Uniform on the simplex of a random number of spectra, and zero for the others."""
        shares = -self._uniform(count, _MOST_MIXED).clamp(min=1e-9).log()
        mixed = 1 + (self._uniform(count, 1) * _MOST_MIXED).floor()
        shares = shares * (torch.arange(_MOST_MIXED) < mixed)
        return shares / shares.sum(1, keepdim=True)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float32)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32)


def _leftovers(X: Tensor, library: Tensor) -> Tensor:
    """What the library's best fit leaves of each pixel, as a share of the pixel's brightness.

    It stands for the scene's noise, and for the spectra that the library lacks.
    """
    model = make_model(illumination=True)
    fitted = model.spectra(library, solve_pixels(Problem(model, X, library), steps=10, tol=1e-3).z)
    darkest = 0.2 * float(X.mean().abs()) + 1e-9  # The leftovers of darker pixels are not enlarged any further.
    return (X - fitted) / X.mean(1, keepdim=True).clamp(min=darkest)

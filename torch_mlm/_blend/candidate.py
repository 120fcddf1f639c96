"""One physics with its own reading of the given spectra, and its fit to some pixels."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._adapt.albedos import albedo
from .._models import Physics
from .._models.describe import describe, restore
from .._selection.per_pixel import at_most
from .._solve.expansion import losses_at
from .._solve.gradients import with_gradients
from .._solve.pixels import solve_pixels
from .._solve.problem import Directions, Problem

_COSINES = 8  # Leaves, soils and light vary in broad ways. Anything finer is a material's own feature.
_BLACK = 1e-4  # The least brightness that a pixel is divided by.


class Scene(NamedTuple):
    """What every candidate is fitted to."""

    X: Tensor  # (n, bands)
    E: Tensor  # (m, bands), as given
    weights: Tensor | None  # (1, bands)
    wavelengths: np.ndarray | None
    most: int | None = None  # spectra in one pixel


class Answer(NamedTuple):
    z: Tensor  # (n, k): the abundances, the model's own unknowns, and the amounts by which the pixel strays
    loss: Tensor  # (n,), in reflectance


@dataclass(frozen=True)
class Candidate:
    model: Physics
    scattering: Tensor | None = None  # (m,). With `gain`, it turns the given spectra into albedos.
    gain: Tensor | None = None
    straying: float = 0.0  # How far a pixel's spectrum may stray smoothly, in units of its error in one band.

    @property
    def is_adapted(self) -> bool:
        return self.gain is not None

    def spectra(self, E: Tensor) -> Tensor:
        if self.scattering is None or self.gain is None:
            return self.model.clip(E)
        return self.model.clip(albedo(E, self.scattering.to(E), self.gain.to(E)))

    def problem(self, scene: Scene) -> Problem:
        """In reflectance."""
        return Problem(self.model, scene.X, self.spectra(scene.E), scene.weights, directions=self._directions(scene))

    def solve(self, scene: Scene, **options: Any) -> Answer:
        """Differentiable by the pixels and the spectra. The options are those of `solve_pixels`."""
        problem = self.problem(scene)
        lifted = problem._replace(weights=None).lifted()._replace(weights=scene.weights)
        detached = lifted._replace(X=lifted.X.detach(), E=lifted.E.detach())
        is_capped = scene.most is not None and scene.most < problem.m
        fit = at_most(detached, scene.most or 0, **options) if is_capped else solve_pixels(detached, **options)
        if torch.is_grad_enabled() and (lifted.X.requires_grad or lifted.E.requires_grad):
            z = with_gradients(lifted, fit.z)
            return Answer(z, problem.loss(z))
        return Answer(fit.z, fit.loss if lifted.model is self.model else losses_at(problem, fit.z))

    def _directions(self, scene: Scene) -> Directions | None:
        """The pixel times cos(π k t) / k, for the position t in the spectrum, from 0 to 1."""
        if not self.straying:
            return None
        X, E, weights, wavelengths, _ = scene
        axis = np.arange(X.shape[1]) if wavelengths is None else wavelengths
        positions = E.new_tensor((axis - axis.min()) / (np.ptp(axis) or 1))
        k = torch.arange(1, _COSINES + 1).to(E).unsqueeze(1)
        shapes = self.straying / k * torch.cos(torch.pi * k * positions) * (2 / len(positions)) ** 0.5
        weighted = X if weights is None else X * weights.to(X).sqrt()
        brightness = weighted.norm(dim=1, keepdim=True) / len(positions) ** 0.5
        return Directions(shapes, X / brightness.clamp(min=_BLACK))

    def content(self) -> dict[str, Any]:
        return vars(self) | {"model": describe(self.model)}

    @classmethod
    def from_content(cls, content: dict[str, Any], wavelengths: Any) -> "Candidate":
        return replace(cls(**content), model=restore(content["model"], None, wavelengths))

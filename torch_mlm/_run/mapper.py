"""From a tile's pixels to its maps."""

from typing import Any

import torch
from torch import Tensor

from .._kernels.compile import can_fuse
from .._models import shape_of
from .._selection.cover import CoverNetwork
from .._selection.per_pixel import at_most
from .._solve.pixels import solve_pixels
from .._solve.problem import Convergence, Fit, Problem
from .._uncertainty.assess import assess
from .calibrated import calibrated
from .job import Job
from .learned import Learned
from .names import names_of
from .smoother import Smoother
from .verdict import unexplained


class Mapper:
    """Pixels are solved on the job's device. Smoothing and uncertainty need float64, and stay on the CPU."""

    def __init__(self, job: Job, learned: Learned) -> None:
        self.job, self.settings, self.learned, self.model = job, job.settings, learned, job.model
        self.E, self.m = job.placed(learned.E), len(learned.E)
        self.tile_pixels = job.tile_pixels(self.m)
        self.noise = learned.noise
        state = {name: torch.tensor(values, dtype=torch.float32) for name, values in (learned.cover or {}).items()}
        self.cover = CoverNetwork.from_state(state) if state else None
        self.names, self.classes, self.matches = names_of(job, learned)
        groups = list(dict.fromkeys(self.classes or ())) if self.settings.uncertainty or self.cover else []
        self.members = torch.tensor([[own == group for own in self.classes or ()] for group in groups]).double()
        self.smoother = Smoother(job, self.m, self._against_noise)

    def tails(self) -> dict[str, tuple[int, ...]]:
        """The maps' names, and their shapes at one pixel."""
        tails = {"abundances": (self.m,), "probability": ()}
        tails |= {name: shape_of(unknown, self.m) for name, unknown in self.model.unknowns.items()}
        if self.settings.uncertainty and not self.cover:
            errors = {f"{name}_std": tail for name, tail in tails.items()}
            tails |= (
                errors | {f"{name}_interval": (*tail, 2) for name, tail in tails.items()} | {"scattering_p_value": ()}
            )
        if self.cover or (self.job.calibration and self.job.calibration.errors is not None):
            tails |= {"abundances_std": (self.m,), "abundances_interval": (self.m, 2)}
        if len(self.members):
            tails["class_abundances_interval"] = (len(self.members), 2)
        return tails | {"rmse": (), "unexplained": ()}

    def _problem(self, X: Tensor) -> Problem:
        weights = self.noise.weights if self.noise and self.settings.weight_bands else None
        return Problem(self.model, X, self.learned.E if X.device.type == "cpu" else self.E, weights)

    def solve(self, X: Tensor, **options: Any) -> Fit:
        """In a blind run `max_steps` and `tol` limit the search, and the pixels are always solved."""
        limits = {} if self.job.blind else {"steps": self.settings.max_steps, "tol": self.settings.tol}
        options = {name: value for name, value in limits.items() if value is not None} | options
        if self.m > (self.settings.max_per_pixel or self.m):
            return at_most(self._problem(X).lifted(), self.settings.max_per_pixel or self.m, **options)
        return solve_pixels(self._problem(X) if options.get("curvature") else self._problem(X).lifted(), **options)

    def _against_noise(self, reflectance: Tensor, at: Tensor | None, convergence: Convergence | None) -> Fit:
        assert self.noise is not None
        options = {"convergence": convergence} if at is None else {"start": at, "steps": 0}
        X = reflectance if can_fuse(reflectance) else reflectance.double()
        return self.noise.as_likelihood(self._problem(X), self.solve(X, curvature=True, **options))

    def _named(self, z: Tensor, ending: str = "") -> dict[str, Tensor]:
        """Columns of z (n, k, ...) by their maps' names."""
        z = z.movedim(1, -1)
        parts = {"abundances": z[..., : self.m], "probability": torch.zeros_like(z[..., 0])} | self.model.split(
            z, self.m
        )
        return {name + ending: part.movedim(1, -1) if z.dim() == 3 else part for name, part in parts.items()}

    def maps(self, reflectance: Tensor, z: Tensor | None, convergence: Convergence) -> dict[str, Tensor]:
        """Of usable pixels, whose unknowns z are solved for unless they are given."""
        if self.cover:
            return self._cover_maps(self.cover, reflectance)
        X, squares = self.job.placed(reflectance), None
        if z is None:
            z, loss, *_ = self.solve(X, convergence=convergence)
            squares = None if self.settings.weight_bands or self.model.lifted is not self.model else loss
        z = self.job.placed(z)
        if squares is None:
            squares = solve_pixels(Problem(self.model, X, self.E), z, steps=0).loss
        maps = self._named(z) | {"rmse": (squares / X.shape[1]).sqrt()}
        maps["unexplained"] = unexplained(X, maps["rmse"], self.learned.floor)
        if self.settings.uncertainty and self.noise:
            at, learned = z.to(X.dtype).cpu().double(), self.learned  # Rounded, so that its interval holds it too.
            level, members = self.settings.confidence, self.members if self.classes else None
            error, interval, p_value, grouped = assess(
                reflectance, learned.E, at, self.model, self.noise, learned.drift, level, members
            )
            maps |= self._named(error, "_std") | self._named(interval, "_interval") | {"scattering_p_value": p_value}
            maps |= {} if grouped is None else {"class_abundances_interval": grouped}
        return maps | calibrated(maps, self.job.calibration, self.settings.confidence) if self.job.calibration else maps

    def _cover_maps(self, cover: CoverNetwork, X: Tensor) -> dict[str, Tensor]:
        """The RMSE is that of the classes' mean spectra, but a pixel is unexplained only if all the library's miss
        it."""
        found = cover(X)
        rmse = (solve_pixels(Problem(self.model, X, self.learned.E), found.z, steps=0).loss / X.shape[1]).sqrt()
        errors = {
            "abundances_std": found.error,
            "abundances_interval": found.interval,
            "class_abundances_interval": found.interval,
        }
        return (
            self._named(found.z)
            | errors
            | {"rmse": rmse, "unexplained": unexplained(X, found.distance, self.learned.floor)}
        )

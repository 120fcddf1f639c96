"""From a tile's pixels to its maps."""

from typing import Any

from torch import Tensor

from .._kernels.pixels import Fit, Problem, solve_pixels
from .._math.hapke import to_reflectance
from .._optim.uncertainty import Noise, assess
from .job import Job
from .learn import Learned
from .smoother import Smoother


class Fitter:
    def __init__(self, job: Job, learned: Learned) -> None:
        self.job, self.settings, self.learned = job, job.settings, learned
        self.E, self.m = job.working(learned.E), len(learned.E)
        self.bounds, self.tile_pixels = job.bounds(self.m), job.tile_pixels(self.m)
        self.noise = None
        if learned.variances is not None and learned.misfit is not None:
            self.noise = Noise(learned.variances.to(job.device), learned.misfit.to(job.device))
        self.smoother = Smoother(job, self.m, self._against_noise)

    def tails(self) -> dict[str, tuple[int, ...]]:
        """The maps' names, and their shapes at one pixel."""
        m = self.m
        tails: dict[str, tuple[int, ...]] = {"abundances": (m,), "probability": (), "rmse": ()}
        if self.settings.illumination:
            tails["illumination"] = ()
        if self.settings.uncertainty:
            tails |= {"abundances_std": (m,), "abundances_interval": (m, 2), "scattering_p_value": ()}
            tails |= {"probability_std": (), "probability_interval": (2,)}
        return tails

    def _solve(self, X: Tensor, curvature: bool = False, at: Tensor | None = None) -> Fit:
        """The optimum, or the fit `at` given unknowns."""
        settings, limits = self.settings, dict[str, Any](steps=0) if at is not None else {}
        if (
            at is None and not self.job.blind
        ):  # In a blind run these two limit the search, and the pixels are always solved.
            limits = {name: v for name, v in (("steps", settings.max_steps), ("tol", settings.tol)) if v is not None}
        weights = self.noise.weights if self.noise and settings.weight_bands else None
        return solve_pixels(Problem(X, self.E, weights), self.bounds, at, curvature=curvature, **limits)

    def _against_noise(self, reflectance: Tensor, at: Tensor | None) -> Fit:
        assert self.noise is not None
        fit = self._solve(self.job.working(reflectance), True, at)
        variance = 1.0 if self.settings.weight_bands else float(self.noise.variances.mean() * self.noise.misfit)
        return fit._replace(H=fit.H / variance, g=fit.g / variance)

    def maps(self, reflectance: Tensor, z: Tensor | None) -> dict[str, Tensor]:
        """Of usable pixels, whose unknowns z are solved for unless they are given."""
        X, m, hapke = self.job.working(reflectance), self.m, self.settings.hapke
        z = (self._solve(X).z if z is None else z.to(X.device)).to(X.dtype).double()
        if hapke is None:
            squares = solve_pixels(Problem(X, self.E), self.bounds, z, steps=0).loss
        else:
            albedo = z[:, :m] @ self.E * (z[:, m + 1 :] if self.settings.illumination else 1)
            squares = (to_reflectance(albedo, hapke) - reflectance.to(X.device)).square().sum(1)
        maps = {"abundances": z[:, :m], "probability": z[:, m], "rmse": (squares / X.shape[1]).sqrt()}
        if self.settings.illumination:
            maps["illumination"] = z[:, m + 1]
        if self.settings.uncertainty and self.noise:
            drift = None if self.learned.drift is None else self.learned.drift.to(X.device)
            maps |= assess(X, self.E, z, self.bounds, self.noise, drift, self.settings.confidence)
        return maps

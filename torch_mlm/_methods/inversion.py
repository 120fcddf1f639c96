"""What most methods share: each pixel's maps come from inverting the mixing model, with the noise as measured."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError, flag
from .._common.sample import some_rows
from .._common.tensors import widest
from .._models import Physics
from .._results.manifest import Learned
from .._solvers.gradients import with_gradients
from .._solvers.intervals.assess import assess
from .._solvers.noise import Noise, estimate_noise
from .._solvers.pixels import solve_pixels
from .._solvers.problem import Convergence, Fit, Problem
from .._solvers.subsets import at_most
from .adapt import Adaptation, promises_better_fit
from .base import Method, Shapes
from .gauge import GAUGED_PIXELS, better_model, brightness_warnings, unexplained
from .options import MethodOptions
from .records import Bands
from .watch import Watch

_MOST_UNKNOWNS = 1000  # Where each pixel needs a matrix of all its unknowns, which is then 8 MB.


class Solution(NamedTuple):
    z: Tensor
    squares: Tensor | None = None  # Each pixel's squared error, if that is what the solver minimised.


class Inversion(Method):
    """Pixels are solved on their own device. So are their intervals, if it has float64. Smoothing is on the CPU."""

    noise_covariance: Tensor | None  # With `noise_growth`, the fields of the `Noise`.
    noise_growth: Tensor | None
    drift: Tensor | None  # How a pixel's optimum follows the errors of learned endmembers.
    unadapted: Tensor | None  # The endmembers before `adapt` changed them.
    prior: Tensor | None  # The spatial prior's fields, which the map step measures.

    def __init__(self, options: MethodOptions, model: Physics, bands: Bands) -> None:
        super().__init__(options, model, bands)
        for name in ("noise_covariance", "noise_growth", "drift", "unadapted", "prior"):
            self.register_buffer(name, None)

    # Fitting.

    def check_size(self, m: int) -> None:
        unknowns = len(self.model.variables(m))
        if self._needs_curvature and unknowns > _MOST_UNKNOWNS:
            raise InputError(
                f"{m} spectra make {unknowns:,} unknowns, and uncertainty, smoothness, weight_bands and the models "
                f"fan, gbm and your own take at most {_MOST_UNKNOWNS}. Narrow the library with {flag('select')}."
            )

    def show_adapting(self, watch: Watch, E: Tensor, objective: float) -> None:
        watch.record("adapt", objective)
        watch.show(self.model, E)

    def take_adaptation(self, adaptation: Adaptation, dtype: torch.dtype) -> None:
        materials = self.materials
        self.account.evidence["adapt"] = adaptation.evidence(materials.names)
        self.account.remarks.note(adaptation.note(materials.classes or materials.names))
        if adaptation.is_kept:
            self.unadapted = adaptation.given
            self.set_endmembers(adaptation.spectra, dtype)
            self.materials = replace(materials, unused_bands=None)  # The given values there are no albedos.

    def measure_noise(self, X: Tensor) -> Noise:
        noise = estimate_noise(X, self.E, self.model)
        # The covariance is kept as a typical pixel has it, so that the result's noise is in reflectance.
        usual_gain = noise.gain(X).mean().double()
        self.noise_covariance = noise.banded * usual_gain
        self.noise_growth = noise.growth / usual_gain
        return noise

    def gauge(self, X: Tensor) -> None:
        super().gauge(X)
        per_pixel = min(self.m, self.options.max_per_pixel or self.m)
        if per_pixel + len(self.model.unknowns) > self.bands.count + 1:  # The sum to one counts as a band.
            doubt = (
                f"{self.bands.count} bands cannot determine the abundances of {self.m} endmembers, however close the "
                f"fit. Use fewer, or set {flag('select')}."
            )
            self.account.remarks.advise(doubt)
            self.account.remarks.warn(doubt)
        if self.materials.held == self.m:
            self.account.remarks.warn(*brightness_warnings(self.E if self.unadapted is None else self.unadapted, X))
            self.account.remarks.advise(*self.model_advice(some_rows(X, GAUGED_PIXELS)))

    def model_advice(self, X: Tensor) -> list[str]:
        options = self.options
        advice = []
        may_adapt = self.model.traits.bounces and not options.adapt and self.unadapted is None
        if may_adapt and promises_better_fit(X, self.E, self.model, self.materials.classes):
            advice.append(
                f"The spectra would fit much better as albedos, which is what this model wants. Set {flag('adapt')}."
            )
        if self.unadapted is None:
            wavelengths = self.bands.used_wavelengths
            advice += better_model(X, self.E, self.model, self.account.floor, options.hapke, wavelengths)
        return advice

    # Mapping.

    def outputs(self) -> Shapes:
        shapes = super().outputs()
        if self.options.uncertainty:
            for name, shape in self.unknown_shapes().items():
                shapes[f"{name}_std"] = shape
                shapes[f"{name}_interval"] = (*shape, 2)
            shapes["scattering_p_value"] = ()
            if self.materials.classes:
                shapes["class_abundances_interval"] = (len(self.materials.class_names), 2)
        return shapes

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        with torch.no_grad():
            solution = self.invert(X.detach(), convergence) if z is None else Solution(z)
        z = solution.z
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (X, *self.parameters())):
            E = self.endmembers_for(X)
            z = with_gradients(Problem(self.model, X, E, self._weights_for(X)).lifted(), z)
            rmse = (self.model.spectra(E, z.to(E)) - X).norm(dim=1) / X.shape[1] ** 0.5
        else:
            rmse = self._rmse(X, solution)
        maps = self.named(z)
        maps["rmse"] = rmse
        with torch.no_grad():
            maps["unexplained"] = unexplained(X, rmse, self.account.floor)
            if self.options.uncertainty:
                maps |= self.uncertainty(self.model, self.endmembers_for(X), X, z)
        return maps

    def invert(self, X: Tensor, convergence: Convergence | None) -> Solution:
        fit = self._solve(X, convergence=convergence)
        is_plain_error = not self.options.weight_bands and self.model.lifted is self.model
        return Solution(fit.z, fit.loss if is_plain_error else None)

    def likelihood(self, X: Tensor, at: Tensor | None, convergence: Convergence | None) -> Fit:
        """Each pixel's loss and curvature in units of its noise, at the given unknowns or else at its optimum."""
        if at is None:
            fit = self._solve(X, curvature=True, convergence=convergence)
        else:
            fit = self._solve(X, curvature=True, start=at, steps=0)
        return self.noise_for(X).as_likelihood(self._problem(X), fit)

    def _solve(self, X: Tensor, **options: Any) -> Fit:
        problem = self._problem(X)
        options = self.pixel_limits() | options
        most = self.options.max_per_pixel
        if most is not None and most < self.m:
            return at_most(problem.lifted(), most, **options)
        # A curvature is compared with the noise, which was measured in reflectance.
        return solve_pixels(problem if options.get("curvature") else problem.lifted(), **options)

    def _problem(self, X: Tensor) -> Problem:
        return Problem(self.model, X, self.endmembers_for(X).detach(), self._weights_for(X))

    def _rmse(self, X: Tensor, solution: Solution) -> Tensor:
        squares = solution.squares
        if squares is None:
            problem = Problem(self.model, X, self.endmembers_for(X).detach())
            squares = solve_pixels(problem, solution.z, steps=0).loss
        return (squares / X.shape[1]).sqrt()

    def uncertainty(self, model: Physics, E: Tensor, X: Tensor, z: Tensor) -> dict[str, Tensor]:
        """The maps of the errors that the noise, and learned spectra, give the estimate z."""
        X = X.detach() if widest(X.device) == torch.float64 else X.detach().cpu()
        rounded = z.detach().to(X).double()  # As the result will hold it, so that it lies within its interval.
        error, interval, p_value, class_interval = assess(
            X,
            E.detach().to(rounded),
            rounded,
            model,
            self.noise_for(X),
            self.drift.to(rounded) if self.drift is not None and model is self.model else None,
            self.options.confidence,
            self.class_members(rounded),
        )
        maps = self.named(error, "_std", model) | self.named(interval, "_interval", model)
        maps["scattering_p_value"] = p_value
        if class_interval is not None:
            maps["class_abundances_interval"] = class_interval
        return maps

    def class_members(self, like: Tensor) -> Tensor | None:
        """(classes, m), with a 1 for each spectrum of each class."""
        if not (classes := self.materials.classes):
            return None
        return like.new_tensor([[own == name for own in classes] for name in self.materials.class_names])

    def noise_for(self, X: Tensor) -> Noise:
        """On the pixels' device, in the widest type that it has."""
        assert self.noise_covariance is not None and self.noise_growth is not None
        return Noise(*(values.to(X.device, widest(X.device)) for values in (self.noise_covariance, self.noise_growth)))

    def _weights_for(self, X: Tensor) -> Tensor | None:
        return self.noise_for(X).weights if self.options.weight_bands else None

    @property
    def _needs_curvature(self) -> bool:
        """Whether each pixel needs a matrix of all its unknowns."""
        return self.options.needs_noise or not self.model.lifted.traits.post_nonlinear

    @property
    def bytes_per_pixel(self) -> int:
        size = len(self.model.variables(self.m)) + 1
        return 8 * size * size if self._needs_curvature else 8 * size

    @property
    def works_in_kernels(self) -> bool:
        return self.model.lifted.family is not None and not self.options.needs_noise

    # What a result shows of it.

    def spectra(self) -> dict[str, np.ndarray]:
        arrays = super().spectra()
        if self.unadapted is not None:
            arrays["endmembers_before"] = self.bands.widen(self.unadapted)
        if self.noise_covariance is not None:
            deviations = self.bands.widen(self.noise_covariance[:1].sqrt())[0]
            arrays["noise"] = np.where(self.bands.used, deviations, np.nan)
        return arrays

    def facts(self) -> Learned:
        return replace(super().facts(), smoothing_weights=None if self.prior is None else self.prior[:2].tolist())

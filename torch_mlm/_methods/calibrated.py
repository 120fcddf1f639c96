"""`calibration=`: known spectra, whose optical fractions are turned into measured ones."""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from .._common.tensors import widest
from .._results.archive import Content
from .._results.calibration import Calibration, calibration_content, calibration_from, weigh
from .._results.correction import are_alike, interpolation
from .._results.manifest import Learned
from .._solvers.problem import Convergence
from .base import Shapes
from .known.method import Known
from .options import NOISE, STEPS
from .records import Given
from .watch import Watch

_TINY = 1e-9  # It keeps the slope of a pure pixel finite, and lets a class that the solver missed be shared out.
_UNSEEN = 0.01  # A pixel may hold this much of a material of which the solver finds none.
_ERROR_MAPS = ("abundances_std", "abundances_interval", "class_abundances_interval")


class Calibrated(Known):
    """A calibration speaks of materials. Where these are classes, each one's fraction is shared among its spectra."""

    name = "calibrated"
    takes = ("calibration", *STEPS, *NOISE)
    refusal = "A calibration brings its own spectra and model, so it takes no {}. Leave it out."
    calibration: Calibration
    to_plot_bands: Tensor | None  # (used bands, the correction's bands), if they differ

    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        assert given.calibration is not None
        self.calibration = given.calibration
        self.register_buffer("to_plot_bands", None)
        if self.calibration.correction is not None:
            self._match_bands()
        super().learn(X, given, watch)

    def _match_bands(self) -> None:
        calibration = self.calibration
        if calibration.wavelengths is None or self.bands.wavelengths is None:
            own, of_plots = np.flatnonzero(self.bands.used), np.flatnonzero(calibration.bands_used)
            is_usable = np.array_equal(own, of_plots)
        else:
            own, of_plots = self.bands.wavelengths[self.bands.used], calibration.wavelengths[calibration.bands_used]
            is_usable = are_alike(own, of_plots)
        if not is_usable:
            self.calibration = calibration.uncorrected()
            self.account.remarks.warn(
                f"The calibration's plots were seen in {len(of_plots)} bands that are unlike this run's {len(own)}, so "
                "their correction was left out, and only the spectra, the model and the factors were used. Calibrate "
                "again with cubes of these bands."
            )
        elif not np.array_equal(own, of_plots):
            self.to_plot_bands = interpolation(own, of_plots)
            self.account.remarks.note("For the correction, the pixels were interpolated to the bands of its plots.")

    def model_advice(self, X: Tensor) -> list[str]:
        """The calibration holds only for its own model."""
        return []

    def outputs(self) -> Shapes:
        shapes = super().outputs()
        has_errors = self.options.uncertainty or self.calibration.errors is not None
        shapes = {name: shape for name, shape in shapes.items() if name not in _ERROR_MAPS}
        if has_errors and self.calibration.classes:
            shapes["class_abundances_interval"] = (len(self.calibration.materials), 2)
        elif has_errors:
            shapes |= {"abundances_std": (self.m,), "abundances_interval": (self.m, 2)}
        if self.calibration.correction is not None:
            shapes["optical_abundances"] = (self.m,)
        return shapes

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        calibration = self.calibration
        maps = super().forward(X, z, convergence)
        solved = maps["abundances"].to(widest(X.device))
        members = torch.from_numpy(calibration.members).to(solved)
        factors = torch.from_numpy(calibration.factors).to(solved)
        optical = solved @ members if calibration.classes else solved
        fractions = weigh(optical, factors)

        error = None if calibration.errors is None else fractions.new_tensor(calibration.usual_error)
        if calibration.correction is not None:
            pixels = X if self.to_plot_bands is None else X @ self.to_plot_bands.to(X)
            fractions, error = calibration.correction(pixels, fractions)
            maps["optical_abundances"] = maps["abundances"]
            if calibration.shares_by_light:
                fractions = self._shared_by_light(fractions.to(optical), optical, members)
        noise = None
        if self.options.uncertainty:
            noise = _slopes(optical.detach(), factors) * self._optical_error(maps).to(optical)
        if error is not None or noise is not None:
            maps |= self._errors(fractions.detach(), error, noise)

        if calibration.classes:
            traced = solved + _TINY
            fractions = traced * ((fractions / (traced @ members)) @ members.T)
        maps["abundances"] = fractions
        return {name: maps[name] for name in self.outputs()}

    def _shared_by_light(self, fractions: Tensor, optical: Tensor, members: Tensor) -> Tensor:
        """The unmeasured materials keep at most their optical fractions, and share the rest by their brightness.

        Ground that the plots take from a measured material has reflected light. So it is hardly the dark one, such as
        water, which stands in for shade on land.
        """
        unmeasured = torch.from_numpy(self.calibration.unmeasured).to(fractions.device)
        brightness = self.endmembers_for(optical).mean(1) @ members / members.sum(0)
        kept = torch.where(unmeasured, fractions.minimum(optical), fractions)
        light = unmeasured * (fractions + _UNSEEN) * (brightness.square() + _TINY)
        return kept + (fractions - kept).sum(1, keepdim=True) * light / light.sum(1, keepdim=True)

    def _optical_error(self, maps: dict[str, Tensor]) -> Tensor:
        """The standard deviation that the noise gives each material's optical fraction."""
        if not self.calibration.classes:
            return maps["abundances_std"]
        low, high = maps["class_abundances_interval"].unbind(2)
        return (high - low) / (2 * self._normal_reach)

    def _errors(self, fractions: Tensor, error: Tensor | None, noise: Tensor | None) -> dict[str, Tensor]:
        """From two standard deviations: the calibration's own, if it is known, and the noise's, if it was asked for."""
        deviation = reach = fractions.new_zeros(())
        if error is not None:
            deviation, reach = error, error * self.calibration.reach(self.options.confidence)
        if noise is not None:
            deviation, reach = deviation.hypot(noise), reach.hypot(noise * self._normal_reach)
        interval = torch.stack([fractions - reach, fractions + reach], 2).clamp_(0, 1)
        unmeasured = torch.from_numpy(self.calibration.unmeasured).to(fractions.device)  # Nothing bounds their errors.
        deviation = deviation.expand_as(fractions).masked_fill(unmeasured, torch.nan)
        interval = interval.masked_fill(unmeasured[:, None], torch.nan)
        return dict(zip(_ERROR_MAPS, (deviation, interval, interval), strict=True))

    @property
    def _normal_reach(self) -> float:
        """Half the width of an interval, in standard deviations."""
        return float(scipy.special.ndtri((1 + self.options.confidence) / 2))

    @property
    def works_in_kernels(self) -> bool:
        return super().works_in_kernels and self.calibration.correction is None

    def facts(self) -> Learned:
        calibration = self.calibration
        factors = (calibration.members @ calibration.factors).tolist()
        return replace(super().facts(), factors=factors)

    def content(self) -> Content:
        return super().content() | {"calibration": calibration_content(self.calibration)}

    def restore(self, content: Content) -> None:
        self.register_buffer("to_plot_bands", None)
        super().restore(content)
        self.calibration = calibration_from(content["calibration"], "The unmixer's calibration")


def _slopes(optical: Tensor, factors: Tensor) -> Tensor:
    """How each weighed fraction follows its optical one, as the other materials make room in proportion."""
    weighed = optical * factors
    total = weighed.sum(1, keepdim=True)
    factor_of_others = (total - weighed + _TINY * factors.mean()) / (1 - optical + _TINY)
    return factors * factor_of_others / total.square()

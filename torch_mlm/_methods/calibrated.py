"""`calibration=`: known spectra, whose optical fractions are turned into measured ones."""

from typing import Any

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from .._calibration import Calibration, calibration_content, calibration_from, weigh
from .._solve.problem import Convergence
from .base import Shapes
from .known import Known
from .records import Given
from .watch import Watch

_TINY = 1e-9  # It keeps the slope of a pure pixel finite.


class Calibrated(Known):
    name = "calibrated"
    calibration: Calibration

    def learn(self, X: Tensor, given: Given, watch: Watch) -> None:
        assert given.calibration is not None
        self.calibration = given.calibration
        super().learn(X, given, watch)

    def model_advice(self, X: Tensor) -> list[str]:
        """The calibration holds only for its own model."""
        return []

    def outputs(self) -> Shapes:
        shapes = super().outputs()
        if self.calibration.errors is not None:
            shapes |= {"abundances_std": (self.m,), "abundances_interval": (self.m, 2)}
        return shapes

    def forward(self, X: Tensor, z: Tensor | None = None, convergence: Convergence | None = None) -> dict[str, Tensor]:
        maps = super().forward(X, z, convergence)
        optical = maps["abundances"].cpu().double()
        factors = torch.from_numpy(self.calibration.factors)
        maps["abundances"] = weigh(optical, factors)
        if "abundances_std" in self.outputs():
            maps |= self._errors(maps["abundances"].detach(), optical.detach(), maps.get("abundances_std"))
        return maps

    def _errors(self, fractions: Tensor, optical: Tensor, optical_error: Tensor | None) -> dict[str, Tensor]:
        """The noise's part, if it was asked for, and the calibration's own, if that is known."""
        calibration = self.calibration
        level = (1 + self.options.confidence) / 2
        variance = torch.zeros_like(fractions)
        if optical_error is not None:
            variance = (_slopes(optical, torch.from_numpy(calibration.factors)) * optical_error.cpu()).square()
        squared_reach = variance * float(ndtri(level)) ** 2
        if calibration.errors is not None:  # A few mixtures tell one error for all materials, and that only roughly.
            own_variance = float((calibration.errors**2).mean())
            variance = variance + own_variance
            squared_reach = squared_reach + own_variance * float(stdtrit(calibration.mixtures, level)) ** 2
        reach = squared_reach.sqrt()
        interval = torch.stack([fractions - reach, fractions + reach], 2).clamp(0, 1)
        return {"abundances_std": variance.sqrt(), "abundances_interval": interval}

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"factors": self.calibration.factors}

    def content(self) -> dict[str, Any]:
        return super().content() | {"calibration": calibration_content(self.calibration)}

    def restore(self, content: dict[str, Any]) -> None:
        super().restore(content)
        self.calibration = calibration_from(content["calibration"], "The unmixer's calibration")


def _slopes(optical: Tensor, factors: Tensor) -> Tensor:
    """How each weighed fraction follows its optical one, as the other materials make room in proportion."""
    weighed = optical * factors
    total = weighed.sum(1, keepdim=True)
    factor_of_others = (total - weighed + _TINY * factors.mean()) / (1 - optical + _TINY)
    return factors * factor_of_others / total.square()

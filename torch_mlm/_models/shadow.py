"""Ground in shade, which the blue sky and its neighbours still light: x = (1 − q + q k) ⊙ y / (1 − n q y).

The shade q is the share of the sun's direct light that a pixel lacks, and k is the sky's share of the light on open
ground. What stands between a pixel and the sun also throws the share n of the pixel's own light back at it.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.errors import InputError
from .base import Unknown
from .illuminated import BRIGHTEST
from .physics import Family, Traits, blend
from .post_nonlinear import PostNonlinear

Wavelengths = Sequence[float] | np.ndarray  # nm

# A clear sky gives 28% of the light at 400 nm, 13% at 550 nm and 5% at 900 nm. Air scatters as λ⁻⁴ and haze as about
# λ⁻¹, so the two together fall off with a power between those.
_SKY_AT_VIOLET = 0.25
_VIOLET_NM = 400.0
_SKY_FALLOFF = 3.0
_GREY_SKY = 0.03

# n is fixed: a shaded pixel is too dark to tell it from the abundances, which a free n makes worse.
_THROWN_BACK = 0.2


def _sky_share(wavelengths: Tensor) -> Tensor:
    """k at these wavelengths in nm. It is held at its violet value below 400 nm."""
    return _GREY_SKY + _SKY_AT_VIOLET * (_VIOLET_NM / wavelengths.clamp(min=_VIOLET_NM)) ** _SKY_FALLOFF


class Shadow(PostNonlinear):
    """It can be named before a cube is open, but it mixes only once it has the wavelengths of the bands."""

    name = "shadow"
    traits = Traits(post_nonlinear=True, needs_wavelengths=True, takes_bright_spectra=True)
    # Shade is negative on a slope that faces the sun, which gets more than flat ground.
    unknowns = {"shade": Unknown(1 - BRIGHTEST, 1.0, 0.0, typical=(0.0, 1.0), title="Shade")}

    def __init__(self, wavelengths: Wavelengths | None = None) -> None:
        self._sky = None
        if wavelengths is not None:
            self.wavelengths = [float(nm) for nm in wavelengths]
            self._sky = _sky_share(torch.tensor(self.wavelengths, dtype=torch.float64, device="cpu"))

    @property
    def family(self) -> Family | None:
        return None if self._sky is None else Family(sun=1 - self._sky, returned=_THROWN_BACK)

    def forward(self, E: Tensor, A: Tensor, shade: Tensor) -> Tensor:
        y = blend(E, A)
        q = shade.unsqueeze(-1)
        return (1 - q * self._sun(y)) * y / (1 - _THROWN_BACK * q * y)

    def curve(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        (q,) = unknowns
        sun = self._sun(y)
        light = 1 - q * sun
        returns = (1 - _THROWN_BACK * q * y).reciprocal()
        x = light * y * returns
        return x, light * returns.square(), (_THROWN_BACK * x - sun) * y * returns

    def _sun(self, y: Tensor) -> Tensor:
        """1 − k, the sun's share of the light in each band of y."""
        if self._sky is None:
            raise InputError(
                "The model shadow needs the bands' wavelengths, for the colour of the sky. Use it in unmix or an "
                "Unmixer, on a cube that lists them or with wavelengths=."
            )
        if len(self._sky) != y.shape[-1]:
            raise InputError(f"The model shadow was made for {len(self._sky)} bands, but got {y.shape[-1]}.")
        return 1 - self._sky.to(y)

"""Any model, times a brightness factor s of each pixel's own. With the linear model, that is the scaled one.

The factor multiplies what the model blends, which for Hapke's is the albedo.
"""

import torch
from torch import Tensor

from .base import Unknown
from .physics import Family, Physics, Slopes, Traits

BRIGHTEST = 2.0  # A slope that faces a sun 30° high gets twice the light of flat ground.


class Illuminated(Physics):
    """`name` replaces that of the inner model. The factor s is the last column of z."""

    def __init__(self, inner: Physics, name: str | None = None) -> None:
        self._inner = inner
        self.name = name or inner.name
        light = Unknown(0.0, BRIGHTEST, 1.0, typical=(0.5, 1.0), title="Illumination")
        self.unknowns = {**inner.unknowns, "illumination": light}

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self._inner.traits._replace(illuminated=True)

    @property
    def family(self) -> Family | None:
        return self._inner.family

    def forward(self, E: Tensor, A: Tensor, illumination: Tensor, **unknowns: Tensor) -> Tensor:
        unlit = self._inner.lifted(self.lift(E), A, **unknowns)
        return self.lower(illumination.unsqueeze(-1) * unlit)

    def jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        inner = self._inner
        s = z[:, -1:]
        unlit, J = inner.lifted.jacobian(self.lift(E), z[:, :-1])
        J = torch.cat([s.unsqueeze(2) * J, unlit.unsqueeze(1)], 1)
        if inner.lifted is inner:
            return s * unlit, J
        x, slope = inner.curve(s * unlit)  # Its curve is what lowers the albedo.
        return x, slope.unsqueeze(1) * J

    def curve(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        *own, s = unknowns
        inner = self._inner
        if inner.lifted is not inner:  # The factor acts on the albedo, which the inner curve then lowers.
            x, slope = inner.curve(s * y)
            return x, s * slope, y * slope
        unlit, *slopes = inner.curve(y, *own)
        return s * unlit, *(s * slope for slope in slopes), unlit

    def slopes(self, E: Tensor, z: Tensor) -> Slopes:
        s = z[:, -1:]
        unlit = self._inner.slopes(E, z[:, :-1])
        by_unknowns = torch.cat([s.unsqueeze(2) * unlit.by_unknowns, unlit.x.unsqueeze(1)], 1)
        return Slopes(s * unlit.x, s * unlit.by_level, by_unknowns)

    def endmember_gradient(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        s = z[:, -1:]
        x = self._inner.spectra(E, z[:, :-1])
        # Against this target, the unlit model's residual is s times the lit one's, as the chain rule wants.
        return self._inner.endmember_gradient(E, z[:, :-1], x - s * (s * x - X))

    def lift(self, reflectance: Tensor) -> Tensor:
        return self._inner.lift(reflectance)

    def lower(self, lifted: Tensor) -> Tensor:
        return self._inner.lower(lifted)

    @property
    def lifted(self) -> Physics:
        return self if self._inner.lifted is self._inner else Illuminated(self._inner.lifted)

    @property
    def unlit(self) -> Physics:
        return self._inner

    def without(self, name: str) -> Physics:
        return self._inner if name == "illumination" else Illuminated(self._inner.without(name))

    def with_negative_probability(self) -> Physics:
        return Illuminated(self._inner.with_negative_probability(), self.name)

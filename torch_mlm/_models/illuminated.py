"""Any model, times a brightness factor s of each pixel's own. With the linear model, that is the scaled one.

The factor multiplies what the model blends, which for Hapke's is the albedo.
"""

import torch
from torch import Tensor

from .base import Bent, MixingModel, Slopes, Unknown

BRIGHTEST = 2.0


class Illuminated(MixingModel):
    _broadcasts = True

    def __init__(self, inner: MixingModel, name: str | None = None) -> None:
        self._inner, self.name = inner, name or inner.name
        light = Unknown(0.0, BRIGHTEST, 1.0, typical=(0.5, 1.0), title="Illumination")
        self.unknowns = {**inner.unknowns, "illumination": light}
        self._curve = inner._curve and inner._curve._replace(lit=True)

    def forward(self, E: Tensor, A: Tensor, illumination: Tensor, **unknowns: Tensor) -> Tensor:
        return self._lower(illumination.unsqueeze(-1) * self._inner._lifted(self._lift(E), A, **unknowns))

    def _jacobian(self, E: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        inner = self._inner
        (x, J), s = inner._lifted._jacobian(self._lift(E), z[:, :-1]), z[:, -1:]
        x, J = s * x, torch.cat([s.unsqueeze(2) * J, x.unsqueeze(1)], 1)
        if isinstance(inner, Bent) and inner._lifted is not inner:
            x, slope = inner._bend(x)
            J = slope.unsqueeze(1) * J
        return x, J

    def _slopes(self, E: Tensor, z: Tensor) -> Slopes:
        (x, by_level, by_unknowns), s = self._inner._slopes(E, z[:, :-1]), z[:, -1:]
        return Slopes(s * x, s * by_level, torch.cat([s.unsqueeze(2) * by_unknowns, x.unsqueeze(1)], 1))

    def _pull(self, E: Tensor, z: Tensor, X: Tensor) -> Tensor:
        x, s = self._inner._mix(E, z[:, :-1]), z[:, -1:]
        return self._inner._pull(E, z[:, :-1], x - s * (s * x - X))

    def _lift(self, reflectance: Tensor) -> Tensor:
        return self._inner._lift(reflectance)

    def _lower(self, lifted: Tensor) -> Tensor:
        return self._inner._lower(lifted)

    @property
    def _lifted(self) -> MixingModel:
        return self if self._inner._lifted is self._inner else Illuminated(self._inner._lifted)

    @property
    def _unlit(self) -> MixingModel:
        return self._inner

    def _without(self, name: str) -> MixingModel:
        return self._inner if name == "illumination" else Illuminated(self._inner._without(name))

    def _widened(self) -> MixingModel:
        return Illuminated(self._inner._widened(), self.name)

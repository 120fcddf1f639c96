"""Materials side by side: x = a E."""

from torch import Tensor

from .base import Bent, Curve, blend


class Linear(Bent):
    name = "linear"
    _curve = Curve()

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        return blend(E, A)

    def _bend(self, y: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        return y, y.new_ones(()).expand_as(y)


LINEAR = Linear()

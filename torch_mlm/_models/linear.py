"""Materials side by side: x = a E."""

from torch import Tensor

from .physics import Family, Traits, blend
from .post_nonlinear import PostNonlinear


class Linear(PostNonlinear):
    name = "linear"
    traits = Traits(post_nonlinear=True, multilinear_case=True, takes_bright_spectra=True)

    @property
    def family(self) -> Family | None:
        return Family()

    def forward(self, E: Tensor, A: Tensor) -> Tensor:
        return blend(E, A)

    def curve(self, y: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        return y, y.new_ones(()).expand_as(y)


LINEAR = Linear()

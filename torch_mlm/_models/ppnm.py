"""The polynomial post-nonlinear model (Altmann and others, 2012): x = y + b y ⊙ y."""

from torch import Tensor

from .base import Unknown
from .physics import Family, Traits, blend
from .post_nonlinear import PostNonlinear


class Polynomial(PostNonlinear):
    name = "ppnm"
    traits = Traits(post_nonlinear=True, takes_bright_spectra=True)
    unknowns = {"b": Unknown(-2.0, 2.0, 0.0, typical=(-0.3, 0.3), title="b, the bend")}

    @property
    def family(self) -> Family | None:
        return Family(bend=1.0)

    def forward(self, E: Tensor, A: Tensor, b: Tensor) -> Tensor:
        y = blend(E, A)
        return y + b.unsqueeze(-1) * y * y

    def curve(self, y: Tensor, *unknowns: Tensor) -> tuple[Tensor, ...]:
        (b,) = unknowns
        square = y * y
        return y + b * square, 1 + 2 * b * y, square
